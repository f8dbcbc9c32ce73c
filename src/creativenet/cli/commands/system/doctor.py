"""Show the versions, devices, extras and cache of this installation, and name what is wrong with it.

The exit status is 1 if anything is. Nothing is sent anywhere: paste the output into a bug report yourself.
"""

import argparse
import textwrap

from creativenet.cli.commands.system import findings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pass


def run(arguments: argparse.Namespace) -> int:
    problems = []
    for title, examine in findings.SECTIONS.items():
        print(title)
        for finding in examine():
            print(f"  {finding.name:<20} {finding.value}")
            problems += [finding.problem] if finding.problem else []
    print("\nWhat is wrong:" if problems else "\nNothing is wrong.")
    for problem in problems:
        print(textwrap.fill(problem, 110, initial_indent="- ", subsequent_indent="  "))
    return 1 if problems else 0

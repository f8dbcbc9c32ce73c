"""Show which channels, bands and times carry a run's score, and in which direction.

Gives parts of the test windows to the folds' stored models; nothing is fitted again. Writes explain.json and
explain.csv into the run's folder, and adds a section to its report.

    creativenet explain outputs/my_run
    creativenet explain outputs/my_run --bands 4 8 13 30
"""

import argparse
from pathlib import Path

from creativenet.cli.options import add_placement, placement_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder of a finished run")
    add_placement(parser)
    parser.add_argument(
        "--bands",
        type=float,
        nargs="+",
        metavar="HZ",
        help="the edges between the bands (default: every 4 Hz up to 32, and 40)",
    )
    parser.add_argument(
        "--windows",
        type=int,
        metavar="N",
        help="the most test windows of each subject (default: 2000 in all or 400 images, but 64 of each)",
    )


def run(arguments: argparse.Namespace) -> None:
    from creativenet.evaluation.run import load_run

    finished = load_run(arguments.run)  # a wrong folder is refused before the slow imports

    from creativenet.experiment.explanation.run import explain_run
    from creativenet.report.explanation import explanation_verdict

    found = explain_run(finished, placement_of(arguments), arguments.bands, arguments.windows)
    print(f"{'The data are simulated. ' * found['simulated']}{explanation_verdict(found)}")
    print(finished.standing)
    print(f"Report: {finished.path / 'report.html'}")

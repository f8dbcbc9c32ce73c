"""Train a model on a study, score it, and write a run folder.

examples:
  creativenet train model=resnet18 data=story
  creativenet train model=tangent_logreg data=folder data.root=my_study split=loso
  creativenet train -m model=eegnet,csp_svm
"""

import argparse
from pathlib import Path

from creativenet.cli.multirun import compose_jobs, multirun, named_jobs
from creativenet.cli.options import add_hydra_options, only_prints, overrides_of, print_configs
from creativenet.config.compose import Composition, asks_for_sweep, choices, composition, groups
from creativenet.errors import UserError
from creativenet.experiment.launch import train


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "overrides", nargs="*", metavar="KEY=VALUE", help="choices of config groups, and their keys"
    )
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="run every combination of KEY=A,B and compare them"
    )
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="start from a run's config.yaml, to repeat it"
    )
    parser.add_argument("--show", action="store_true", help="print every key with its value, and stop")
    add_hydra_options(parser)
    parser.epilog = "config groups:\n" + "\n".join(
        f"  {name}: {', '.join(choices(name))}" for name in groups("train")
    )


def run(arguments: argparse.Namespace) -> int:
    words, saved = overrides_of(arguments, "train")
    is_sweep = arguments.multirun or asks_for_sweep(words)
    if only_prints(arguments):
        jobs = (
            compose_jobs(named_jobs(words), saved).values()
            if is_sweep
            else [composition("train", words, saved)]
        )
        if errors := [job for job in jobs if isinstance(job, UserError)]:
            raise errors[0]
        print_configs(arguments, [job for job in jobs if isinstance(job, Composition)])
        return 0
    if is_sweep:
        return multirun(words, saved)
    finished = train(words, saved)

    from creativenet.cli.display import show_scores

    show_scores(finished)
    return 0

"""Train a model on a study, score it, and write a run folder.

examples:
  creativenet train model=resnet18 data=story
  creativenet train model=tangent_logreg data=folder data.root=my_study split=loso
  creativenet train -m model=eegnet,csp_svm
"""

import argparse
from pathlib import Path

from creativenet.cli.multirun import multirun
from creativenet.cli.options import stoppable
from creativenet.config.compose import choices, configure, groups, sweep
from creativenet.experiment.launch import train


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="run every combination of KEY=A,B and compare them"
    )
    parser.add_argument("--config", type=Path, help="start from a run's config.yaml, to repeat it")
    parser.add_argument("--show", action="store_true", help="print every key with its value, and stop")
    parser.epilog = "config groups:\n" + "\n".join(
        f"  {name}: {', '.join(choices(name))}" for name in groups("train")
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.show:
        import yaml

        jobs = sweep(arguments.overrides) if arguments.multirun else [arguments.overrides]
        configs = [configure(words, arguments.config) for words in jobs]
        print(yaml.safe_dump_all(configs, allow_unicode=True, sort_keys=False), end="")
        return 0
    with stoppable():
        if arguments.multirun:
            return multirun(arguments.overrides, arguments.config)
        finished = train(arguments.overrides, arguments.config)

    from creativenet.cli.display import show_scores

    show_scores(finished)
    return 0

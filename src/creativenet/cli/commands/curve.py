"""Draw a finished run's score as a curve, on the run's own folds, and add it to the report.

  time       when after the event does the information appear? With a cluster-based permutation test
  learning   would more data help? The model is fitted again on fewer blocks or subjects

examples:
  creativenet curve time outputs/my_run
  creativenet curve time outputs/my_run --band 8 13 --step 0.1
  creativenet curve learning outputs/my_run --by subjects engine.workers=2
"""

import argparse
from dataclasses import replace
from pathlib import Path

from creativenet.cli.options import add_placement, placement_of
from creativenet.config.compose import placed
from creativenet.config.stored import MOVABLE_KEYS
from creativenet.errors import UserError

_OPTIONS = {
    "time": {"step": "step_s", "width": "width_s", "band": "band_hz", "permutations": "permutations"},
    "learning": {"by": "by", "fractions": "fractions", "repeats": "repeats"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("kind", choices=_OPTIONS, help="the curve to draw")
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder of a finished run")
    add_placement(parser)
    time = parser.add_argument_group("time")
    time.add_argument("--step", type=float, metavar="SECONDS", help="between points (default: 0.02)")
    time.add_argument(
        "--width",
        type=float,
        metavar="SECONDS",
        help="of the stretch that a point reads (default: the step; with --band, three cycles of its lower"
        " edge)",
    )
    time.add_argument(
        "--band",
        type=float,
        nargs=2,
        metavar="HZ",
        help="decode this band's log power, not amplitudes: for effects that are not locked in phase",
    )
    time.add_argument(
        "--permutations", type=int, metavar="N", help="0 for no test, or 19 and more (default: 499)"
    )
    learning = parser.add_argument_group("learning")
    learning.add_argument(
        "--by",
        choices=("blocks", "subjects"),
        help="what is left out, always whole; each person keeps a block of each class (default: subjects "
        "where the split trains on other people, else blocks)",
    )
    learning.add_argument(
        "--fractions",
        type=lambda text: text.split(","),
        metavar="A,B",
        help="of the training set; one that cannot be fitted is left out (default: 0.125,0.25,0.5,0.75)",
    )
    learning.add_argument(
        "--repeats",
        type=int,
        metavar="N",
        help="random subsets for each fraction (default: 3; 1 for a network)",
    )


def run(arguments: argparse.Namespace) -> None:
    from creativenet.evaluation.run import load_run
    from creativenet.settings import parse

    kind, given = (
        arguments.kind,
        {name: value for name, value in vars(arguments).items() if value is not None},
    )
    foreign = [
        f"--{name}" for other in _OPTIONS if other != kind for name in _OPTIONS[other] if name in given
    ]
    if kind == "time":  # it is computed in this process
        foreign += [word for word in arguments.overrides if not word.startswith(MOVABLE_KEYS)]
    if foreign:
        raise UserError(f"'creativenet curve {kind}' does not take {foreign[0]}. Leave it out.")
    values = {key: given[name] for name, key in _OPTIONS[kind].items() if name in given}
    finished = load_run(arguments.run)

    from creativenet.experiment.curves import LearningCurve, TimeCourse, add_learning_curve, add_time_curve
    from creativenet.report.curves import learning_verdict, time_verdict

    if kind == "time":
        finished = replace(finished, config=placed(finished.config, placement_of(arguments)))
        verdict = time_verdict(add_time_curve(finished, parse(TimeCourse, values, "")))
    else:
        settings = parse(LearningCurve, values, "")
        verdict = learning_verdict(add_learning_curve(finished, settings, placement_of(arguments)))
    print(verdict)
    for caveat in finished.standing.warnings:
        print(caveat)
    print(f"Table: {finished.path / f'{kind}_curve.csv'}\nReport: {finished.path / 'report.html'}")

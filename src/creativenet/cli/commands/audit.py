"""Ask what a run's score is made of.

Refits the run's model under stricter splits, on placebo labels and on permuted labels. Writes audit.json
into the run's folder, and adds the verdict to its report.

    creativenet audit outputs/my_run
    creativenet audit outputs/my_run engine.workers=2 trainer.accelerator=gpu
"""

import argparse
from pathlib import Path
from typing import Any

from creativenet.cli.options import add_placement, placement_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", type=Path, metavar="RUN", help="the folder of a finished run")
    add_placement(parser)
    parser.add_argument(
        "--permutations",
        type=int,
        metavar="N",
        help="refits on permuted labels, added to earlier ones (default: up to 99; 0 for networks and "
        "searches)",
    )


def run(arguments: argparse.Namespace) -> None:
    from creativenet.evaluation.run import load_run

    folder = load_run(arguments.run).path  # a wrong folder is refused before torch is imported

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    from creativenet.experiment.audit import audit_run

    columns = "{task.description}", BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    with Progress(*columns, console=Console(stderr=True), transient=True) as progress:
        bars: dict[str, Any] = {}

        def show(stage: str, refits: int) -> None:
            if progress.tasks:
                progress.advance(progress.task_ids[-1])
            if stage not in bars:
                bars[stage] = progress.add_task(stage, total=refits)

        audit = audit_run(folder, arguments.permutations, show, placement_of(arguments))
    _print(audit)
    print(f"Report: {folder / 'report.html'}")


def _print(audit: dict[str, Any]) -> None:
    from creativenet.evaluation.metrics import ALL_TITLES
    from creativenet.evaluation.verdict import number
    from creativenet.report.audit import metric_of, outcomes

    metric = metric_of(audit)
    keys = (metric, "chance" if metric == "balanced_accuracy" else "partial_r", "clock")
    rows = [("", *(ALL_TITLES.get(key, key.capitalize()) for key in keys))] + [
        (name, *(number(outcome[key], metric) for key in keys)) for name, outcome in outcomes(audit).items()
    ]
    width = max(len(row[0]) for row in rows)
    for name, score, chance, clock in rows:
        print(f"{name:<{width}}  {score:>17}  {chance:>{len(rows[0][2])}}  {clock:>6}")
    print(f"\n{'The data are simulated. ' * audit['simulated']}{audit['verdict']}")
    for reason in audit["reasons"]:
        print(f"- {reason}")

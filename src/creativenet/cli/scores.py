"""A run's closing table."""

from collections.abc import Mapping
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from creativenet.evaluation.run import Run
from creativenet.evaluation.verdict import verdict


def show_scores(run: Run) -> None:
    metrics, baseline = run.metrics, run.metrics["baseline"]
    title = ", ".join(run.choice(group) for group in ("model", "data", "split"))
    table = Table(title=Text(title + (" (simulated)" if metrics["simulated"] else "")), box=box.SIMPLE_HEAD)
    table.add_column("subject")
    for name in ("balanced accuracy", "chance", "ROC-AUC", *([baseline["name"]] if baseline else [])):
        table.add_column(name, justify="right")

    def add(name: str, scores: Mapping[str, Any], linear: Mapping[str, Any] | None) -> None:
        values = [scores["balanced_accuracy"], scores["chance"]["balanced_accuracy"], scores["roc_auc"]]
        values += [linear["balanced_accuracy"]] if linear else []
        table.add_row(Text(name), *("-" if value is None else f"{value:.3f}" for value in values))

    for subject, scores in metrics["subjects"].items():
        add(subject, scores, baseline and baseline["subjects"][subject])
    table.add_section()
    add("mean", {"chance": metrics["chance"], **metrics["mean"]}, baseline and baseline["mean"])
    console = Console(markup=False, highlight=False)
    console.print(table, verdict(metrics))
    for caveat in run.caveats:
        console.print(Text.assemble((f"\nWarning ({caveat.code}): ", "yellow"), caveat.message))
    console.print(f"\nReport: {run.path / 'report.html'}", soft_wrap=True)

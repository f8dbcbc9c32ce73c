"""What the terminal shows: a run's closing table, and a stream's predictions."""

import csv
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.bar import Bar
from rich.console import Console, Group
from rich.live import Live
from rich.table import Table
from rich.text import Text

from creativenet.evaluation.metrics import main_score
from creativenet.evaluation.run import Run
from creativenet.evaluation.tables import as_text
from creativenet.evaluation.verdict import verdict
from creativenet.inference.card import Card, printable

if TYPE_CHECKING:
    from creativenet.inference.streaming import LivePrediction, Streaming


# Heading -> the score's key, and whether the column is that score's chance level.
_OF_CLASSES = {
    "balanced accuracy": ("balanced_accuracy", False),
    "chance": ("balanced_accuracy", True),
    "ROC-AUC": ("roc_auc", False),
}
_OF_RATINGS = {
    "r": ("pearson_r", False),
    "partial r": ("partial_r", False),
    "R2": ("r2", False),
    "MAE": ("mae", False),
    "MAE of mean": ("mae", True),
}


def show_scores(run: Run) -> None:
    metrics, baseline = run.metrics, run.metrics["baseline"]
    title = ", ".join(run.choice(group) for group in ("model", "data", "split"))
    table = Table(title=Text(title + (" (simulated)" if metrics["simulated"] else "")), box=box.SIMPLE_HEAD)
    table.add_column("subject")
    main, columns = main_score(metrics), _OF_RATINGS if metrics.get("regression") else _OF_CLASSES
    for name in (*columns, *([baseline["name"]] if baseline else [])):
        table.add_column(name, justify="right")

    def add(name: str, scores: Mapping[str, Any], linear: Mapping[str, Any] | None) -> None:
        values = [(scores["chance"] if by_chance else scores)[key] for key, by_chance in columns.values()]
        values += [linear[main]] if linear else []
        table.add_row(Text(name), *("-" if value is None else f"{value:.3f}" for value in values))

    for subject, scores in metrics["subjects"].items():
        add(subject, scores, baseline and baseline["subjects"][subject])
    table.add_section()
    add("mean", {"chance": metrics["chance"], **metrics["mean"]}, baseline and baseline["mean"])
    console = Console(markup=False, highlight=False)
    console.print(table, verdict(metrics))
    for caveat in run.standing.warnings:
        console.print(Text.assemble((f"\nWarning ({caveat.code}): ", "yellow"), caveat.message))
    console.print(f"\nReport: {run.path / 'report.html'}", soft_wrap=True)


LINE_EVERY_S = 1.0  # where the output is a pipe or a file


class Display:
    """Bars in a terminal; elsewhere a line each second."""

    def __init__(self, streaming: "Streaming", console: Console | None = None) -> None:
        self._streaming, self._card = streaming, streaming.windows.decoder.card
        self._names = [printable(name) for name in self._card.classes]
        self._latest: tuple[LivePrediction, float] | None = None
        self._printed_s = -math.inf
        console = console or Console()
        self._live = (
            Live(console=console, get_renderable=self._panel, refresh_per_second=8)
            if console.is_terminal
            else None
        )

    def __enter__(self) -> "Display":
        if self._live:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def show(self, prediction: "LivePrediction", latency_s: float) -> None:
        self._latest = prediction, latency_s
        due = prediction.marker or prediction.onset_s - self._printed_s >= LINE_EVERY_S - 1e-6
        if not self._live and due:
            self._printed_s, values = prediction.onset_s, prediction.probabilities
            shares = "  ".join(f"p_{name}={p:.3f}" for name, p in zip(self._names, values, strict=True))
            answer = f"{self._names[values.argmax()]}  {shares}"
            answer = f"{self._names[0]}={values[0]:.4g}" if self._card.target else answer
            answer = f"held ({prediction.bad})" if prediction.bad else answer
            cue = f"  cue={printable(prediction.marker)}" if prediction.marker else ""
            print(f"{prediction.onset_s:8.1f} s  {answer}{cue}", flush=True)

    def _panel(self) -> Group:
        streaming, bars = self._streaming, Table.grid(padding=(0, 2))
        if streaming.source.silent:  # old bars would pass for feedback
            status = "No signal. Waiting for the source."
        elif left_s := streaming.windows.calibration_left_s:
            status = f"Calibrating: {left_s:.0f} s to go."
        elif self._latest is None or streaming.windows.filling:
            status = "Waiting for a cue." if streaming.windows.cued else "Waiting for a whole window."
        elif self._latest[0].bad:
            status = f"Held ({self._latest[0].bad})."
        else:
            prediction, latency_s = self._latest
            best = prediction.probabilities.max()
            for name, p in zip(self._names, prediction.probabilities, strict=True):
                if target := self._card.target:
                    size = target.highest - target.lowest
                    bars.add_row(
                        Text(name), Bar(size or 1, 0, max(p - target.lowest, 0), width=40), f"{p:.4g}"
                    )
                    continue
                bar = Bar(1, 0, p, width=40, color="green" if p == best else "blue")
                bars.add_row(Text(name, "bold" if p == best else ""), bar, f"{p:4.0%}")
            status = (
                f"{prediction.onset_s:.1f} s, latency {latency_s * 1e3:.0f} ms, {streaming.skipped} skipped."
            )
        codes = printable(self._card.warning_codes)
        return Group(
            bars,
            Text.assemble(f"{status} Ctrl-C stops.", (f"\nWarnings: {codes}" if codes else "", "yellow")),
        )


@contextmanager
def session_log(
    path: Path | None, card: Card, markers: bool = False
) -> Iterator[Callable[["LivePrediction", float], object]]:
    """Yields a function that writes one row at once, so that a crash loses nothing."""
    if path is None:
        yield lambda prediction, latency_s: None
        return
    path.expanduser().parent.mkdir(parents=True, exist_ok=True)
    with path.expanduser().open("x", encoding="utf-8", newline="", buffering=1) as file:
        writer, codes = (
            csv.writer(file, lineterminator="\n"),
            [as_text(card.warning_codes)] * bool(card.warnings),
        )
        columns = [
            "onset_s",
            "duration_s",
            "predicted",
            *(f"p_{name}" for name in card.classes if not card.target),
        ]
        writer.writerow(
            [*columns, "lsl_time_s", "latency_s", *["marker"] * markers, *["warnings"] * len(codes)]
        )

        def write(prediction: "LivePrediction", latency_s: float) -> None:
            name, values = card.classes[prediction.probabilities.argmax()], prediction.probabilities.tolist()
            times = [round(float(prediction.time_s), 6), round(float(latency_s), 6)]
            window = [float(prediction.onset_s), card.geometry.n_samples / card.sfreq]
            answer = values if card.target else [as_text(name), *values]
            writer.writerow([*window, *answer, *times, *[as_text(prediction.marker)] * markers, *codes])

        yield write

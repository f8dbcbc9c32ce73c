"""A recording's predictions over time: as spans, as an MNE annotations file, and as a picture."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from creativenet.errors import UserError
from creativenet.evaluation.verdict import number
from creativenet.files import whole_file
from creativenet.inference.card import Card
from creativenet.inference.prediction import OK, Predictions
from creativenet.outputs import claim
from creativenet.report.figures.style import FAINT, GREY, RED, colour, literal, new_figure, styled

_SIGNATURE = "# Predicted by CreativeNet"


def predicted_spans(table: pd.DataFrame) -> pd.DataFrame:
    """onset_s, duration_s and predicted, for each run of one class.

    Where windows overlap, a moment belongs to the window whose centre is nearest.
    """
    starts = table["onset_s"].to_numpy(float, copy=True)
    stops = starts + table["duration_s"].to_numpy()
    touching, middles = starts[1:] <= stops[:-1] + 1e-9, (starts[1:] + stops[:-1]) / 2
    starts[1:][touching] = stops[:-1][touching] = middles[touching]
    names = table["predicted"].to_numpy(str)
    opens = np.r_[True, ~touching | (names[1:] != names[:-1])]
    durations = stops[np.roll(opens, -1)] - starts[opens]
    spans = pd.DataFrame({"onset_s": starts[opens], "duration_s": durations, "predicted": names[opens]})
    return spans[spans["predicted"] != ""].reset_index(drop=True)


def claim_annotations(path: Path, classes: tuple[str, ...], quietly: bool = False) -> Path:
    if not path.name.endswith((".txt", "-annot.fif", "_annot.fif")):
        raise UserError(f"--annotations {path} must end in .txt or -annot.fif, for MNE to read it.")
    awkward = [
        name for name in classes if not (name.isascii() and name.isprintable()) or set(name) & set(",#")
    ]
    if awkward and path.suffix == ".txt":
        raise UserError(
            f"MNE's text format cannot hold the class '{awkward[0]}'. End the name in -annot.fif."
        )
    return claim(path, "a text file of annotations", _is_ours, quietly)


def write_annotations(table: pd.DataFrame, path: Path, warning_codes: str) -> None:
    """Times count from the recording's first sample, as `raw.set_annotations` takes them."""
    import mne

    spans = predicted_spans(table)
    notes = mne.Annotations(spans["onset_s"], spans["duration_s"], spans["predicted"].tolist())
    with whole_file(path) as partial:
        notes.save(partial, verbose="error")
        if path.suffix == ".txt":
            remark = f"; warnings: {warning_codes}" if warning_codes else ""
            partial.write_bytes(partial.read_bytes() + f"{_SIGNATURE}{remark}\n".encode("ascii", "replace"))


def _is_ours(path: Path) -> bool:
    """MNE drops the comment when someone edits the annotations and saves them."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        return f"\n{_SIGNATURE}".encode() in file.read()


MOST_NAMED_MARKERS = 40
_PICTURE_SIGNATURE = "CreativeNet timeline"


@styled()
def timeline_figure(result: Predictions, card: Card) -> Figure:
    """Above, the predicted class and the recording's markers; below, each class's probability.

    For a rating, the markers and its predicted value.
    """
    table, recording = result.table, result.recording
    end_s = recording.n_samples / card.sfreq
    unit, unit_s = ("min", 60) if end_s > 600 else ("s", 1)
    figure = new_figure(10, 3.8)
    strip, axes = figure.subplots(2, sharex=True, height_ratios=(1, 6))
    spans, centres = predicted_spans(table), (table["onset_s"] + table["duration_s"] / 2).to_numpy() / unit_s
    apart = np.flatnonzero(np.diff(table["onset_s"]) > 1.001 * table["duration_s"].iloc[0]) + 1
    for index, name in enumerate(card.classes):
        own = spans.loc[spans["predicted"] == name, ["onset_s", "duration_s"]].to_numpy() / unit_s
        strip.broken_barh(own.tolist(), (0, 1), facecolor=colour(index))
        column = table["predicted" if card.target else f"p_{name}"].to_numpy()
        line = (np.insert(values, apart, np.nan) for values in (centres, column))
        dots = "." if len(apart) or len(table) < 60 else ""
        axes.plot(*line, color=colour(index), linewidth=1.2, marker=dots, clip_on=False)
    handles = [Patch(color=colour(index), label=literal(name)) for index, name in enumerate(card.classes)]
    left_out = predicted_spans(table.assign(predicted=np.where(table["status"] == OK, "", "none")))
    if len(left_out):
        bars = (left_out[["onset_s", "duration_s"]].to_numpy() / unit_s).tolist()
        for panel in (strip, axes):
            panel.broken_barh(bars, (0, 1), facecolor=FAINT, zorder=0, transform=panel.get_xaxis_transform())
        handles.append(Patch(color=FAINT, label="no prediction"))
    shown = set(card.markers) | set(table.get("marker", ()))
    if len(events := [event for event in recording.events if event.name in shown]) <= MOST_NAMED_MARKERS:
        for onset_s, _, name, *_ in events:
            axes.axvline(onset_s / unit_s, color=GREY, linewidth=0.5, alpha=0.6)
            strip.text(onset_s / unit_s, 1.1, literal(name, 12), size=7.5, va="bottom", color=GREY)
    strip.set(ylim=(0, 1), yticks=[0.5], yticklabels=["" if card.target else "Predicted"])
    strip.tick_params(length=0)
    strip.spines[:].set_visible(False)
    axes.set(xlim=(0, end_s / unit_s), xlabel=f"Window centre ({unit})")
    if target := card.target:
        level, score = (
            target.mean,
            f"r = {number(target.pearson_r, 'pearson_r')} (dotted: the training mean; ",
        )
        limits = min(target.lowest, table["predicted"].min()), max(target.highest, table["predicted"].max())
        axes.set(ylim=limits, ylabel=f"Predicted {literal(card.classes[0])}")
    else:
        level = 1 / len(card.classes)
        score = (
            f"{number(card.score.balanced_accuracy)} balanced accuracy (chance {number(card.score.chance)}, "
        )
        axes.set(ylim=(0, 1), ylabel="Probability")
    axes.axhline(level, color=GREY, linewidth=0.7, linestyle=":")
    figure.legend(handles=handles, loc="outside right center", ncols=1 + len(handles) // 16)
    standing = ". ".join(card.score.standing.split(". ")[:2])  # without the audit's reason
    figure.suptitle(
        f"{literal(recording.name, 50)}: {literal(card.model.get('name'))}, whose run scored "
        f"{score}split={literal(card.score.split)})\n{literal(standing, 120)}",
        size=10,
    )
    if codes := result.warning_codes.split():
        figure.supxlabel(f"Warnings: {literal(', '.join(codes), 140)}", color=RED, size=9.5)
    return figure


@styled()
def write_timeline(result: Predictions, card: Card, path: Path) -> None:
    with whole_file(path) as partial:
        timeline_figure(result, card).savefig(
            partial, format="png", dpi=130, metadata={"Software": _PICTURE_SIGNATURE}
        )


def is_timeline(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(512)
    return start.startswith(b"\x89PNG") and _PICTURE_SIGNATURE.encode() in start

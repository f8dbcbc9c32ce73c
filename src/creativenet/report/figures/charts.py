"""Figures of scores.

The figure of predicted against true ratings.

Which stretches of the recordings each fold trained and tested on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator, PercentFormatter

from creativenet.evaluation.metrics import ALL_TITLES, PERCENTAGES
from creativenet.evaluation.verdict import number
from creativenet.report.figures.style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    RED,
    legend_above,
    literal,
    new_axes,
    styled,
)

_NAMED_ROWS = 40


@dataclass(frozen=True)
class Row:
    """One line of a dot chart."""

    name: str
    value: float | None
    interval: Sequence[float] | None = None
    other: float | None = None  # a second score, drawn hollow
    points: Sequence[float] = ()  # the subjects behind a mean
    colour: str = BLUE
    strong: bool = False


@styled()
def dot_chart(
    rows: Sequence[Row],
    chance: float | None,
    *,
    metric: str = "balanced_accuracy",
    names: tuple[str, str] = ("", ""),
    clock: float | None = None,
) -> Figure:
    """Scores with their intervals, top to bottom. `names` are the legend's for `value` and `other`."""
    crowded = len(rows) > _NAMED_ROWS
    pitch_in = 0.42 if any(row.points for row in rows) else 0.34 if len(rows) < 8 else 0.23
    figure, axes = new_axes(6.2, min(pitch_in * (len(rows) + 0.4), 6.5))
    y = -np.arange(len(rows), dtype=float)
    y[-1] -= len(rows) / 40 * crowded
    values, others = (np.array([getattr(row, key) for row in rows], float) for key in ("value", "other"))
    colours = [row.colour for row in rows]
    spread = [
        (value, at + 0.26 * ((n * 0.618 + 0.5) % 1 * 2 - 1))
        for at, row in zip(y, rows, strict=True)
        for n, value in enumerate(row.points)
    ]
    legend: list[tuple[Any, str]] = []
    if spread:
        style: dict[str, Any] = {
            "color": GREY,
            "markersize": 3.5,
            "alpha": 0.5,
            "markeredgewidth": 0,
            "zorder": 1,
        }
        legend += [(axes.plot(*np.transpose(spread), "o", **style)[0], "Subject")]
    bars = [[(end, at) for end in row.interval or (np.nan,) * 2] for at, row in zip(y, rows, strict=True)]
    axes.add_collection(LineCollection(bars, colors=colours, linewidths=0.7 if crowded else 1.6, alpha=0.7))
    sizes = [60 if row.strong else 9 if crowded else 30 for row in rows]
    legend.insert(0, (axes.scatter(values, y, sizes, colours, linewidths=0, zorder=3), names[0]))
    if np.isfinite(others).any():
        hollow: dict[str, Any] = {
            "facecolors": "white",
            "edgecolors": ORANGE,
            "linewidths": 1.3,
            "zorder": 2.5,
        }
        legend += [(axes.scatter(others, y, np.multiply(sizes, 0.9), marker="D", **hollow), names[1])]
    if chance is not None:
        line = axes.axvline(chance, color=INK, linestyle=(0, (4, 3)), linewidth=0.9)
        legend += [(line, f"Chance, {number(chance, metric)}")]
    if clock is not None:
        legend += [
            (axes.axvline(clock, color=RED, linestyle=":", linewidth=1.3), f"Clock, {number(clock, metric)}")
        ]
    legend = [(handle, literal(name)) for handle, name in legend if name]
    legend_above(axes, [handle for handle, _ in legend], [name for _, name in legend])
    _label_rows(
        axes, [(at, row) for at, row in zip(y, rows, strict=True) if row.strong or not crowded], metric
    )
    axes.set(ylim=(y[-1] - 0.7 - 2 * crowded, 0.7 + crowded), xlabel=ALL_TITLES[metric])
    if metric in (*PERCENTAGES, "roc_auc", "macro_f1"):
        axes.set_xlim(-0.015, 1.015)
    if metric in PERCENTAGES:
        axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
    return figure


@styled()
def confusion_chart(counts: np.ndarray, classes: Sequence[str]) -> Figure:
    """`counts` is (true, predicted). Each row is shaded by its shares."""
    n = len(classes)
    side_in = float(np.clip(0.56 * n, 2.0, 5.6))
    figure, axes = new_axes(side_in, side_in)
    shares = counts / counts.sum(axis=1, keepdims=True).clip(1)
    edges = np.arange(n + 1) - 0.5
    gaps = {"edgecolors": "white", "linewidth": 1.5} if n <= 20 else {"rasterized": True}
    axes.pcolormesh(edges, edges, shares, cmap="Blues", vmin=-0.03, vmax=1, **gaps)
    for (row, column), share in np.ndenumerate(shares) if n <= 12 else ():
        text: dict[str, Any] = {"ha": "center", "va": "center", "color": "white" if share > 0.55 else INK}
        axes.text(column, row - 0.08 * (n <= 4), f"{share:.0%}", size=11 if n <= 4 else 9, **text)
        if n <= 4:
            axes.text(column, row + 0.17, f"{counts[row, column]:,}", size=8, **text)
    shown = range(0, n, -(-n // 30))
    labels = [literal(classes[index], 24) for index in shown]
    slanted = max(map(len, labels)) * 0.075 > side_in / len(labels)
    turn: dict[str, Any] = {"rotation": 40, "ha": "right", "rotation_mode": "anchor"} if slanted else {}
    axes.set_xticks(shown, labels, **turn)
    axes.set_yticks(shown, labels)
    axes.set(xlabel="Predicted class", ylabel="True class", ylim=(n - 0.5, -0.5))
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    return figure


@styled()
def learning_chart(
    curves: Sequence[pd.DataFrame], chance: float, metric: str = "balanced_accuracy"
) -> Figure:
    """One thin line per fold, and their median for as long as half of the folds go on."""
    figure = Figure(figsize=(8.2, 2.5))
    loss, accuracy = figure.subplots(1, 2, gridspec_kw={"wspace": 0.25, "left": 0.06, "right": 1})
    series = {
        "train_loss": (loss, BLUE, "Training"),
        "validation_loss": (loss, ORANGE, "Validation"),
        f"validation_{metric}": (accuracy, ORANGE, ""),
    }
    everything, handles = pd.concat(curves), {}
    for column, (axes, shade, name) in series.items():
        if column not in everything or everything[column].isna().all():
            continue
        lines = [curve[["epoch", column]].dropna().to_numpy() for curve in curves[:40] if column in curve]
        axes.add_collection(LineCollection(lines, colors=shade, linewidths=0.6, alpha=0.3))
        by_epoch = everything.groupby("epoch")[column]
        median = by_epoch.median()[by_epoch.count() * 2 >= by_epoch.count().max()]
        handles[name] = axes.plot(median, color=shade, linewidth=1.8, marker="o" * (len(median) < 4))[0]
    handles.pop("", None)
    legend_above(loss, list(handles.values()), list(handles))
    loss.set(xlabel="Epoch", ylabel="Loss", ylim=(0, 1.05 * loss.get_ylim()[1]))
    if metric in PERCENTAGES:
        accuracy.set(ylabel="Validation balanced accuracy", ylim=(0, 1.02))
        accuracy.yaxis.set_major_formatter(PercentFormatter(1, 0))
    else:
        accuracy.set(ylabel="Validation r", ylim=(-1.02, 1.02))
    accuracy.set(xlabel="Epoch", xlim=loss.get_xlim())
    legend_above(
        accuracy, [accuracy.axhline(chance, color=INK, linestyle=(0, (4, 3)), linewidth=0.9)], ["Chance"]
    )
    for axes in (loss, accuracy):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return figure


@styled()
def null_chart(null: Sequence[float], observed: float, metric: str, discount: float = 0.0) -> Figure:
    """The scores under permuted labels, the real one, and what is left of it after a `discount`."""
    figure, axes = new_axes(6.2, 1.4)
    bins = 100 if np.ptp(null) < 0.25 else 40
    low = 0 if metric in PERCENTAGES else -1
    counts, edges = np.histogram(null, (np.arange(low * bins, bins + 2) - 0.5) / bins)
    handles = [
        axes.stairs(counts, edges, fill=True, color=GREY),
        axes.axvline(observed, color=BLUE, linewidth=2),
    ]
    names = ["Permuted labels", f"True labels, {number(observed, metric)}"]
    if discount:
        handles.append(axes.axvline(observed - discount, color=INK, linewidth=2, linestyle="--"))
        names.append(f"Less the clock's gain, {number(observed - discount, metric)} (tested)")
    legend_above(axes, handles, names)
    axes.set(xlim=(low - 0.015, 1.015), xlabel=ALL_TITLES[metric], ylabel="Permutations")
    if metric in PERCENTAGES:
        axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
    axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))
    return figure


def _label_rows(axes: Axes, rows: Sequence[tuple[float, Row]], metric: str) -> None:
    # Plain text is several times faster to draw than ticks.
    at_edge: dict[str, Any] = {
        "transform": axes.get_yaxis_transform(),
        "va": "center",
        "ha": "right",
        "size": 9,
    }
    for y, row in rows:
        weight = "bold" if row.strong else "normal"
        axes.text(-0.012, y, literal(row.name, 44), weight=weight, **at_edge)
        axes.text(1.085, y, number(row.value, metric), weight=weight, **at_edge)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    axes.grid(axis="x")


@styled()
def rating_chart(true: np.ndarray, predicted: np.ndarray, name: str) -> Figure:
    """One point for each pair, with the diagonal and the least-squares line. `name` completes the labels."""
    figure, axes = new_axes(3.6, 3.6)
    many = len(true) > 300
    axes.scatter(true, predicted, 7 if many else 18, BLUE, alpha=0.35 if many else 0.6, lw=0, rasterized=many)
    low, high = min(true.min(), predicted.min()), max(true.max(), predicted.max())
    margin = 0.05 * (high - low) or 0.5
    limits = low - margin, high + margin
    lines = {"Perfect": axes.plot(limits, limits, color=INK, linestyle=(0, (4, 3)), linewidth=0.9)[0]}
    if np.ptp(true):
        ends, slope = np.array([true.min(), true.max()]), np.cov(true, predicted)[0, 1] / true.var(ddof=1)
        lines["Least squares"] = axes.plot(
            ends, predicted.mean() + slope * (ends - true.mean()), color=ORANGE
        )[0]
    legend_above(axes, list(lines.values()), list(lines))
    axes.set(
        xlim=limits, ylim=limits, xlabel=f"True {literal(name, 70)}", ylabel=f"Predicted {literal(name, 70)}"
    )
    return figure


MOST_FOLDS, MOST_JOINS = 20, 40
_PIXELS = 1400
_SHARED = "shared"
# Later entries are painted over earlier ones.
_ROLES = {
    "unused": ("#f0f2f5", "Unused"),
    "train": ("#b5d6ea", "Training"),
    "validation": (BLUE, "Validation"),
    "calibration": (GREEN, "Calibration"),
    "test": (ORANGE, "Test"),
    _SHARED: (RED, "Test, and also trained on"),
}


@styled()
def timeline_chart(splits: pd.DataFrame, durations_s: Mapping[str, float]) -> Figure:
    """One row for each of the first `MOST_FOLDS` folds, with its recordings end to end.

    `durations_s` is in the order of recording. The rows are pixels, so that thousands of spans weigh
    no more than a few.
    """
    used_s = splits.groupby("recording", sort=False)["stop_s"].max()
    order = [name for name in dict.fromkeys([*durations_s, *used_s.index]) if name in used_s]
    lengths = pd.Series([max(durations_s.get(name, 0), used_s[name]) for name in order], order)
    owners = splits.drop_duplicates("recording").set_index("recording")["subject"][order]
    folds = dict(iter(splits[splits["fold"].isin(np.unique(splits["fold"])[:MOST_FOLDS])].groupby("fold")))
    ends = {fold: lengths[owners.isin(spans["subject"].unique())].cumsum() for fold, spans in folds.items()}
    total_s = max(end.iloc[-1] for end in ends.values())
    unit, unit_s = ("min", 60) if total_s > 300 else ("s", 1)

    figure, axes = new_axes(7.2, max(0.19 * len(folds), 0.36))
    pixels = np.ones((len(folds), _PIXELS, 3))
    present, joins = {"unused"}, []
    for row, (fold, spans) in enumerate(folds.items()):
        offsets = spans["recording"].map(ends[fold] - lengths).to_numpy(float)
        parts = _parts(
            spans["role"].to_numpy(), *(spans[key].to_numpy() + offsets for key in ("start_s", "stop_s"))
        )
        for role, edges in {"unused": np.array([[0, ends[fold].iloc[-1]]]), **parts}.items():
            pixels[row, _covered(edges * _PIXELS / total_s)] = to_rgb(_ROLES[role][0])
        present.update(parts)
        joins += [(end / unit_s, row) for end in ends[fold].iloc[:-1] if len(ends[fold]) <= MOST_JOINS]
        tested = spans.loc[spans["role"] == "test", "subject"].unique()
        name = f"{literal(tested[0], 20)}, fold {fold}" if len(tested) == 1 else f"Fold {fold}"
        axes.text(-0.01, row, name, transform=axes.get_yaxis_transform(), ha="right", va="center", size=8.5)
    extent = (0, total_s / unit_s, len(folds) - 0.5, -0.5)
    axes.imshow(pixels, aspect="auto", interpolation="nearest", extent=extent)
    axes.hlines(np.arange(len(folds) + 1) - 0.5, 0, extent[1], colors="white", linewidths=3)
    if joins:
        x, y = np.transpose(joins)
        axes.vlines(x, y - 0.39, y + 0.39, colors=INK, linewidths=0.6)
    axes.set(xlim=extent[:2], ylim=extent[2:], yticks=[], xlabel=f"Time, recordings end to end ({unit})")
    axes.spines["left"].set_visible(False)
    keys = [entry for role, entry in _ROLES.items() if role in present]
    legend_above(axes, [Patch(color=shade) for shade, _ in keys], [name for _, name in keys], 6)
    return figure


def _parts(roles: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> dict[str, np.ndarray]:
    """Each role's spans, (spans, 2), and the spans in which the test overlaps anything else."""
    edges = np.column_stack([starts, stops])
    parts = {role: edges[roles == role] for role in _ROLES}
    cuts = np.unique(edges)
    pieces = np.column_stack([cuts[:-1], cuts[1:]])[np.diff(cuts) > 1e-4]
    middles = pieces.mean(axis=1)
    parts[_SHARED] = pieces[_inside(parts["test"], middles) & _inside(edges[roles != "test"], middles)]
    return {role: spans for role, spans in parts.items() if len(spans)}


def _inside(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.sort(edges[:, 0]), times) > np.searchsorted(np.sort(edges[:, 1]), times)


def _covered(edges: np.ndarray) -> np.ndarray:
    """The pixels under the spans; each span takes at least one."""
    first = np.rint(edges[:, 0])
    return _inside(
        np.column_stack([first, np.maximum(np.rint(edges[:, 1]), first + 1)]), np.arange(_PIXELS) + 0.5
    )

"""Draws any `Exhibit`. Neighbours of one kind and shape share a figure, as panels."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from creativenet.exhibit import Exhibit
from creativenet.report.figures.scalp import placed_channels, scalp_maps
from creativenet.report.figures.style import INK, colour, literal, styled
from creativenet.report.page import Figure

Places = Mapping[str, Sequence[float] | None]

MOST_PANELS, MOST_MAPS, MOST_TRACES, MOST_POINTS = 16, 28, 12, 500


def read_exhibit(stored: Mapping[str, Any]) -> Exhibit:
    return Exhibit(
        **{field.name: stored[field.name] for field in dataclasses.fields(Exhibit) if field.name in stored}
    )


def exhibit_figures(
    exhibits: Sequence[Exhibit], places: Places, name: str = "", lead: str = ""
) -> list[Figure]:
    """`places` maps channel names to positions. A scalp exhibit without positions is drawn as bars.

    Without a `name`, each figure is named after its first exhibit. `lead` opens each caption.
    """
    drawable = [_drawable(exhibit, places) for exhibit in exhibits if np.size(exhibit.values)]
    figures: list[Figure] = []
    for _, alike in itertools.groupby(drawable, _likeness):
        group = list(alike)
        first, left_out = group[0], ""
        if first.kind == "scalp":
            drawn = _scalp(first, places)
            left_out = f"The first {MOST_MAPS} of {len(first.rows)} maps." * (len(first.rows) > MOST_MAPS)
        else:
            drawn = _panels(group[:MOST_PANELS])
            left_out = f"The first {MOST_PANELS} of {len(group)} panels." * (len(group) > MOST_PANELS)
        title = f"{first.title.rstrip('.')}." if len(group) == 1 else ""
        words = dict.fromkeys([lead, title, *(exhibit.caption for exhibit in group[:MOST_PANELS]), left_out])
        figures.append(
            Figure(
                name or first.title.casefold(),
                drawn,
                " ".join(filter(None, words)) or f"{', '.join(one.title for one in group)}.",
            )
        )
    return figures


def _drawable(exhibit: Exhibit, places: Places) -> Exhibit:
    if exhibit.kind == "scalp" and not placed_channels([places.get(str(name)) for name in exhibit.columns]):
        label = exhibit.value_label or exhibit.y_label
        if len(exhibit.rows) <= 4:
            return dataclasses.replace(exhibit, kind="bars", y_label=label)
        return dataclasses.replace(exhibit, kind="image", y_label="", value_label=label)
    return exhibit


def _likeness(exhibit: Exhibit) -> object:
    if exhibit.kind in ("scalp", "bars"):
        return id(exhibit)
    if exhibit.kind == "points":  # each panel has an x axis of its own
        return exhibit.y_label, np.shape(exhibit.values)
    return exhibit.kind, list(exhibit.rows), list(exhibit.columns), exhibit.x_label, exhibit.y_label


def _scalp(exhibit: Exhibit, places: Places) -> matplotlib.figure.Figure:
    names = [str(name) for name in exhibit.columns]
    return scalp_maps(
        exhibit.values[:MOST_MAPS],
        [places.get(name) for name in names],
        [_name(row) for row in exhibit.rows[:MOST_MAPS]],
        label=exhibit.value_label or exhibit.y_label,
        # Maps that cannot be averaged over folds have no common unit either.
        shared_scale=exhibit.average,
        names=names,
    )


@styled()
def _panels(group: Sequence[Exhibit]) -> matplotlib.figure.Figure:
    first = group[0]
    n_rows = -(-len(group) // 4)
    columns = -(-len(group) // n_rows)
    named = first.kind == "image" and _named(first.rows)
    height_in = max(0.145 * len(first.rows), 1.7) if named else 2.3 if columns < 3 else 1.8
    figure = matplotlib.figure.Figure(figsize=(7.4 if columns > 1 else 6.0, n_rows * (height_in + 0.3) - 0.3))
    gap_in = 0.6 if first.kind == "points" else 0.32
    edges = {"left": 0, "right": 1, "bottom": 0, "top": 1, "wspace": 0.08, "hspace": gap_in / height_in}
    grid = figure.add_gridspec(n_rows, columns, **edges)
    everything = np.array([exhibit.values for exhibit in group], float)
    finite = everything[np.isfinite(everything)] if np.isfinite(everything).any() else np.zeros(1)
    for index, (exhibit, values) in enumerate(zip(group, everything, strict=True)):
        axes = figure.add_subplot(grid[divmod(index, columns)])
        draw = {"image": _image, "lines": _lines, "points": _points, "bars": _bars}[exhibit.kind]
        draw(axes, exhibit, values, finite)
        if len(group) > 1:
            axes.set_title(literal(exhibit.title, 120 // columns), y=1, pad=4)
        axes.set(xlabel=literal(first.x_label, 70), ylabel=literal(first.y_label, 50))
        if index % columns:
            axes.set(yticks=[], ylabel="")
        if index + columns < len(group) and first.kind != "points":
            axes.set(xticks=[], xlabel="")
        if index == columns - 1:
            _key(figure, axes, columns, first.value_label)
    return figure


def _key(figure: matplotlib.figure.Figure, axes: Axes, columns: int, label: str) -> None:
    handles: list[Any] = [*axes.lines, *axes.containers]
    if axes.images:
        box = (1 + 0.02 * columns, 0, 0.016 * columns, 1)
        bar = figure.colorbar(axes.images[0], cax=axes.inset_axes(box), label=literal(label or "value"))
        bar.ax.spines[:].set_visible(False)
    elif len(handles) > 1:
        # Passed by hand, because matplotlib would skip a label that starts with an underscore.
        labels = [handle.get_label() for handle in handles]
        axes.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1))


def _image(axes: Axes, exhibit: Exhibit, values: np.ndarray, everything: np.ndarray) -> None:
    tested = exhibit.passing is not None  # then one cell may be the finding, and is no outlier
    low, high = np.percentile(everything, [0.5, 99.5] if everything.size > 400 and not tested else [0, 100])
    signed = tested or (low < 0 < high and max(-low, high) < 10 * min(-low, high))
    scale = Normalize(-max(-low, high), max(-low, high)) if signed else Normalize(low, high)
    upwards = not _named(exhibit.rows) and exhibit.rows[0] <= exhibit.rows[-1]  # type: ignore[operator]
    axes.imshow(
        values,
        "RdBu_r" if signed else "viridis",
        scale,
        aspect="auto",
        origin="lower" if upwards else "upper",
        interpolation="none",
    )
    for passes, own in itertools.groupby(enumerate(exhibit.passing or ()), lambda column: column[1]):
        if not passes:
            first, *_, last = [index + side for index, _ in own for side in (-0.5, 0.5)]
            axes.axvspan(first, last, color="#d9dee4", alpha=0.65, linewidth=0)
    _index_ticks(axes, "x", exhibit.columns)
    _index_ticks(axes, "y", exhibit.rows)


def _lines(axes: Axes, exhibit: Exhibit, values: np.ndarray, everything: np.ndarray) -> None:
    x = np.arange(values.shape[1]) if _named(exhibit.columns) else np.asarray(exhibit.columns, float)
    step = -(-len(x) // MOST_POINTS)
    if len(values) > 8 or (len(values) > 1 and len(x) > 100):  # signals: one above the other
        shown = np.unique(np.linspace(0, len(values) - 1, MOST_TRACES).round().astype(int))
        gap = float(f"{6 * everything.std():.1g}") or 1.0
        traces = values[shown] / gap - np.arange(len(shown))[:, None]
        lines = [np.column_stack([x, trace])[::step] for trace in traces]
        axes.add_collection(LineCollection(lines, colors=INK, linewidths=0.5))
        axes.set_yticks(
            -np.arange(len(shown)), [literal(_name(exhibit.rows[row]), 16) for row in shown], size=8
        )
        axes.set(xlim=(x[0], x[-1]) if len(x) > 1 else None, ylim=(-len(shown), 1))
        if axes.get_subplotspec().is_last_col():  # type: ignore[union-attr]
            beside: dict[str, Any] = {"transform": axes.get_yaxis_transform(), "clip_on": False, "color": INK}
            axes.vlines(1.03, -0.5, 0.5, linewidth=1.2, **beside)
            axes.text(1.05, 0, f"{gap:g}", va="center", size=8, **beside)
    else:
        for index, (name, row) in enumerate(zip(exhibit.rows, values, strict=True)):
            style: dict[str, Any] = {
                "color": colour(index),
                "linewidth": 1.4,
                "marker": "o" * (len(x) <= 20),
                "markersize": 4,
            }
            axes.plot(x[::step], row[::step], label=literal(_name(name)), **style)
        axes.update_datalim([(x[0], everything.min()), (x[0], everything.max())])
        axes.grid(axis="y")
    if _named(exhibit.columns):
        _index_ticks(axes, "x", exhibit.columns)
    else:
        axes.xaxis.set_major_locator(
            MaxNLocator("auto", steps=[1, 2, 5, 10], integer=bool((x % 1 == 0).all()))
        )


def _points(axes: Axes, exhibit: Exhibit, values: np.ndarray, everything: np.ndarray) -> None:
    if _named(exhibit.columns):
        names = sorted(dict.fromkeys(map(str, exhibit.columns)), key=lambda name: (len(name), name))
        x = [names.index(str(one)) for one in exhibit.columns] + np.linspace(-0.2, 0.2, len(exhibit.columns))
        _index_ticks(axes, "x", names)
    elif np.nanmax(x := np.asarray(exhibit.columns, float)) > 30 * np.nanmin(x) > 0:
        axes.set_xscale("log")
    for index, (name, row) in enumerate(zip(exhibit.rows, values, strict=True)):
        axes.plot(
            x, row, "o", color=colour(index), markersize=3.5 + index, alpha=0.7, label=literal(_name(name))
        )
    axes.update_datalim([(1, everything.min()), (1, everything.max())], updatex=False)
    axes.grid(axis="y")


def _bars(axes: Axes, exhibit: Exhibit, values: np.ndarray, everything: np.ndarray) -> None:
    width = 0.8 / len(values)
    for index, (name, row) in enumerate(zip(exhibit.rows, values, strict=True)):
        x = np.arange(len(row)) - 0.4 + (index + 0.5) * width
        axes.bar(x, row, width, color=colour(index), label=literal(_name(name)))
    _index_ticks(axes, "x", [_name(name) for name in exhibit.columns])
    axes.grid(axis="y")


def _index_ticks(axes: Axes, side: str, positions: Sequence[Any]) -> None:
    """Label an axis that counts cells: with names, or with round numbers at the places where they fall."""
    axis = axes.xaxis if side == "x" else axes.yaxis
    room_in = (axes.bbox.width if side == "x" else axes.bbox.height) / axes.figure.dpi
    if _named(positions) or len(positions) <= 4 or np.ptp(np.sign(np.diff(positions))):
        step = 1 if _named(positions) else -(-len(positions) // max(int(room_in / 0.14), 1))
        shown = range(0, len(positions), step)
        labels = [literal(_name(positions[index]), 24) for index in shown]
        slanted = side == "x" and max(map(len, labels)) * 0.075 > room_in / len(labels)
        turn: dict[str, Any] = (
            {"rotation": 50, "ha": "right", "va": "center", "rotation_mode": "anchor"} if slanted else {}
        )
        axis.set_ticks(shown, labels, size=min(8.5, 66 * room_in / len(labels)), **turn)
        return
    order = np.argsort(positions)
    values = np.asarray(positions, float)[order]
    steps = np.diff(values)
    if values[0] > 0 and steps[-1] > 2 * steps[0]:  # spaced like a logarithm, as wavelets are
        ticks = np.outer(
            10.0 ** np.arange(-2, 5), [1, 2, 5] if values[-1] > 15 * values[0] else [1, 2, 3, 5]
        ).ravel()
    else:
        ticks = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(values[0], values[-1]))
    ticks = ticks[(ticks >= values[0] - steps[0] / 2) & (ticks <= values[-1] + steps[-1] / 2)]
    axis.set_ticks(np.interp(ticks, values, order), [f"{tick:zg}" for tick in ticks.round(9)])


def _named(positions: Sequence[Any]) -> bool:
    return any(isinstance(position, str) for position in positions)


def _name(position: Any) -> str:
    return position if isinstance(position, str) else f"{position:.4g}"

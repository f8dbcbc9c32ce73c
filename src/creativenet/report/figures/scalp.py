"""Values at electrodes, drawn on a head seen from above with the nose up."""

from collections.abc import Sequence

import contourpy
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from numpy.typing import ArrayLike
from scipy.interpolate import RBFInterpolator

from creativenet.recordings.head_model import centred
from creativenet.report.figures.style import INK, literal, new_axes, styled

_GRID = np.linspace(-1.02, 1.02, 48)
_PITCH_X, _PITCH_Y = 2.5, 2.85  # between the centres of two heads, in head radii

Positions = Sequence[Sequence[float] | None] | np.ndarray


@styled()
def scalp_maps(
    values: ArrayLike,
    positions: Positions,
    titles: Sequence[str],
    *,
    label: str = "",
    columns: int | None = None,
    shared_scale: bool = True,
    names: Sequence[str] | None = None,
) -> Figure:
    """One head for each row of `values`, (maps, channels).

    `positions` are in metres in MNE's head frame; channels without one, and NaN values, are left out.
    Signed values are drawn blue to red, others white to red. With `shared_scale`, a colour bar carries
    `label`; without, each map is scaled to its own peak. `names` are written at the electrodes.
    """
    placed = placed_channels(positions)
    maps = np.atleast_2d(np.asarray(values, float))[:, placed]
    points = project(np.array([positions[index] for index in placed], float).reshape(-1, 3))
    peaks = np.abs(np.nan_to_num(maps)).max(axis=1, keepdims=True, initial=0)
    if not shared_scale:
        maps, label = maps / np.where(peaks > 0, peaks, 1), label or "Share of peak"
    peak, signed = float(peaks.max() if shared_scale else 1) or 1.0, bool((maps < 0).any())
    scale = ScalarMappable(Normalize(-peak * signed, peak), "RdBu_r" if signed else "Reds")

    # Names need room: the more there are, the larger each head, and the fewer in a row.
    most, radius_in = (
        (7, 0.8) if names is None or len(placed) <= 8 else (4, 0.8) if len(placed) <= 32 else (3, 1.2)
    )
    columns = min(columns or int(np.ceil(len(maps) / np.ceil(len(maps) / most))), len(maps))
    n_rows = -(-len(maps) // columns)
    inches = min(7.6 / (columns * _PITCH_X), radius_in)
    figure, axes = new_axes(columns * _PITCH_X * inches, n_rows * _PITCH_Y * inches)
    centres = np.array([(n % columns * _PITCH_X, -(n // columns) * _PITCH_Y) for n in range(len(maps))])
    size, smooth = min(6.0, 44 * inches / max(len(placed), 1) ** 0.5), _cover_head(points)
    lift = 0.03 if smooth else 0.09  # above the electrode, or above its coloured dot
    for centre, row, title in zip(centres, maps, titles, strict=True):
        _draw_field(axes, centre, points, row, scale)
        text = literal(title, round(40 * inches))
        axes.text(centre[0], centre[1] + 1.25, text, ha="center", va="bottom", size=9)
        for index, (x, y) in zip(placed, points + centre, strict=True) if names is not None else ():
            name = axes.text(x, y + lift, literal((names or [])[index]), ha="center", va="bottom", size=size)
            if smooth and abs(row[placed.index(index)]) > 0.65 * peak:
                name.set_color("white")
    outlines = [line + centre for centre in centres for line in _head()]
    axes.add_collection(LineCollection(outlines, colors=INK, linewidths=0.9))
    dots = (centres[:, None] + points).reshape(-1, 2)
    axes.plot(*dots.T, "o", color=INK, markersize=1.9 if len(points) < 40 else 1.1, markeredgewidth=0)
    axes.set(xlim=(-1.25, columns * _PITCH_X - 1.25), ylim=(1.7 - n_rows * _PITCH_Y, 1.7))
    axes.set_axis_off()
    box = (columns * _PITCH_X - 1.05, -0.9, 0.09 / inches, 1.8)
    bar = figure.colorbar(scale, cax=axes.inset_axes(box, transform=axes.transData))
    bar.set_label(literal(label or "value"), size=8)
    bar.ax.tick_params(labelsize=8)
    bar.ax.spines[:].set_visible(False)
    return figure


def placed_channels(positions: Positions) -> list[int]:
    """The indices of the channels whose position is known."""
    return [
        index
        for index, position in enumerate(positions)
        if position is not None and np.isfinite(np.asarray(position, float)).all()
    ]


def project(positions_m: np.ndarray) -> np.ndarray:
    """(channels, 3) to (channels, 2) inside the unit circle; the radius is the angle from the vertex."""
    x, y, z = centred(positions_m).T
    angle, azimuth = np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)
    radius = angle / (1.07 * angle.max(initial=np.pi / 2))
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth)])


def _cover_head(points: np.ndarray) -> bool:
    """With too few electrodes, or all in a line or on one side, a smooth field would be made up."""
    if len(points) < 5 or np.linalg.norm(middle := points.mean(axis=0)) > 0.5:
        return False
    return bool(np.linalg.svd(points - middle)[1][1] >= 0.15)


def _draw_field(
    axes: Axes, centre: np.ndarray, points: np.ndarray, values: np.ndarray, scale: ScalarMappable
) -> None:
    points, values = points[np.isfinite(values)], values[np.isfinite(values)]
    if not _cover_head(points):
        x, y = (points + centre).T
        axes.scatter(x, y, s=90, c=scale.to_rgba(values), edgecolors=INK, linewidths=0.4)
        return
    grid = np.stack(np.meshgrid(_GRID, _GRID), axis=-1)
    # A ring outside the head repeats the nearest electrodes, or the spline would run wild at the rim.
    turn = np.linspace(0, 2 * np.pi, 16, endpoint=False)
    ring = 1.2 * np.column_stack([np.cos(turn), np.sin(turn)])
    nearest = np.linalg.norm(ring[:, None] - points, axis=-1).argsort(axis=1)[:, :3]
    spline = RBFInterpolator(np.r_[points, ring], np.r_[values, values[nearest].mean(axis=1)], smoothing=1e-6)
    field = spline(grid.reshape(-1, 2)).reshape(grid.shape[:2]).clip(values.min(), values.max())
    (left, right), (bottom, top) = centre[:, None] + _GRID[[0, -1]]
    image = axes.imshow(
        field,
        scale.cmap,
        Normalize(*scale.get_clim()),
        origin="lower",
        extent=(left, right, bottom, top),
        interpolation="bilinear",
    )
    image.set_clip_path(Circle(tuple(centre), 1, transform=axes.transData))
    inside = np.ma.masked_where(np.linalg.norm(grid, axis=-1) > 1, field)
    contours = contourpy.contour_generator(_GRID, _GRID, inside)
    levels = np.linspace(*scale.get_clim(), 8)[1:-1]
    lines = [np.asarray(line) + centre for level in levels for line in contours.lines(level)]
    axes.add_collection(LineCollection(lines, colors=INK, linewidths=0.35, alpha=0.4))


def _head() -> list[np.ndarray]:
    turn = np.linspace(0, 2 * np.pi, 73)
    half = np.linspace(-np.pi / 2, np.pi / 2, 13)
    ear = np.column_stack([0.98 + 0.11 * np.cos(half), 0.19 * np.sin(half)])
    nose = np.array([(-0.15, 0.99), (0, 1.16), (0.15, 0.99)])
    return [np.column_stack([np.cos(turn), np.sin(turn)]), nose, ear, ear * [-1, 1]]

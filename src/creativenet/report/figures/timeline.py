"""Which stretches of the recordings each fold trained and tested on."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from creativenet.report.figures.style import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    RED,
    legend_above,
    literal,
    new_axes,
    styled,
)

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

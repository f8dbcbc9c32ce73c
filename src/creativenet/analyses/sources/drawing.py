"""Maps on the inflated cortex, drawn by Matplotlib alone, with no display and no OpenGL."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import TriMesh
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.tri import Triangulation

from creativenet.analyses.sources.cortex import Hemisphere, hemispheres
from creativenet.report.figures.style import new_figure, styled

# Title, hemispheres, and the MNI directions that point right on the page, up, and at the viewer.
_VIEWS = (
    ("left", (0,), ((0, -1, 0), (0, 0, 1), (-1, 0, 0))),
    ("left, medial", (0,), ((0, 1, 0), (0, 0, 1), (1, 0, 0))),
    ("top, left is left", (0, 1), ((1, 0, 0), (0, 1, 0), (0, 0, 1))),
    ("right, medial", (1,), ((0, -1, 0), (0, 0, 1), (-1, 0, 0))),
    ("right", (1,), ((0, 1, 0), (0, 0, 1), (1, 0, 0))),
)
_COLOURS = colormaps["RdBu_r"]


@styled()
def cortex_maps(sources_mm: np.ndarray, values: np.ndarray, titles: Sequence[str], label: str) -> Figure:
    """One row of five views for each row of (maps, sources), on one scale. Zero stays grey."""
    limit = float(np.abs(values).max()) or 1.0
    painted = [half.paint(sources_mm, values / limit) for half in hemispheres()]
    figure = new_figure(9.0, 0.85 + 1.3 * len(titles))
    grid = figure.subplots(len(titles), len(_VIEWS), squeeze=False, width_ratios=[1, 1, 0.8, 1, 1])
    for row, (title, cells) in enumerate(zip(titles, grid, strict=True)):
        for axes, (view, sides, frame) in zip(cells, _VIEWS, strict=True):
            for side in sides:
                _draw(axes, hemispheres()[side], painted[side][row], np.array(frame))
            axes.set(aspect="equal", title=view if row == 0 else "")
            axes.margins(0.01)
            axes.set_axis_off()
        cells[0].text(
            -0.05, 0.5, title, transform=cells[0].transAxes, ha="right", va="center", parse_math=False
        )
    scale = ScalarMappable(Normalize(-limit, limit), _COLOURS)
    bar = figure.colorbar(scale, ax=grid, location="bottom", shrink=0.4, aspect=30, pad=0.02)
    bar.set_label(label, parse_math=False)
    return figure


def _draw(axes: Axes, half: Hemisphere, values: np.ndarray, frame: np.ndarray) -> None:
    """The painter's algorithm: the triangles that face the viewer, from the farthest to the nearest."""
    points = half.inflated_mm.copy()
    points[:, 0] -= points[:, 0].max() + 1 if half.side == "left" else points[:, 0].min() - 1
    points = points @ frame.T
    corners = points[half.faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    facing = normals[:, 2] / np.linalg.norm(normals, axis=1)
    light = np.bincount(half.faces.ravel(), np.repeat(facing, 3)) / np.bincount(half.faces.ravel())
    grey = np.where(half.in_sulcus, 0.8, 0.92)[:, None]
    colours = np.where(values[:, None] == 0, grey, _COLOURS((values + 1) / 2)[:, :3] * (0.08 + grey))
    order = np.argsort(corners[..., 2].mean(axis=1))
    mesh = TriMesh(
        Triangulation(points[:, 0], points[:, 1], half.faces[order[facing[order] > 0]]), rasterized=True
    )
    mesh.set(facecolor=np.clip(colours * (0.65 + 0.35 * light[:, None]), 0, 1))
    axes.add_collection(mesh, autolim=False)
    axes.update_datalim(points[:, :2])
    axes.autoscale_view()

"""The look of every figure. Nothing here touches pyplot or the user's settings."""

import io
import re
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, GREY, FAINT = "#1f2933", "#7b8794", "#e4e7eb"
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#c8331f"
# After Okabe and Ito: distinct under the common kinds of colour blindness.
_COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#56b4e9", "#d55e00", "#4d4d4d", "#b8a900")

_SETTINGS: Any = {
    "font.family": "sans-serif",
    "font.sans-serif": ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"],
    "font.size": 9.5,
    "text.usetex": False,
    "text.color": INK,
    "axes.titlesize": 9.5,
    "axes.labelcolor": INK,
    "axes.edgecolor": GREY,
    "axes.linewidth": 0.7,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": FAINT,
    "grid.linewidth": 0.7,
    "xtick.color": GREY,
    "ytick.color": GREY,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "legend.frameon": False,
    "legend.fontsize": 9,
    # Text stays text: it can be edited, and the viewer's fonts draw scripts that matplotlib's lack.
    "svg.fonttype": "none",
    "svg.image_inline": True,
    "svg.hashsalt": "creativenet",
}


@contextmanager
def styled() -> Iterator[None]:
    """Figures that are built inside take the reports' look. Also a decorator: `@styled()`."""
    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def new_figure(width_in: float, height_in: float) -> Figure:
    """An empty figure that arranges its own axes."""
    return Figure(figsize=(width_in, height_in), layout="constrained")


def new_axes(width_in: float, height_in: float) -> tuple[Figure, Axes]:
    """Axes of exactly this size; the saved figure grows to hold their labels. Faster than `new_figure`."""
    figure = Figure(figsize=(width_in, height_in))
    return figure, figure.add_axes((0, 0, 1, 1))


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def literal(text: object, longest: int = 40) -> str:
    """A user's text, ready to be drawn as it is: no mathematics, no control characters, not too long."""
    clean = "".join(" " if unicodedata.category(letter) in ("Cc", "Cs") else letter for letter in str(text))
    if len(clean) > longest:
        clean = f"{clean[: longest // 2]}…{clean[1 - longest // 2 :]}"
    return clean.replace("$", r"\$")


def legend_above(axes: Axes, handles: list[Any], labels: list[str], columns: int = 5) -> None:
    axes.legend(
        handles,
        labels,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=columns,
        borderpad=0,
        columnspacing=1.4,
    )


@styled()
def to_svg(figure: Figure) -> str:
    text = io.StringIO()
    # Measuring the figure directly saves the trial drawing of "tight", which only a layout engine needs.
    box = "tight" if figure.get_layout_engine() else figure.get_tightbbox().padded(0.08)
    figure.savefig(text, format="svg", bbox_inches=box, dpi=130, metadata={"Date": None})
    # Thousandths of a point are invisible, and take up a third of a dense figure.
    return re.sub(r' d="[^"]*"', lambda path: re.sub(r"(\.\d\d)\d+", r"\1", path[0]), text.getvalue())

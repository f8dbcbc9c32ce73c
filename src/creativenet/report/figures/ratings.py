"""The figure of predicted against true ratings."""

import numpy as np
from matplotlib.figure import Figure

from creativenet.report.figures.style import BLUE, INK, ORANGE, legend_above, literal, new_axes, styled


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

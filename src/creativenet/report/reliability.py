"""The report's section on whether a run's probabilities mean what they say."""

from collections.abc import Sequence

import matplotlib.figure
import numpy as np
import pandas as pd

from creativenet.evaluation.metrics import codes
from creativenet.evaluation.run import Run
from creativenet.report.figures import style
from creativenet.report.page import Figure, Section

SURE = 0.9
_BINS = 10


def reliability_section(run: Run) -> Section:
    classes = run.metrics["classes"]
    if not {f"p_{name}" for name in classes} <= set(run.predictions.columns):
        return Section("Reliability", [])
    bins = reliability(run.predictions, classes)
    sure = bins[bins.index >= round(SURE * _BINS)]
    text = (
        f"The predicted class has a mean probability of {bins['share'] @ bins['probability']:.2f}, and is "
        f"right in {bins['share'] @ bins['right']:.0%} of the test windows. "
    )
    text += (
        f"{sure['share'].sum():.0%} of them reach {SURE:g}, and "
        f"{np.average(sure['right'], weights=sure['share']):.0%} of those are right."
        if len(sure)
        else f"None reaches {SURE:g}."
    )
    caption = (
        "How often the predicted class is right, by its probability, with the classes weighted equally. On "
        "the diagonal a probability means what it says. A point's area is its share of the windows."
    )
    return Section("Reliability", [text, Figure("reliability", _chart(bins, len(classes)), caption)])


def reliability(predictions: pd.DataFrame, classes: Sequence[str]) -> pd.DataFrame:
    """By tenths of the highest probability: its mean, how often it is right, and the share of windows."""
    labels = codes(predictions["label"], classes)
    weights = 1 / np.bincount(labels)[labels]
    highest = predictions[[f"p_{name}" for name in classes]].to_numpy(float).max(1)
    right = (predictions["label"] == predictions["predicted"]).to_numpy()
    sums = pd.DataFrame({"probability": weights * highest, "right": weights * right, "share": weights})
    sums = sums.groupby((highest * _BINS).astype(int).clip(max=_BINS - 1)).sum()
    return sums.div(sums["share"], axis=0).assign(share=sums["share"] / weights.sum())


@style.styled()
def _chart(bins: pd.DataFrame, n_classes: int) -> matplotlib.figure.Figure:
    figure, axes = style.new_axes(3.2, 2.6)
    axes.plot([0, 1], [0, 1], color=style.GREY, lw=0.8, ls="--")
    axes.scatter(bins["probability"], bins["right"], 4 + 400 * bins["share"], color=style.BLUE, clip_on=False)
    axes.set(xlim=(1 / n_classes - 0.05, 1), ylim=(0, 1))
    axes.set(xlabel="probability of the predicted class", ylabel="share that is right")
    return figure

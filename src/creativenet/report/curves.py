"""The parts of a run's report that are made from time_curve.json and learning_curve.json."""

from collections.abc import Mapping
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from creativenet.evaluation.metrics import ALL_TITLES
from creativenet.evaluation.run import Run, read_addition
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.evaluation.verdict import counted, number, p_equals, p_value, span
from creativenet.report.figures.style import BLUE, FAINT, GREY, ORANGE, legend_above, new_axes, styled
from creativenet.report.page import Figure, Item, Section, Table

Curve = Mapping[str, Any]


def curve_sections(run: Run) -> list[Section]:
    """A curve is left out if the run has been repeated since, with other predictions."""
    return [
        section(curve)
        for kind, section in (("time", _time_section), ("learning", _learning_section))
        if (curve := read_addition(run, f"{kind}_curve.json"))
    ]


def time_verdict(curve: Curve) -> str:
    peak, metric = int(np.argmax(curve["scores"])), curve["metric"]
    start = f"{ALL_TITLES[metric]} peaks at {curve['scores'][peak]:.3f}, at {_ms(curve['times_s'][peak])} ms."
    if curve["reason"]:
        return f"{start} No test was run. {curve['reason']}"
    found = [one for one in curve["clusters"] if one["p"] <= ALPHA]
    if not found:
        return f"{start} No cluster of times is significantly above chance."
    spans = "; ".join(
        f"{_ms(one['start_s'])} to {_ms(one['stop_s'])} ms ({p_equals(one['p'])})" for one in found
    )
    early = (
        " One begins before the event: a filter may have spread a later response, or the outcome was known."
    )
    above = f"It is above chance in {counted(len(found), 'cluster')}: {spans}."
    return f"{start} {above}{early * (found[0]['start_s'] < 0)}"


def learning_verdict(curve: Curve) -> str:
    *smaller, last = curve["points"]
    half, metric = min(smaller, key=lambda point: abs(point["size"] - last["size"] / 2)), curve["metric"]
    start = (
        f"From {half['size']:.3g} to {last['size']:.3g} training {curve['by']}, the score goes from "
        f"{number(half['score'], metric)} to {number(last['score'], metric)}."
    )
    if not (gain := half["gain_interval"]):
        return f"{start} An interval for that change would need several subjects."
    meaning = (
        "so more data are likely to help" if gain[0] > 0 else "so it does not show that more data would help"
    )
    return f"{start} The 95% interval of the change over subjects is {span(gain, metric)}, {meaning}."


def _time_section(curve: Curve) -> Section:
    caption = (
        f"A ridge model fitted at each time to {curve['features']}, on the run's folds and without "
        "alignment. Mean over folds, then over subjects. Filters spread a response in time, and a cluster "
        "shows that there is an effect, not the moment at which it begins."
    )
    items: list[Item] = [time_verdict(curve), Figure("time_curve", _time_chart(curve), caption)]
    if curve["clusters"]:
        rows = [
            {
                **{
                    title: _ms(one[key])
                    for title, key in (
                        ("From (ms)", "start_s"),
                        ("To (ms)", "stop_s"),
                        ("Peak (ms)", "peak_s"),
                    )
                },
                ALL_TITLES[curve["metric"]]: f"{one['peak']:.3f}",
                "p, corrected": p_value(one["p"]),
            }
            for one in curve["clusters"]
        ]
        about = f"Each cluster's mass, against the largest of each of {curve['permutations']} permutations."
        items.append(Table(pd.DataFrame(rows), about, "Every cluster"))
    return Section("Decoding over time", items)


def _learning_section(curve: Curve) -> Section:
    metric, by = curve["metric"], curve["by"]
    rows = [
        {
            f"Training {by}": f"{point['size']:.3g}",
            ALL_TITLES[metric]: number(point["score"], metric),
            "95% interval": span(point["interval"], metric),
        }
        for point in curve["points"]
    ]
    caption = (
        f"Every point is scored on the run's own test windows. Each but the last is the mean of "
        f"{counted(curve['repeats'], 'random subset')} of whole {by}."
    )
    skipped = [f"A fraction of {one['fraction']:g} is left out. {one['reason']}" for one in curve["skipped"]]
    figure = Figure("learning_curve", _learning_chart(curve), caption)
    return Section("Learning curve", [learning_verdict(curve), figure, Table(pd.DataFrame(rows)), *skipped])


@styled()
def _time_chart(curve: Curve) -> matplotlib.figure.Figure:
    times = 1000 * np.array(curve["times_s"])
    figure, axes = _chart(curve, times, curve["scores"], list(curve["subjects"].values()), "")
    if curve["thresholds"]:
        axes.plot(times, curve["thresholds"], ":", color=GREY, linewidth=1, label="Cluster threshold")
    reach = (times[1] - times[0]) / 2
    for index, one in enumerate(one for one in curve["clusters"] if one["p"] <= ALPHA):
        edges = 1000 * one["start_s"] - reach, 1000 * one["stop_s"] + reach
        axes.axvspan(*edges, color=ORANGE, alpha=0.2, linewidth=0, label=f"p ≤ {ALPHA}" * (index == 0))
    if times[0] < 0 < times[-1]:
        axes.axvline(0, color=GREY, linewidth=0.7)
    axes.set(xlabel="Time from the event (ms)", xlim=times[[0, -1]])
    legend_above(axes, *axes.get_legend_handles_labels())
    return figure


@styled()
def _learning_chart(curve: Curve) -> matplotlib.figure.Figure:
    points = pd.DataFrame(curve["points"])
    subjects = pd.DataFrame(list(points["subjects"]), dtype=float).T.to_numpy().tolist()
    figure, axes = _chart(curve, points["size"].to_numpy(), list(points["score"]), subjects, "o")
    axes.set(xlabel=f"Training {curve['by']} in a fold", xlim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    legend_above(axes, *axes.get_legend_handles_labels())
    return figure


def _chart(
    curve: Curve, x: np.ndarray, mean: list[float], subjects: list[list[float]], marker: str
) -> tuple[matplotlib.figure.Figure, Axes]:
    figure, axes = new_axes(6.4, 2.5)
    axes.plot(x, mean, color=BLUE, linewidth=1.8, marker=marker, markersize=4, label="Mean", zorder=3)
    for index, own in enumerate(subjects if len(subjects) > 1 else []):
        axes.plot(
            x, np.array(own, float), color=FAINT, linewidth=1, label="Subjects" * (index == 0), zorder=1
        )
    axes.axhline(curve["chance"], color=GREY, linestyle="--", linewidth=0.9, label="Chance")
    axes.set_ylabel(ALL_TITLES[curve["metric"]])
    return figure, axes


def _ms(seconds: float) -> str:
    return f"{1000 * seconds:z.0f}"

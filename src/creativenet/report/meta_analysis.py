"""The part of a comparison that combines several studies: its verdict, tables and figure.

Warns
-----
missing_studies
    A method was not run on every study. It is ranked last, and tested on the studies that it has.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from creativenet.caveats import Caveat
from creativenet.evaluation.metrics import ALL_TITLES, PERCENTAGES
from creativenet.evaluation.verdict import MISSING, number, p_equals, p_value
from creativenet.report import page
from creativenet.report.figures.style import FAINT, INK, colour, legend_above, literal, styled

Analysis = Mapping[str, Any]  # what `meta_analysis` returns


def verdict(analysis: Analysis, metric: str) -> str:
    """Which method is best over the studies, and from which others it differs."""
    best = analysis["methods"][0]
    text = (
        f"Over {len(best['studies'])} studies, '{best['name']}' has the best mean. "
        f"{ALL_TITLES[metric]}: {number(best['mean'], metric)}."
    )
    tested = [pair for pair in analysis["pairs"] if pair["first"] == best["name"] and pair["p"] is not None]
    if not tested:
        return f"{text} Its lead is not tested: that takes the same test windows of two subjects or more."
    if len(analysis["pairs"]) == 1:
        how = "significant" if tested[0]["significant"] else "not significant"
        return f"{text} Its difference from '{tested[0]['second']}' is {how} ({p_equals(tested[0]['p'])})."
    beaten = ", ".join(f"'{pair['second']}'" for pair in tested if pair["significant"])
    return f"{text} After Holm's correction it differs significantly from {beaten or 'no other method'}."


def caveats(analysis: Analysis) -> list[Caveat]:
    """Says where a method lacks a study. Runs that cannot be paired have a warning of their own."""
    studies = analysis["studies"]
    missing = [
        f"'{method['name']}' on {', '.join(name for name in studies if name not in method['studies'])}"
        for method in analysis["methods"]
        if len(method["studies"]) < len(studies)
    ]
    message = (
        f"Some methods were not run on every study ({'; '.join(missing[:3])}). Their means are over other "
        "studies, so they are ranked last; each pair is tested on the studies that it shares."
    )
    return [Caveat("missing_studies", message)] if missing else []


def spreadsheet(analysis: Analysis) -> pd.DataFrame:
    """Numbers: a row for each method on each study."""
    keys = ("mean", "sd", "chance", "clock", "verdict", "n_subjects", "n_runs")
    return pd.DataFrame(
        {"method": method["name"], "study": study, **{key: own[key] for key in keys}}
        | {"warnings": " ".join(own["warnings"])}
        for method in analysis["methods"]
        for study, own in method["studies"].items()
    )


def pairs_table(analysis: Analysis, metric: str) -> pd.DataFrame:
    """Text: a row for each two methods that share a study."""
    rows = [
        {
            "Methods": f"{pair['first']} − {pair['second']}",
            "Studies": str(len(pair["studies"])),
            "Difference": number(pair["difference"], metric),
            "Effect size": MISSING if pair["effect_size"] is None else f"{pair['effect_size']:z.2f}",
            "p": p_value(pair["p"]),
            "p, Holm": p_value(pair["p_holm"]),
            "Significant": {True: "yes", False: "no", None: MISSING}[pair["significant"]],
        }
        for pair in analysis["pairs"]
        if pair["studies"]
    ]
    return pd.DataFrame(rows)


def section(analysis: Analysis, metric: str) -> page.Section:
    """The figure, and the tests."""
    about_figure = (
        "Each method's mean over subjects, and its paired difference from the reference, with 95% intervals. "
        "Dashes mark chance."
    )
    about_pairs = (
        "The difference is the mean over studies. The effect size is the standardised mean difference. It "
        "and each study's t-test, corrected where folds share training data, are combined with weights of "
        "the square root of the number of subjects (Stouffer's method). The result holds for these studies; "
        "it does not test whether it would on another."
    )
    items: list[page.Item] = [page.Figure("studies", studies_chart(analysis, metric), about_figure)]
    if len(pairs := pairs_table(analysis, metric)):
        items.append(page.Table(pairs, about_pairs))
    return page.Section("Across studies", items)


@styled()
def studies_chart(analysis: Analysis, metric: str) -> Figure:
    """A forest plot: a band for each study and one for their mean, with a dot for each method."""
    studies, methods, reference = analysis["studies"], analysis["methods"], analysis["reference"]
    figure = Figure(figsize=(7.4, min((0.13 * len(methods) + 0.25) * (len(studies) + 1), 12)))
    edges = {"left": 0, "right": 1, "bottom": 0, "top": 1, "wspace": 0.08}
    scores, gains = figure.subplots(1, 2, sharey=True, gridspec_kw=edges)
    pairs = {(pair["first"], pair["second"]): pair for pair in analysis["pairs"]}
    handles = []
    for index, method in enumerate(methods):
        name, shade = method["name"], colour(index)
        rows = np.arange(len(studies) + 1) + 0.8 * ((index + 0.5) / len(methods) - 0.5)
        places = dict(zip(studies, rows, strict=False))
        for study, own in method["studies"].items():
            _dot(scores, own["mean"], own["interval"], places[study], shade)
        handles += scores.plot(method["mean"], rows[-1], "D", color=shade, markersize=5.5)
        sign = 1 if (name, reference) in pairs else -1
        if (pair := pairs.get((name, reference)[::sign])) and pair["studies"]:
            for study, effect in pair["studies"].items():
                interval = effect["interval"] and [sign * end for end in effect["interval"]]
                _dot(gains, sign * effect["difference"], interval, places[study], shade)
            gains.plot(sign * pair["difference"], rows[-1], "D", color=shade, markersize=5.5)
    chances = {study: own["chance"] for method in methods for study, own in method["studies"].items()}
    for row, study in enumerate(studies):
        if chances[study] is not None:
            scores.plot([chances[study]] * 2, [row - 0.5, row + 0.5], color=INK, dashes=(3, 2), linewidth=0.9)
    gains.axvline(0, color=INK, linewidth=0.9)
    for axes in (scores, gains):
        for row in range(len(studies), -1, -2):
            axes.axhspan(row - 0.5, row + 0.5, color=FAINT, alpha=0.5, linewidth=0, zorder=0)
        axes.spines["left"].set_visible(False)
        axes.tick_params(axis="y", length=0)
        if metric in PERCENTAGES:
            axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
    scores.set_yticks(range(len(studies) + 1), [*(literal(name, 30) for name in studies), "Mean of studies"])
    scores.set(ylim=(len(studies) + 0.5, -0.5), xlabel=ALL_TITLES[metric])
    if metric in PERCENTAGES:
        scores.set_xlim(max(scores.get_xlim()[0], 0), min(scores.get_xlim()[1], 1.01))
    gains.set_xlabel(f"Difference from {literal(reference, 30)}")
    legend_above(scores, handles, [literal(method["name"], 44) for method in methods], 3)
    return figure


def _dot(axes: Axes, value: float, interval: list[float] | None, row: float, shade: str) -> None:
    if interval:
        axes.plot(interval, [row, row], color=shade, linewidth=1.3, alpha=0.7)
    axes.plot(value, row, "o", color=shade, markersize=4.5)

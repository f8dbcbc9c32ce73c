"""The part of a run's report that is made from explain.json."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import matplotlib.figure
import numpy as np
import pandas as pd
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from creativenet.evaluation.run import Run, read_addition
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.evaluation.verdict import counted, p_value
from creativenet.exhibit import Exhibit
from creativenet.report.figures.exhibits import Places, exhibit_figures
from creativenet.report.figures.style import BLUE, GREY, INK, literal, new_figure, styled
from creativenet.report.page import Figure, Item, Section, Table

Explanation = Mapping[str, Any]
Part = Mapping[str, Any]

MOST_NAMED = 5  # of each kind, in a sentence
MOST_MAPPED = 3  # bands and times
ROWS_IN_A_COLUMN = 32
_PATTERNS = {  # the key in explain.json, its name and unit; then the same of its axis, and that axis' factor
    "bands": ("power", "power", "dB", "frequencies_hz", "frequency (Hz)", 1),
    "times": ("waveform", "voltage", "µV", "times_s", "time (ms)", 1000),
}
_BARS: dict[bool, dict[str, Any]] = {True: {"color": BLUE}, False: {"facecolor": "white", "edgecolor": GREY}}


def explanation_verdict(found: Explanation) -> str:
    """What explain.json shows, in a few sentences."""
    if not found["explained"]:
        return "The score is not clearly above chance, so there is nothing to explain."
    if reason := found["test"]["reason"]:
        return f"No part could be tested, so none passes. {reason}"
    shares = {(part["kind"], part["part"]): part["share"] for part in found["parts"]}
    sentences = [
        f"{kind.capitalize()} that carry the score: "
        + ", ".join(f"{name} ({shares[kind, name]:.0%})" for name in names[:MOST_NAMED])
        + f" and {len(names) - MOST_NAMED} more" * (len(names) > MOST_NAMED)
        + "."
        for kind, names in found["significant"].items()
        if names
    ]
    if not sentences:
        return "No single part passes the test: the effect is spread too widely, or the trials are too few."
    clock = " Time alone predicts the labels too, so a part may mark a window's place in the session."
    return " ".join(sentences) + clock * found["test"]["clock_explains"]


def explanation_section(run: Run, places: Places) -> Section:
    found, title = read_addition(run, "explain.json"), "What carries the score"
    if not found:
        return Section(title, ["'creativenet explain RUN' adds the channels, bands and times that carry it."])
    if not found["explained"]:
        return Section(title, [explanation_verdict(found)])
    test, subjects = found["test"], list(found["parts"][0]["subjects"])
    method = (
        f"Each part of {counted(test['n_windows'], 'test window')} was put into another window, and given "
        "to the fold's model. Its share is how far the model's output then follows the part's label, over "
        "how far it does with the whole window. Shares need not sum to 100%."
    )
    if not test["reason"]:
        method += (
            f" Each was tested against the largest of all {len(found['parts'])} parts in "
            f"{counted(test['permutations'], 'permutation')} over {test['units']}."
        )
    items: list[Item] = [explanation_verdict(found), method]
    for kind, agreement in found["agreement"].items():
        if not (parts := [part for part in found["parts"] if part["kind"] == kind]):
            continue
        caption = f"The share of each of the {kind}."
        if agreement is not None:
            caption += f" A subject's values correlate with the others' mean by {agreement:z.2f}, on average."
        items.append(Figure(f"explain_share_by_{kind[:-1]}", _share_chart(parts), caption))
        if kind == "bands" and len(subjects) > 1:
            items += exhibit_figures([_by_subject(parts, subjects)], places, "explain_bands_by_subject")
    stored = found["directions"]
    names = [f"higher {name}" if run.metrics.get("regression") else name for name in stored["outputs"]]
    figures = _patterns(found, "bands", names)
    if found["significant"]["times"]:
        figures |= _patterns(found, "times", names)
    if "attribution" in stored:
        figures["attribution"] = _attribution(found, names)
    for name, panels in figures.items():
        items += exhibit_figures(panels, places, f"explain_{name}")
    rows = [
        {
            "Part": part["part"],
            "Share": f"{part['share']:z.1%}",
            "p, corrected": p_value(part["p"]),
            "Subjects above 0": f"{part['subjects_above_0']} of {len(subjects)}",
        }
        for part in found["parts"]
    ]
    return Section(
        title, [*items, Table(pd.DataFrame(rows), "explain.csv has each subject's.", "Every part")]
    )


@styled()
def _share_chart(parts: Sequence[Part]) -> matplotlib.figure.Figure:
    columns = np.array_split(np.arange(len(parts)), -(-len(parts) // ROWS_IN_A_COLUMN))
    figure = new_figure(5.6, 0.9 + 0.19 * len(columns[0]))
    several = len(parts[0]["subjects"]) > 1
    for axes, own in zip(
        figure.subplots(1, len(columns), sharex=True, squeeze=False)[0], columns, strict=True
    ):
        for row, part in enumerate(parts[index] for index in own):
            axes.barh(row, part["share"], 0.75, linewidth=0.7, **_BARS[part["significant"]])
            values = list(part["subjects"].values()) * several
            axes.plot(
                values, [row] * len(values), "o", color=INK, markersize=2.4, alpha=0.8, markeredgewidth=0
            )
        axes.set_yticks(range(len(own)), [literal(parts[index]["part"], 24) for index in own], size=8.5)
        axes.axvline(0, color=GREY, linewidth=0.7)
        axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
        axes.set(ylim=(len(columns[0]) - 0.4, -0.6), xlabel="Share of the model's evidence")
    keys = {f"p ≤ {ALPHA}, corrected": Patch(**_BARS[True]), "Does not pass": Patch(**_BARS[False])}
    dots = (
        {"Subjects": Line2D([], [], color=INK, marker="o", markersize=2.4, linestyle="")} if several else {}
    )
    figure.legend([*keys.values(), *dots.values()], [*keys, *dots], loc="outside upper center", ncols=3)
    return figure


def _by_subject(parts: Sequence[Part], subjects: Sequence[str]) -> Exhibit:
    return Exhibit(
        "image",
        "Each subject's bands",
        subjects,
        [part["part"] for part in parts],
        [[100 * part["subjects"][subject] for part in parts] for subject in subjects],
        "People may differ in a way that the mean hides. Grey bands do not pass the test.",
        value_label="share (%)",
        passing=[part["significant"] for part in parts],
    )


def _patterns(found: Explanation, kind: str, names: Sequence[str]) -> dict[str, list[Exhibit]]:
    """The panels of each figure over the `bands` or the `times`, by its name."""
    stored, (key, what, unit, axis, label, scale) = found["directions"], _PATTERNS[kind]
    values, steps, channels = np.array(stored[key]), scale * np.array(stored[axis]), stored["channels"]
    inside = {}
    for part in found["significant"][kind]:
        first, last = map(float, part[:-3].split(" to " if kind == "times" else "-"))
        inside[part] = (steps >= first) & (steps < last)
    passing = [any(own[step] for own in inside.values()) for step in range(len(steps))]
    caption = (
        f"Haufe's pattern: red is more {what}, and blue less, where the model's output is one standard "
        f"deviation higher. Mean over subjects. Grey {kind} do not pass, and single cells are not tested."
    )
    blank = Exhibit(
        "image", "", channels, steps.tolist(), [], caption, label, value_label=unit, passing=passing
    )
    figures = {
        f"{what}_pattern": [
            replace(blank, title=name, values=own) for name, own in zip(names, stored[key], strict=True)
        ]
    }
    for part, own in list(inside.items())[:MOST_MAPPED]:
        if own.any():
            title, maps = f"The pattern of {what} at {part}", values[..., own].mean(-1).tolist()
            figures[f"{what}_map_{part}"] = [Exhibit("scalp", title, names, channels, maps, value_label=unit)]
    return figures


def _attribution(found: Explanation, names: Sequence[str]) -> list[Exhibit]:
    stored, bands = found["directions"], [part for part in found["parts"] if part["kind"] == "bands"]
    caption = (
        "Integrated gradients, on the way from another window to each test window. Red is where the network "
        "found evidence for what the panel names, and blue against it. Grey bands do not pass."
    )
    columns, passing = ([part[key] for part in bands] for key in ("part", "significant"))
    blank = Exhibit("image", "", stored["channels"], columns, [], caption, value_label="change of the output")
    return [
        replace(blank, title=name, values=own, passing=passing)
        for name, own in zip(names, stored["attribution"], strict=True)
    ]

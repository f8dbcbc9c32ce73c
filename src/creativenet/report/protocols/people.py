"""What each subject's own model used, where every subject has one."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.figure
import numpy as np

from creativenet.evaluation.run import Run
from creativenet.exhibit import Exhibit
from creativenet.report.figures.exhibits import read_exhibit
from creativenet.report.figures.style import literal, new_figure, styled
from creativenet.report.page import Figure, Section

MOST_PEOPLE = 24

Personal = Mapping[str, Mapping[str, list[Exhibit]]]  # role -> subject -> one exhibit for each fold


def personal_exhibits(run: Run, folds: Sequence[Mapping[str, Any]]) -> Personal:
    """The exhibits that have a role. Empty if folds share training data: then no model is one person's."""
    found: dict[str, dict[str, list[Exhibit]]] = {}
    if (run.metrics.get("design") or {"shared_training": True})["shared_training"]:
        return found
    for fold in folds:
        exhibits = [read_exhibit(one) for one in fold.get("exhibits") or [] if one.get("role")]
        if len({one.role for one in exhibits}) == len(exhibits):  # else several members of a blend give them
            for exhibit in exhibits:
                found.setdefault(exhibit.role, {}).setdefault(fold["subjects"][0], []).append(exhibit)
    return found


def courses_section(personal: Personal) -> Section:
    """From each subject's first fold, since the best feature may differ between folds."""
    courses = personal.get("courses", {})
    shown = {subject: own[0] for subject, own in list(courses.items())[:MOST_PEOPLE]}
    if not shown:
        return Section("Time course of each class", [])
    caption = f"{next(iter(shown.values())).caption} From each subject's first fold."
    if len(courses) > len(shown):
        caption += f" These are the first {MOST_PEOPLE} subjects; fold.json holds all."
    return Section("Time course of each class", [Figure("courses", _chart(shown), caption)])


@styled()
def _chart(courses: Mapping[str, Exhibit]) -> matplotlib.figure.Figure:
    columns = min(len(courses), 2 if len(courses) == 4 else 3)
    rows = -(-len(courses) // columns)
    figure = new_figure(7.6 if columns > 1 else 5.0, 0.5 + 1.9 * rows)
    grid = figure.subplots(rows, columns, squeeze=False, sharey=True).ravel()
    for axes in grid[len(courses) :]:
        axes.set_visible(False)
    for axes, (subject, exhibit) in zip(grid, courses.items(), strict=False):
        shades = matplotlib.colormaps["viridis"](np.linspace(0, 0.92, len(exhibit.rows)))
        for values, shade in zip(exhibit.values, shades, strict=True):
            axes.plot(exhibit.columns, values, color=shade, linewidth=1.2)
        axes.set_title(f"{literal(subject, 24)}\n{literal(exhibit.y_label, 36)}", size=8.5)
    names = [literal(name, 16) for name in next(iter(courses.values())).rows]
    figure.legend(grid[0].lines, names, loc="outside right upper")
    figure.supxlabel("Time (s)", size=9.5)
    figure.supylabel("Band power, as the model gets it", size=9.5)
    return figure

"""What each subject's own model used, where every subject has one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from creativenet.evaluation.run import Run
from creativenet.exhibit import Exhibit
from creativenet.report.figures.exhibits import exhibit_figures, read_exhibit
from creativenet.report.page import Section

MOST_PEOPLE = 24
_PANELS = 6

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
    panels = [
        replace(first, title=f"{subject}: {first.y_label}", y_label="power")
        for subject, (first, *_) in list(courses.items())[:MOST_PEOPLE]
    ]
    lead = "Each subject's first fold."
    lead += f" These are the first {MOST_PEOPLE} subjects; fold.json holds all." * (
        len(courses) > MOST_PEOPLE
    )
    figures = []
    for at in range(0, len(panels), _PANELS):
        figures += exhibit_figures(panels[at : at + _PANELS], {}, f"courses{at // _PANELS + 1}", lead)
    return Section("Time course of each class", figures)

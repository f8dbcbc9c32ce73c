"""The part of a run's report that is made from audit.json."""

from collections.abc import Mapping
from typing import Any

from creativenet.evaluation.run import Run
from creativenet.evaluation.verdict import counted, p_equals
from creativenet.files import file_sha256
from creativenet.report.charts import Row, dot_chart, null_chart
from creativenet.report.page import Figure, Item, Ruling, Section
from creativenet.report.style import BLUE, GREY, INK

RUNG_TITLES = {
    "shuffled": "Shuffled windows",
    "chronological": "Chronological",
    "leave_one_recording_out": "Unseen recording",
    "loso": "Unseen subject",
}


def current_audit(run: Run) -> dict[str, Any] | None:
    """The run's audit, unless the run has been repeated since with other predictions."""
    audit = run.optional("audit.json")
    if audit and audit.get("predictions_sha256") == file_sha256(run.path / "predictions.csv"):
        return dict(audit)
    return None


def ruling(audit: Mapping[str, Any]) -> Ruling:
    if audit["trustworthy"] is None:
        return Ruling(audit["verdict"], audit["reasons"], "open")
    return Ruling(audit["verdict"], audit["reasons"], "good" if audit["trustworthy"] else "bad")


def audit_section(audit: Mapping[str, Any] | None) -> Section:
    if audit is None:
        return Section("Audit", [])
    own, placebo, permutation = audit["run"], audit["placebo"], audit["permutation"]
    rungs = {**audit["rungs"], own["split"]: own}
    rows = [
        _row(f"{RUNG_TITLES.get(name, name)} (this run)", rung, INK)
        if rung is own
        else _row(RUNG_TITLES[name], rung, BLUE)
        for name, rung in rungs.items()
    ]
    caption = (
        "The run's model, refitted under ever stricter splits. The clock knows only when each window was "
        "recorded. Bars are 95% intervals."
    )
    if placebo["balanced_accuracy"] is not None:
        own_chance = f" (chance {placebo['chance']:.0%})" * (placebo["chance"] != audit["chance"])
        rows.append(_row(f"Placebo labels{own_chance}", placebo, GREY))
        caption += (
            f" The placebo uses the run's own split on time slices of the class '{placebo['source']}', "
            "labelled as if they were different states."
        )
    chart = dot_chart(rows, audit["chance"], names=("Model", "Clock"))
    items: list[Item] = [Figure("audit_ladder", chart, caption)]
    skipped = {RUNG_TITLES[name]: reason for name, reason in audit["skipped"].items()}
    skipped |= {"Placebo": placebo["reason"], "Permutation test": permutation["reason"]}
    if permutation["p"] is not None:
        caption = (
            f"The model was refitted {counted(permutation['n'], 'time')}, with the labels permuted over "
            f"{permutation['units']} ({p_equals(permutation['p'])})."
        )
        items.append(
            Figure("audit_permutations", null_chart(permutation["null"], permutation["observed"]), caption)
        )
    items += [f"{name}: not run. {reason}" for name, reason in skipped.items() if reason]
    return Section("Audit", items)


def _row(name: str, result: Mapping[str, Any], colour: str) -> Row:
    points = list(result["subjects"].values())
    value, interval = result["balanced_accuracy"], result["interval"]
    return Row(name, value, interval, result["clock"], points * (len(points) > 1), colour, colour == INK)

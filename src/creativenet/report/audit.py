"""The part of a run's report that is made from audit.json."""

from collections.abc import Mapping
from typing import Any

from creativenet.evaluation.run import Run, read_addition
from creativenet.evaluation.verdict import counted, discount_note, p_equals
from creativenet.report.figures.charts import Row, dot_chart, null_chart
from creativenet.report.figures.style import BLUE, GREY, INK
from creativenet.report.page import Figure, Item, Ruling, Section

_PLACEBO = "Placebo labels"
RUNG_TITLES = {
    "shuffled": "Shuffled windows",
    "chronological": "Chronological",
    "leave_one_recording_out": "Unseen recording",
    "loso": "Unseen subject",
    "unseen_stimuli": "Unseen stimuli",
}
_FURTHER_TITLES = {
    "unseen_stimuli": "Unseen stimuli",
    "unseen_groups": "Unseen groups of people",
    "one_name": "Without look-alikes",
    "one_rank": "One rank per person",
    "out_of_reach": "Beyond the filter's reach",
    "without_eyes": "Without eyes",
    "without_muscles": "Without muscles",
    "without_crosstalk": "Without the trigger",
    "without_artefacts": "Without all of these",
    "onset": "First 30 ms alone",
    "eog": "EOG alone",
    "frontal_slow_waves": "Frontal slow waves alone",
    "slow_waves": "Slow waves alone",
    "emg": "EMG alone",
    "high_frequencies": "High frequencies alone",
}


def current_audit(run: Run) -> dict[str, Any] | None:
    """The run's audit, unless the run has been repeated since with other predictions."""
    return read_addition(run, "audit.json")


def ruling(audit: Mapping[str, Any]) -> Ruling:
    if audit["trustworthy"] is None:
        return Ruling(audit["verdict"], audit["reasons"], "open")
    return Ruling(audit["verdict"], audit["reasons"], "good" if audit["trustworthy"] else "bad")


def outcomes(audit: Mapping[str, Any]) -> dict[str, Any]:
    """The ladder's rungs, the run itself, the controls, the artefacts and the placebo, by their titles."""
    own = audit["run"]["split"]
    found = {
        RUNG_TITLES.get(name, name.replace("_", " ").capitalize()) + " (this run)" * (name == own): outcome
        for name, outcome in {**audit["rungs"], own: audit["run"]}.items()
    }
    for part in ("controls", "artefacts"):
        found |= {_FURTHER_TITLES[name]: outcome for name, outcome in audit.get(part, {}).items()}
    placebo = "Placebo: time as the rating" if metric_of(audit) == "pearson_r" else _PLACEBO
    return found | ({placebo: audit["placebo"]} if audit["placebo"][metric_of(audit)] is not None else {})


def metric_of(audit: Mapping[str, Any]) -> str:
    """The key under which each outcome holds its score."""
    return str(audit.get("metric", "balanced_accuracy"))


def audit_section(audit: Mapping[str, Any] | None) -> Section:
    if audit is None:
        return Section("Audit", [])
    placebo, permutation = audit["placebo"], audit["permutation"]
    rows = [_row(title, outcome, audit) for title, outcome in outcomes(audit).items()]
    caption = (
        "The run's model, refitted under ever stricter splits, with 95% intervals. The clock knows only when "
        "each window was recorded."
    )
    if placebo.get("pearson_r") is not None:
        caption += " The placebo uses the run's own split to predict each trial's place in the sequence."
    if placebo.get("balanced_accuracy") is not None:
        caption += (
            f" The placebo uses the run's own split on time slices of the class '{placebo['source']}', "
            "labelled as if they were different states."
        )
    if audit.get("artefacts"):
        caption += " Rows that end in 'alone' are a linear model on signs of eyes, muscles or the trigger."
    chart = dot_chart(rows, audit["chance"], metric=metric_of(audit), names=("Model", "Clock"))
    items: list[Item] = [Figure("audit_ladder", chart, caption)]
    skipped = {RUNG_TITLES[name]: reason for name, reason in audit["skipped"].items()}
    skipped |= {"Placebo": placebo["reason"], "Permutation test": permutation["reason"]}
    if permutation["p"] is not None:
        caption = (
            f"The model was refitted {counted(permutation['n'], 'time')}, with the labels permuted over "
            f"{permutation['units']} ({p_equals(permutation['p'])})."
        )
        tested = "partial_r" if metric_of(audit) == "pearson_r" else metric_of(audit)
        chart = null_chart(permutation["null"], permutation["observed"], tested, permutation["discount"])
        items.append(Figure("audit_permutations", chart, f"{caption} {discount_note(permutation)}".strip()))
    items += [f"{name}: not run. {reason}" for name, reason in skipped.items() if reason]
    return Section("Audit", items)


def audit_methods(audit: Mapping[str, Any] | None) -> list[str]:
    """Sentences on the permutation test, for the report's methods paragraph."""
    if not audit or (permutation := audit["permutation"])["p"] is None:
        return []
    repeated = "fit was" if metric_of(audit) == "pearson_r" else "split and the fit were"
    return [
        f"For a permutation test, labels were permuted over {permutation['units']}, and the {repeated} "
        f"repeated {counted(permutation['n'], 'time')}.",
        discount_note(permutation),
    ]


def _row(title: str, outcome: Mapping[str, Any], audit: Mapping[str, Any]) -> Row:
    aside = outcome is audit["placebo"] or any(outcome is one for one in audit.get("artefacts", {}).values())
    colour = GREY if aside else INK if outcome is audit["run"] else BLUE
    name = title + f" (chance {outcome['chance']:.0%})" * (outcome["chance"] != audit["chance"])
    points = list(outcome["subjects"].values()) * (len(outcome["subjects"]) > 1)
    value, interval = outcome[metric_of(audit)], outcome["interval"]
    return Row(name, value, interval, outcome["clock"], points, colour, colour == INK)

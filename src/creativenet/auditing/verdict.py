"""The audit of one run: every control in turn, and the verdict that follows from them."""

from collections.abc import Callable, Sequence
from typing import Any

from creativenet.auditing import (
    artefacts,
    copies,
    crosstalk,
    drift,
    eyes,
    file_order,
    filter_reach,
    groups,
    muscles,
    pretraining,
    same_person,
    set_up,
    stimuli,
    sweep,
)
from creativenet.auditing.case import Case
from creativenet.auditing.check import TITLES, Check
from creativenet.auditing.covariates import check_covariates
from creativenet.auditing.permutation import PermutationTest, check_chance
from creativenet.errors import UserError
from creativenet.evaluation.run import Run
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.files import plain

# For each check that is made before training, what the audit makes of it.
_CONTROLS: dict[str, Callable[[Check, Case], Check]] = {
    "near_duplicate": copies.control,
    "same_person": same_person.control,
    "stimulus_confound": stimuli.control,
    "recording_confound": set_up.control,
    "order_conflict": file_order.control,
    "filter_reach": filter_reach.control,
}
_VERDICTS = {
    True: "The score is significant, and holds against every cause that the audit checks.",
    False: "This score is not trustworthy.",
    None: "The audit cannot tell whether this score reflects the labels.",
}


def examine(case: Case, checks: Sequence[Check], permutation: PermutationTest, run: Run) -> dict[str, Any]:
    """The content of audit.json. `checks` are those that were made before `run` was trained."""
    drift.climb(case)
    placebo, about_placebo = drift.score_placebo(case)
    chance, task = check_chance(case, permutation), case.task
    found = [
        chance,
        drift.check_overlap(case),
        *controlled(case, checks, tested=chance.details.get("p", 0) <= ALPHA),
        drift.control(case, placebo, chance),
        artefacts.check_rejection(case.windows, run.caveats),
        pretraining.control(case, run.caveats),
        *([sweep.control(run, permutation)] if chance.status == "passed" else []),
    ]
    no_placebo = {task.metric: None, "chance": task.chance}
    audit = {
        **judge(found),
        "metric": task.metric,
        "ladder": {name: rung.headline for name, rung in case.rungs.items()},
        "chance": task.chance,
        "placebo": {**(placebo.stored() if placebo else no_placebo), **about_placebo},
        "permutation": permutation,
        "run": case.run.stored(),
        "skipped": case.skipped,
        "checks": found,
    }
    for part, outcomes in (("rungs", case.rungs), ("artefacts", case.alone), ("controls", case.controls)):
        audit[part] = {name: one.stored() for name, one in outcomes.items()}
    return dict(plain(audit))


def controlled(case: Case, checks: Sequence[Check], tested: bool = True) -> list[Check]:
    """`checks` after their controls, and those of groups, artefacts and covariates, which need a score."""
    settled = []
    for check in checks:
        try:
            settled.append(_CONTROLS[check.code](check, case))
        except UserError as error:
            unsettled = check if check.status == "found" else Check(check.code, "not_checked")
            settled.append(unsettled.adding(f"The audit cannot refit without that. {error}"))
    # A pulse has high frequencies too, so the trigger is named first.
    suspects = (module.artefact(case) for module in (crosstalk, eyes, muscles))
    return [
        *settled,
        groups.control(case),
        *artefacts.control(case, suspects, tested),
        check_covariates(case.windows, case.folds, case.predictions),
    ]


def judge(checks: Sequence[Check]) -> dict[str, Any]:
    """`trustworthy`, the `verdict` in words, and its `reasons`, the weightiest first.

    A flaw that explains the score gives False. True needs evidence against every flaw that could: one that
    was found and not explained, or that could not be checked, gives None.
    """
    standing = sorted((one for one in checks if one.status == "found"), key=lambda one: not one.decisive)
    unchecked = [one for one in checks if one.status == "not_checked"]
    cleared = [one for one in checks if one.status in ("passed", "explained")]
    trustworthy = False if any(one.decisive for one in standing) else None if standing or unchecked else True
    reasons = [
        *(f"{one.message} {one.advice}".strip() for one in standing),
        *(f"Not ruled out: {TITLES[one.code]}. {one.message} {one.advice}".strip() for one in unchecked),
        *(one.message for one in cleared if one.message),
    ]
    if cleared:
        reasons.append(f"No sign that the score rests on: {'; '.join(TITLES[one.code] for one in cleared)}.")
    return {"trustworthy": trustworthy, "verdict": _VERDICTS[trustworthy], "reasons": reasons}

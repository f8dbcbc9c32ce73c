"""From an audit's findings to a verdict, and the reasons for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from creativenet.checks.finding import TITLES, Check
from creativenet.evaluation.design import HOPELESS, Design
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.evaluation.verdict import number, p_equals
from creativenet.experiment.audit.permutation import PermutationTest
from creativenet.experiment.audit.refits import MOST, Outcome

_VERDICTS = {
    True: "The audit finds nothing against this score.",
    False: "This score is not trustworthy.",
    None: "The audit cannot tell whether this score reflects the classes.",
}
_RUNGS = {
    "chronological": "a chronological split",
    "leave_one_recording_out": "unseen recordings",
    "loso": "unseen subjects",
}


@dataclass(frozen=True)
class Evidence:
    run: Outcome
    design: Design
    rungs: Mapping[str, Outcome]
    placebo: Outcome | None
    permutation: PermutationTest
    group_p: float | None
    checks: Sequence[Check] = ()


@dataclass(frozen=True)
class Judgement:
    trustworthy: bool | None
    verdict: str
    reasons: list[str]


def judge(found: Evidence) -> Judgement:
    """False if something speaks against the score; true if nothing does and a valid test is significant."""
    return with_checks(_by_refits(found), found.checks)


def with_checks(judgement: Judgement, checks: Sequence[Check]) -> Judgement:
    """The judgement once the checks are heard. Its reasons end with what was and was not checked.

    A flaw that was found and not explained withholds `trustworthy`, and one that is `decisive` denies it.
    """
    standing = [check for check in checks if check.status == "found"]
    standing.sort(key=lambda check: not check.details.get("decisive"))
    trustworthy, reasons = judgement.trustworthy, judgement.reasons
    if standing and trustworthy:
        trustworthy, reasons = None, [f"{reasons[0]} That does not rule out the above.", *reasons[1:]]
    if any(check.details.get("decisive") for check in standing):
        trustworthy = False
    reasons = [
        *(f"{check.message} {check.advice}".strip() for check in standing),
        *reasons,
        *(check.message for check in checks if check.status in ("passed", "explained") and check.message),
    ]
    if cleared := [TITLES[check.code] for check in checks if check.status in ("passed", "explained")]:
        reasons.append(f"Checked, and not what the score rests on: {'; '.join(cleared)}.")
    reasons += [
        f"Not checked: {TITLES[check.code]}. {check.message}"
        for check in checks
        if check.status == "not_checked"
    ]
    verdict = judgement.verdict if trustworthy is judgement.trustworthy else _VERDICTS[trustworthy]
    return Judgement(trustworthy, verdict, reasons)


def _by_refits(found: Evidence) -> Judgement:
    p = found.permutation.p if found.permutation.p is not None else found.group_p
    if against := _against(found):
        return Judgement(False, _VERDICTS[False], [*against, *_advice(found)])
    remarks = [*_placebo_remark(found), *_reach(found)]
    if p is None:
        return Judgement(None, _VERDICTS[None], [*_untested(found), *remarks])
    test = "permutation test" if found.permutation.p is not None else "test over subjects"
    if p > ALPHA:
        reason = (
            f"The {test} is not significant ({p_equals(p)}): these data do not show that the classes differ."
        )
        return Judgement(None, _VERDICTS[None], [reason, *remarks])
    return Judgement(True, _VERDICTS[True], [f"The {test} is significant ({p_equals(p)}).", *remarks])


def _against(found: Evidence) -> list[str]:
    run, placebo, reasons = found.run, found.placebo, []
    if found.design.overlap:
        reasons.append(
            "Test windows share samples with training windows, so the model can score from memory."
        )
    if placebo and _decodable(placebo) and _alike(run, placebo):
        start = (
            f"Labels that mean nothing score {_against_chance(placebo)} under the same split. The model can "
            "tell stretches of time apart within one class"
        )
        score = number(run.balanced_accuracy)
        if placebo.margin() >= MOST * run.margin():
            reasons.append(f"{start}, and that is enough to explain most of the run's {score}.")
        elif run.clock >= HOPELESS and found.permutation.p is None:
            reasons.append(f"{start}, and the true classes lie further apart in time than these slices do.")
    for name in ("chronological", "leave_one_recording_out"):
        if (rung := found.rungs.get(name)) and _stricter(rung, run) and _falls(run, rung):
            fall = f"from {number(run.balanced_accuracy)} to {_against_chance(rung)}"
            return [*reasons, f"With {_RUNGS[name]} the score falls {fall}."]
    return reasons


def _stricter(rung: Outcome, run: Outcome) -> bool:
    """Whether time could have carried the run's whole score, and has less hold on the rung's."""
    return run.clock >= HOPELESS and (run.split in ("shuffled", "pooled") or rung.clock < HOPELESS)


def _falls(run: Outcome, rung: Outcome) -> bool:
    return rung.margin() < MOST * run.margin() and rung.rough_interval[1] < run.balanced_accuracy


def _decodable(placebo: Outcome) -> bool:
    return placebo.rough_interval[0] > placebo.chance


def _alike(run: Outcome, placebo: Outcome) -> bool:
    """Whether time predicts the true labels about as well as it does the placebo's."""
    return run.margin(run.clock) >= placebo.margin(placebo.clock) - 0.25


def _advice(found: Evidence) -> list[str]:
    if found.design.single_block:
        return [
            "A class comes from a single block, so no split of one subject's data can separate state from "
            "time. Record each state in five or more blocks, in random order."
        ]
    if found.design.overlap or found.run.split in ("shuffled", "pooled"):
        return ["Repeat the run with split=within_subject or split=chronological, and report that score."]
    if any(check.status == "found" for check in found.checks):
        return []  # the check has named the cause
    return [
        "Test on data that are further from the training data, as split=leave_one_recording_out or loso do."
    ]


def _untested(found: Evidence) -> list[str]:
    reasons = ["The score is no higher than chance."] if found.run.margin() <= 0 else []
    reasons.append(f"No permutation test was run. {found.permutation.reason}")
    if found.design.clock >= HOPELESS:
        reasons.append(
            f"The time of a window alone gives {number(found.design.clock)} on these folds. To separate "
            "state from time, record each state in five or more blocks, in random order."
        )
    return reasons


def _placebo_remark(found: Evidence) -> list[str]:
    if (placebo := found.placebo) is None:
        return []
    start = f"Labels that mean nothing score {_against_chance(placebo)}"
    if not _decodable(placebo):
        return [f"{start}, not clearly above chance."]
    if not _alike(found.run, placebo):
        return [f"{start}. The signal drifts, but the order of the true classes gives drift little hold."]
    return [f"{start}. Drift may add to the run's score, but explains less than half of its margin."]


def _reach(found: Evidence) -> list[str]:
    scores = [
        f"{number(rung.balanced_accuracy)} on {_RUNGS[name]}"
        for name, rung in found.rungs.items()
        if name in ("leave_one_recording_out", "loso") and name != found.run.split
    ]
    return [f"The model scores {' and '.join(scores)}."] if scores else []


def _against_chance(outcome: Outcome) -> str:
    return f"{number(outcome.balanced_accuracy)} (chance {number(outcome.chance)})"

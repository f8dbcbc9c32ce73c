"""A model that tells stretches of time apart, and not the labels: the ladder of splits, and the placebo.

The ladder refits under ever stricter splits. The placebo refits on labels that mean nothing, and that follow
time as the true ones do.

Warns
-----
drift
    The audit found that labels which mean nothing score as well, or that the score falls under a stricter
    split. Record each class in five or more blocks, in random order.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from creativenet.auditing.case import Case, Outcome, cause_of
from creativenet.auditing.check import Check
from creativenet.errors import UserError
from creativenet.evaluation.design import HOPELESS
from creativenet.evaluation.ratings import DRIFTING, RatingDesign, obstacle, rating_caveats, unit_codes
from creativenet.evaluation.standing import MOST
from creativenet.evaluation.verdict import number
from creativenet.splits.fold import Timeline
from creativenet.splits.leave_one_out import LeaveOneRecordingOut, LeaveOneSubjectOut
from creativenet.splits.shuffled import Shuffled
from creativenet.splits.split import Split
from creativenet.splits.temporal import Chronological
from creativenet.windows import Windows

_RUNGS = {
    "chronological": "a chronological split",
    "leave_one_recording_out": "unseen recordings",
    "loso": "unseen subjects",
}
_ONE_RATING = "Each subject has a single rating."
_STRICTER = "Repeat the run with split=within_subject or split=chronological, and report that score."
_RANDOM_BLOCKS = "To separate state from time, record each state in five or more blocks, in random order."


def ladder(own: Split) -> list[Split]:
    """The splits from the most lenient to the strictest, with the run's own gap and validation share."""
    share, gap_s = own.validation_fraction, getattr(own, "gap_s", Chronological.gap_s)
    rungs = [
        Shuffled(validation_fraction=share, allow_leakage=True, scheme="holdout"),
        *(
            kind(validation_fraction=share, gap_s=gap_s)
            for kind in (Chronological, LeaveOneRecordingOut, LeaveOneSubjectOut)
        ),
    ]
    rungs = [replace(rung, pool_subjects=own.pool_subjects) if rung.per_subject else rung for rung in rungs]
    return [own if rung.name == own.name else rung for rung in rungs]


def climb(case: Case) -> None:
    """Fill `case.rungs`, and `case.skipped` for the splits that the data do not allow."""
    for split in ladder(case.split):
        try:
            if split.per_subject and _one_rating_each(case):
                raise UserError(_ONE_RATING)
            own = split is case.split
            case.rungs[split.name] = case.run if own else case.resplit(split.name, case.windows, split)
        except UserError as error:
            case.skipped[split.name] = cause_of(error)


def _one_rating_each(case: Case) -> bool:
    return isinstance(case.design, RatingDesign) and case.design.unit == "subject"


def score_placebo(case: Case) -> tuple[Outcome | None, dict[str, Any]]:
    """The placebo's outcome; and its `source`, with the `reason` if there is no outcome.

    For a rating, the labels are each trial's place in time. For classes they are as many slices of one
    class as the run has classes, or two where it is too short for that.
    """
    windows = case.windows
    if _one_rating_each(case):
        return None, {"source": "time", "reason": _ONE_RATING}
    if isinstance(case.design, RatingDesign):
        places = (
            pd.Series(unit_codes(windows.table, case.design.unit)).groupby(windows.subjects).rank("dense")
        )
        placebo = case.refit("placebo", windows.with_targets(places.to_numpy(float)), case.folds)
        return placebo, {"source": "time", "reason": None}
    about: dict[str, Any] = {"source": placebo_source(windows), "reason": None}
    for n_classes in dict.fromkeys([len(windows.classes), 2]):
        try:
            return case.resplit("placebo", placebo_windows(windows, n_classes), case.split), about
        except UserError as error:
            reason = cause_of(error)
    return None, about | {"reason": reason}


def placebo_source(windows: Windows) -> str:
    """The class with the most windows."""
    return windows.classes[int(np.bincount(windows.labels).argmax())]


def placebo_windows(windows: Windows, n_classes: int) -> Windows:
    """The windows of one class, relabelled so that each subject's slices follow that subject's true order.

    Rest then task gives a first and a second half. Interleaved trials give interleaved slices, so a design
    that protects the real score from drift protects the placebo too.
    """
    source = windows.classes.index(placebo_source(windows))
    blocks, timeline = pd.factorize(windows.table["block"])[0], Timeline(windows.table)
    labels, pieces = np.full((2, len(windows)), -1)
    for everything in windows.by_subject(np.arange(len(windows))).values():
        order = windows.labels[everything] * n_classes // len(windows.classes)
        order = order[np.append(True, np.diff(order) != 0)]
        rows = everything[windows.labels[everything] == source]
        if len(order) < 2 or len(rows) < n_classes:
            continue
        own_blocks = pd.factorize(blocks[rows])[0]
        whole_blocks = own_blocks.max() + 1 >= 2 * n_classes
        places = own_blocks if whole_blocks else np.arange(len(rows))
        n_slices = min(len(order), places.max() + 1)
        slices = places * n_slices // (places.max() + 1)
        labels[rows], pieces[rows] = order[slices], slices
        if not whole_blocks:  # as at the edge of a true block, no window lies in two slices
            ends = np.append(0, np.maximum.accumulate(timeline.stop[rows]))
            labels[rows[timeline.start[rows] < ends[np.searchsorted(slices, slices)]]] = -1
    kept = np.flatnonzero(labels >= 0)
    if len(np.unique(labels[kept])) < n_classes:
        raise UserError("No class is long enough to be cut into slices that follow the order of the classes.")
    names = [f"slice {index + 1}" for index in range(n_classes)]
    new_blocks = pd.factorize(blocks[kept] * len(windows) + pieces[kept])[0]
    return windows.subset(kept).relabelled([names[label] for label in labels[kept]], names, new_blocks)


def check_overlap(case: Case) -> Check:
    """Decisive if test windows share samples, or their very ratings, with training windows."""
    design = case.design
    if design.overlap:
        message = "Test windows share samples with training windows, so the model can score from memory."
        return Check("overlap", "found", message, _advice(case)).as_decisive()
    if isinstance(design, RatingDesign) and obstacle(design):
        warnings = {one.code: one.message for one in rating_caveats(design, case.task.names[0])}
        return Check("overlap", "found", warnings["shared_ratings"]).as_decisive()
    return Check("overlap", "passed")


def control(case: Case, placebo: Outcome | None, chance: Check) -> Check:
    """Whether drift explains the score. A significant test, which allows for the clock, speaks against it."""
    if isinstance(case.design, RatingDesign):
        check = _of_rating(case, case.design, placebo, chance)
    else:
        check = _of_classes(case, placebo, chance)
    further = [
        f"{rung} on {_RUNGS[name]}"
        for name, rung in case.rungs.items()
        if name in ("leave_one_recording_out", "loso") and name != case.split.name
    ]
    return check.adding(f"The model scores {' and '.join(further)}.") if further else check


def _of_rating(case: Case, design: RatingDesign, placebo: Outcome | None, chance: Check) -> Check:
    run, check = case.run, Check("drift", "passed")
    if placebo and placebo.headline >= DRIFTING:
        check = check.adding(
            f"The EEG drifts: it gives a trial's place in time with r = {placebo.headline:.3f}."
        )
    if not design.drifts:
        return check
    message = (
        f"Time alone gives r = {design.clock:.3f}. Without drift, the r of "
        f"{number(run.headline, 'pearson_r')} becomes {run}: report that."
    )
    advice = "Present the trials in random order, so that high and low ratings alternate."
    check = Check("drift", "explained", message, advice).adding(check.message)
    explains = chance.status != "passed" and run.headline > 0 and run.score < MOST * run.headline
    return check.as_decisive() if explains else check


def _of_classes(case: Case, placebo: Outcome | None, chance: Check) -> Check:
    run, remark, against = case.run, "", []
    if placebo:
        start = f"Labels that mean nothing score {_beside_chance(placebo)} under the same split"
        drifts = f"{start}. The model can tell stretches of time apart within one class"
        if placebo.rough_interval[0] <= placebo.task.chance:
            remark = f"{start}, which is not clearly above chance."
        elif run.margin(run.clock) < max(placebo.margin(placebo.clock) - 0.25, MOST * run.margin()):
            remark = f"{drifts}, but the order of the true classes gives drift little hold."
        elif placebo.margin() >= MOST * run.margin():
            against.append(f"{drifts}, and that is enough to explain most of the run's {run}.")
        elif run.clock >= HOPELESS and "p" not in chance.details:
            against.append(f"{drifts}, and the true classes lie further apart in time than these slices do.")
        else:
            remark = f"{start}. Drift may add to the run's score, but explains less than half of its margin."
    for name in ("chronological", "leave_one_recording_out"):
        if (rung := case.rungs.get(name)) and _stricter(rung, run) and case.falls(rung):
            against.append(f"With {_RUNGS[name]} the score falls from {run} to {_beside_chance(rung)}.")
            break
    if against:
        return Check("drift", "found", " ".join(against), _advice(case)).as_decisive()
    if chance.status != "passed" and run.margin(run.clock) >= MOST * run.margin() > 0:
        message = f"The time of a window alone gives {number(run.clock)} on these folds. {remark}".strip()
        return Check("drift", "not_checked", message, _RANDOM_BLOCKS * (run.clock >= HOPELESS))
    return Check("drift", "passed", remark)


def _stricter(rung: Outcome, run: Outcome) -> bool:
    """Whether time could have carried the run's whole score, and has less hold on the rung's."""
    return run.clock >= HOPELESS and (run.split in ("shuffled", "pooled") or rung.clock < HOPELESS)


def _advice(case: Case) -> str:
    if case.design.single_block:
        return (
            f"A class comes from a single block, so no split of one subject's data will do. {_RANDOM_BLOCKS}"
        )
    if case.design.overlap or case.split.name in ("shuffled", "pooled"):
        return _STRICTER
    return (
        "Test on data that are further from the training data, as split=leave_one_recording_out or loso do."
    )


def _beside_chance(outcome: Outcome) -> str:
    return f"{outcome} (chance {number(outcome.task.chance)})"

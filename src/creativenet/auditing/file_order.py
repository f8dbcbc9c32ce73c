"""The order in which a subject's files are listed, against their start times.

Where each file holds one class, only those times show that the classes were not recorded one after the other,
or on separate days.

Warns
-----
order_conflict
    The start times in a subject's headers contradict the order of their files. The clock takes the worse of
    the two. List the files in a manifest, in their true order.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from creativenet.auditing.case import Case
from creativenet.auditing.check import Check
from creativenet.auditing.metadata import START_COLUMN, classes_or_halves, one_label_each, start_time
from creativenet.errors import some
from creativenet.evaluation.design import STARTED, clock_scores
from creativenet.evaluation.standing import MOST
from creativenet.evaluation.verdict import number
from creativenet.preprocessing.cache import CleanStudy
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

_BREAK_S = 2 * 3600  # after which the cap has probably been off
_SCATTERED_S = 45 * 86_400  # a typical wait between one session's files that only made-up dates have
_NO_HIGHER = 0.05  # a rise of the clock that changes nothing


def started_order(study: CleanStudy) -> tuple[np.ndarray, list[str]]:
    """Each recording's place if the headers are right, and the subjects whose headers can be believed."""
    places, believed = np.arange(len(study.recordings)), []
    dated: dict[str, list[tuple[float, int]]] = {}
    for index, recording in enumerate(study.recordings):
        if (stamp := start_time(recording)) is not None:
            dated.setdefault(recording.subject, []).append((stamp, index))
    for subject, own in dated.items():
        stamps, indices = map(np.array, zip(*sorted(own), strict=True))
        files, waits = [study.recordings[index] for index in indices], np.diff(stamps)
        seconds = np.array([one.n_samples for one in files[:-1]]) / study.sfreq
        # Files that would have run at the same time bear the time of their export, or of their parent file.
        if len(files) < 2 or np.mean(waits < seconds / 2) > 0.25:
            continue
        if len({one.session for one in files}) > 1 or np.median(waits) < _SCATTERED_S:
            places[indices] = np.sort(indices)
            believed.append(subject)
    return places, believed


def visits(study: CleanStudy) -> np.ndarray:
    """For each recording, a number that it shares with those made in one go. 0 if none is, or unknown."""
    places, believed = started_order(study)
    numbers, last = np.zeros(len(places), int), dict.fromkeys(believed, (-np.inf, 0))
    for index in np.argsort(places):
        one = study.recordings[index]
        if one.subject in last and (stamp := start_time(one)) is not None:
            ended, visit = last[one.subject]
            numbers[index] = visit if stamp - ended < _BREAK_S else index + 1
            last[one.subject] = stamp + one.n_samples / study.sfreq, numbers[index]
    return np.where(np.bincount(numbers)[numbers] > 1, numbers, 0)


def with_start_order(windows: Windows) -> Windows:
    """If the headers give another order, add it to the table. The clock then takes the worse of the two."""
    places = started_order(windows.study)[0]
    if (np.diff(places) > 0).all():
        return windows
    of_name = {one.name: place for one, place in zip(windows.study.recordings, places, strict=True)}
    return replace(windows, table=windows.table.assign(**{STARTED: windows.table["recording"].map(of_name)}))


def check_order(study: CleanStudy, windows: Windows | None = None, folds: Sequence[Fold] = ()) -> Check:
    """Compare the two orders.

    Returns
    -------
    Check
        With `windows` of classes and their `folds`, `details` holds the clock in the `listed` order, and in
        the `worse` of the two. It is for `control` to say whether missing start times matter.
    """
    recordings = study.recordings
    places, believed = started_order(study)
    used = set(windows.table["recording"]) if windows else {one.name for one in recordings}
    last: dict[str, int] = {}
    conflicts: dict[str, str] = {}
    for index, one in enumerate(recordings):
        if one.name in used and start_time(one) is not None:
            if places[before := last.get(one.subject, index)] > places[index]:
                conflicts.setdefault(one.subject, f"{one.name} began before {recordings[before].name}")
            last[one.subject] = index
    if not conflicts:
        return Check("order_conflict", "passed" if believed else "not_applicable")
    message = (
        f"The start times contradict the order of the files of {some(list(conflicts))}: "
        f"{next(iter(conflicts.values()))}, and is listed after it. Splits follow the listed order."
    )
    details = {}
    if windows and folds and windows.targets is None:
        table = with_start_order(windows).table
        for name, order in (("listed", table.drop(columns=STARTED)), ("worse", table)):
            details[name] = max(clock_scores(order, folds).values())
        message += (
            f" The clock takes the worse of the two orders: {number(details['worse'])}, against "
            f"{number(details['listed'])} as listed."
        )
    advice = "List the files in a manifest.csv, in the order in which they were recorded."
    return Check("order_conflict", "found", message, advice, details)


def control(check: Check, case: Case) -> Check:
    """Weigh the clock in the true order, and the subjects whose files' order is not known."""
    run = case.run
    if check.status == "found" and case.task.regression:
        # Drift is removed in the listed order, and with it each recording's mean if its trials differ.
        return check if _told_by_files(case.windows) else replace(check, status="explained")
    if check.status == "found":
        if check.details["worse"] - check.details["listed"] > _NO_HIGHER:
            return check.as_decisive() if run.margin(check.details["worse"]) >= run.margin() > 0 else check
        check = replace(check, status="explained")
    if not (unknown := _undated(case)):
        return check
    message = (
        f"{unknown} If the files of each {case.task.noun} were recorded together, or on days of their own, a "
        "model can tell them apart by that alone."
    )
    advice = (
        f"Give each file's start time in the manifest's column {START_COLUMN}, as in 2024-05-17T14:30:00."
    )
    return Check(check.code, "not_checked", message, advice)


def _undated(case: Case) -> str:
    """A sentence on the files that hold one label and have no start time, if they could explain the score."""
    windows, used = case.windows, set(case.windows.table["recording"])
    files = [(one.subject, start_time(one)) for one in windows.study.recordings if one.name in used]
    if one_label_each(windows):  # two people may be recorded together; more share an export's time
        users = Counter(stamp for _, stamp in set(files))
        undated = {subject for subject, stamp in files if stamp is None or users[stamp] > 2}
    else:
        lacking = {subject for subject, stamp in files if stamp is None}
        undated = set(_told_by_files(windows)) - (set(started_order(windows.study)[1]) - lacking)
    # Even perfect scores of a few such subjects would not give half of the margin.
    if not undated or len(undated) / len(set(windows.subjects)) < MOST * case.run.margin():
        return ""
    who, noun = some(sorted(undated)), case.task.noun
    return f"Each file of {who} holds one {noun}, and has no start time that can be believed."


def _told_by_files(windows: Windows) -> list[str]:
    """The subjects who have several labels, and most of whose windows lie in files that hold only one."""
    labels, table = pd.Series(classes_or_halves(windows), windows.table.index), windows.table
    pure = (labels.groupby(table["recording"]).transform("nunique") == 1).groupby(table["subject"]).mean()
    return list(pure.index[(pure >= 0.5) & (labels.groupby(table["subject"]).nunique() > 1)])

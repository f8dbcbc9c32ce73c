"""The order in which a subject's files are listed, against the start times in their headers.

Warns
-----
order_conflict
    The start times in a subject's headers contradict the order of their files. The clock takes the worse of
    the two. List the files in a manifest, in their true order.
"""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np

from creativenet.checks.finding import Check
from creativenet.evaluation.design import STARTED, clock_scores
from creativenet.evaluation.verdict import number
from creativenet.preprocessing.cache import CleanRecording, CleanStudy
from creativenet.preprocessing.harmonise import some
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

_EARLIEST_YEAR = 1990  # EDF's placeholder is 1985, and BIDS shifts dates to before 1925
_BREAK_S = 2 * 3600  # after which the cap has probably been off
_SCATTERED_S = 45 * 86_400  # a typical wait between one session's files that only made-up dates have


def start_time(recording: CleanRecording) -> float | None:
    """Seconds since 1970, or None if the header has no start time or an anonymised one."""
    if (stamp := recording.provenance.get("started")) is None:
        return None
    when = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=stamp)
    placeholder = when.year < _EARLIEST_YEAR or (when.year, when.month, when.day) == (2000, 1, 1)
    return None if placeholder or stamp % 86_400 == 0 else float(stamp)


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
        the `worse` of the two.
    """
    recordings = study.recordings
    if len({one.subject for one in recordings}) == len(recordings):
        return Check("order_conflict", "passed")
    places, believed = started_order(study)
    if not believed:
        return Check("order_conflict", "not_checked", "The headers have no start times, or anonymised ones.")
    used = set(windows.table["recording"]) if windows else {one.name for one in recordings}
    last: dict[str, int] = {}
    conflicts: dict[str, str] = {}
    for index, one in enumerate(recordings):
        if one.name in used and start_time(one) is not None:
            if places[before := last.get(one.subject, index)] > places[index]:
                conflicts.setdefault(one.subject, f"{one.name} began before {recordings[before].name}")
            last[one.subject] = index
    if not conflicts:
        return Check("order_conflict", "passed")
    message = (
        f"The start times in the headers contradict the order of the files of {some(list(conflicts))}: "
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

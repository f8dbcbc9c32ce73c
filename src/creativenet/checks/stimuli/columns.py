"""What may tell a trial's stimulus, or who belongs together: columns, file names and the order of trials."""

import re
from collections import Counter
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from creativenet.checks.order import start_time
from creativenet.windows import Windows

# These stand in for columns that the study does not have.
FILE_NAME = "file name"
PLACES = "place in the recording", "place in the subject's sequence"
DAY = "day of recording"
STEM = "stem of "  # before the name of a column: its values without their counters

_NUMBERED = re.compile(
    r"(?<![^\W_])((ses|session|run|trial|take|day|rep|repeat|repetition|presentation)[-_ ]?\d+|\d{6,})"
)
_BARE_NUMBER = re.compile(r"[\W_]+\d+(?=(\.[a-z]\w*)?$)|^\d+[\W_]+")
_COUNTERS = re.compile(
    r"(sub|subj|subject|ses|session|run|r|trial|t|block|take|part|rec|task|eeg|raw|epo|\d)*"
)
_WORD = re.compile(r"[^\W_]+")


def facts_of(windows: Windows) -> list[str]:
    """The columns that describe the trials, but for the one that is decoded."""
    return [name for name in windows.facts if not windows.target or name != windows.target.column]


def codes_of(windows: Windows, column: str) -> np.ndarray:
    """Each window's value of `column`, counted from 0. A missing value is one more."""
    return pd.factorize(values_of(windows, column), use_na_sentinel=False)[0]


def values_of(windows: Windows, column: str) -> pd.Series:
    """A column of the window table, or one of this module's stand-ins. NaN where a window has no value."""
    table = windows.table
    if column in table:
        return table[column]
    if column in PLACES:
        return _places(windows, whole_sequence=column == PLACES[1])
    if column == DAY:
        days = {one.name: (start_time(one) or np.nan) // 86_400 for one in windows.study.recordings}
        return table["recording"].map(days)
    if column == FILE_NAME:
        return table["recording"].map(_named_in_files(windows))
    whole = values_of(windows, column.removeprefix(STEM))
    stem = _family if column == f"{STEM}subject" else _stem
    return whole.map({name: stem(name) for name in whole.dropna().unique() if isinstance(name, str)})


def how_to_hold_out(column: str, windows: Windows, per_subject: bool) -> str:
    """The overrides that keep each value of `column` on one side of every fold."""
    own, pooled = column in windows.table, " split.within_subject=false" * (not per_subject)
    first = "" if own else "name them in a column of the manifest or of the events, and "
    return f"{first}use split=group_kfold split.by={column if own else 'COLUMN'}{pooled}"


def _stem(name: str) -> str:
    """What `bach_rep2`, `bach_3` and `017_bach` share."""
    name = name.casefold()
    return " ".join(_WORD.findall((_NUMBERED if _NUMBERED.search(name) else _BARE_NUMBER).sub("", name)))


def _family(subject: str) -> str | None:
    """What `d3_left` and `d3_right` share."""
    return " ".join(_WORD.findall(subject)[:-1]) or None


def _named_in_files(windows: Windows) -> dict[str, str]:
    """What the path of each file that is one trial says beyond its subject, its label and mere counting."""
    trials = windows.table.groupby("recording")["block"].nunique()
    files = [one for one in windows.study.recordings if one.label or trials.get(one.name) == 1]
    words: dict[str, list[str]] = {}
    everywhere: dict[str, set[str]] = {}  # the words that all of a subject's paths have
    for one in files:
        path = PurePosixPath(one.name.casefold())
        name = f"{path.parent}/{path.name.split('.')[0]}"
        for known in filter(None, (one.subject, one.label)):
            name = re.sub(rf"(?<![^\W_]){re.escape(known.casefold())}(?![^\W_])", "", name)
        words[one.name] = own = _WORD.findall(_NUMBERED.sub("", name))
        everywhere[one.subject] = everywhere.get(one.subject, set(own)) & set(own)
    # A word that is in all the paths of one subject, and in no other's, is their name in another spelling.
    users = Counter(word for word, _ in {(word, one.subject) for one in files for word in words[one.name]})
    named = {}
    for one in files:
        personal = {word for word in everywhere[one.subject] if users[word] == 1 < len(everywhere)}
        own = [word for word in words[one.name] if word not in personal and word not in ("raw", "epo", "eeg")]
        if not _COUNTERS.fullmatch("".join(own).replace((one.label or "").casefold(), "")):
            named[one.name] = " ".join(own)
    return named


def _places(windows: Windows, whole_sequence: bool) -> pd.Series:
    """Each trial's number in its recording, which trials that were lost before it do not shift."""
    table, study = windows.table, windows.study
    places, rows_of = np.full(len(table), np.nan), table.groupby("recording").indices
    markers = set(table["marker"].unique()) if "marker" in table else set()
    begins = (table["start"].to_numpy() + 1) / study.sfreq - windows.settings.start_s
    earlier: Counter[str] = Counter()
    for one in study.recordings:
        if (rows := rows_of.get(one.name)) is not None:
            onsets = np.unique([event.onset_s for event in one.events if event.name in markers])
            if len(onsets) or whole_sequence:
                number = np.searchsorted(onsets, begins[rows], "right")
                places[rows] = number + 2**24 * earlier[one.subject] * whole_sequence
        earlier[one.subject] += 1
    return pd.Series(places).groupby(table["block"].to_numpy()).transform("first")

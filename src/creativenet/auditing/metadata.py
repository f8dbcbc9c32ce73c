"""What is known of each window without its EEG, and how well that alone predicts the classes.

Beside the study's own columns, file names, days and the order of the trials may tell a trial's stimulus, or
who belongs together.
"""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import PurePosixPath

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.design import subject_scores
from creativenet.evaluation.task import task_of
from creativenet.preprocessing.cache import CleanRecording
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

START_COLUMN = "acq_time"  # of a manifest, named as in BIDS
_PLACEHOLDER_YEARS = (1970, 1985, 2000)  # anonymised headers bear the first day of one of these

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


def joint_codes(*columns: np.ndarray) -> np.ndarray:
    """One code, counted from 0, for each combination of the non-negative integer `columns`."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = np.unique(codes * (int(column.max()) + 1) + column, return_inverse=True)[1]
    return codes


def classes_or_halves(windows: Windows) -> np.ndarray:
    """Each window's class. A rating is split at its median: each subject's own, if it varies within them."""
    if windows.targets is None:
        return windows.labels
    values = pd.Series(windows.targets)
    own = values.groupby(windows.subjects)
    median = own.transform("median") if (own.nunique() > 1).all() else own.median().median()
    return np.asarray(values > median if (values > median).any() else values < median, int)


def one_label_each(windows: Windows) -> bool:
    """Whether each subject has one class or rating, so that people and not trials are the units."""
    subjects = codes_of(windows, "subject")
    return bool(
        joint_codes(subjects, pd.factorize(task_of(windows).truth(windows))[0]).max() == subjects.max()
    )


def start_time(recording: CleanRecording) -> float | None:
    """Seconds since 1970, from the manifest or else the header. None if it is missing or a placeholder."""
    if stated := dict(recording.facts).get(START_COLUMN):
        with suppress(ValueError):
            when = datetime.fromisoformat(stated)
            return when.replace(tzinfo=when.tzinfo or UTC).timestamp()
        raise UserError(
            f"The {START_COLUMN} of {recording.name}, '{stated}', is no date and time. Write it as in "
            "2024-05-17T14:30:00."
        )
    if (stamp := recording.provenance.get("started")) is None:
        return None
    when = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=stamp)
    placeholder = when.year in _PLACEHOLDER_YEARS and (when.month, when.day) == (1, 1)
    return None if placeholder or stamp % 86_400 == 0 else float(stamp)


class MetadataClassifier:
    """Scores facts on fixed folds. Windows that agree in every fact are counted together, as one cell.

    Parameters
    ----------
    cells, labels, subjects : ndarray of int, shape (windows,)
        Codes from 0. All windows of a cell have one label and one subject.
    folds : sequence of Fold

    Attributes
    ----------
    first : ndarray of int, shape (cells,)
        A window of each cell. A fact is given as its values at these windows.
    """

    def __init__(
        self, cells: np.ndarray, labels: np.ndarray, subjects: np.ndarray, folds: Sequence[Fold]
    ) -> None:
        self.first = np.unique(cells, return_index=True)[1]
        self.labels, self.subjects = labels[self.first], subjects[self.first]
        self.n_classes = int(labels.max()) + 1
        self._folds = [
            (
                *np.unique(cells[fold.taught], return_counts=True),
                *np.unique(cells[fold.test], return_counts=True),
            )
            for fold in folds
        ]

    def margin(self, score: float) -> float:
        """How far a balanced accuracy is from chance (0) towards perfection (1)."""
        return (score * self.n_classes - 1) / (self.n_classes - 1)

    def by_category(self, codes: np.ndarray) -> float:
        """The balanced accuracy of answering with the class in which a cell's code was most common."""
        credits = []
        for taught, counts, tested, _ in self._folds:
            seen = np.zeros((codes.max() + 1, self.n_classes))
            np.add.at(seen, (codes[taught], self.labels[taught]), counts)
            shares = seen[codes[tested]] / seen.sum(axis=0).clip(1)
            credits.append(shares >= shares.max(axis=1, keepdims=True) - 1e-9)
        return self._score(credits)

    def by_amount(self, values: np.ndarray, resolution: float) -> float:
        """The balanced accuracy of answering with the class whose mean value is nearest.

        Classes whose means differ by less than `resolution` are not told apart. NaN is no evidence.
        """
        credits, known = [], np.isfinite(values)
        values = np.where(known, values, 0)
        for taught, counts, tested, _ in self._folds:
            sums, totals = (
                np.bincount(self.labels[taught], counts * known[taught] * term, self.n_classes)
                for term in (values[taught], 1)
            )
            means = sums / totals.clip(1e-9)
            nearest = means[np.abs(values[tested, None] - means).argmin(axis=1)]
            answers = np.abs(nearest[:, None] - means) < resolution
            credits.append(answers | ~known[tested, None] | (totals == 0).any())
        return self._score(credits)

    def _score(self, answers: list[np.ndarray]) -> float:
        """`answers` holds a mask (tested cells, classes) for each fold. A tie shares the credit."""
        hits, totals = np.zeros((2, self.subjects.max() + 1, self.n_classes))
        for (_, _, tested, counts), named in zip(self._folds, answers, strict=True):
            places = self.subjects[tested], self.labels[tested]
            np.add.at(hits, places, counts * named[np.arange(len(tested)), places[1]] / named.sum(axis=1))
            np.add.at(totals, places, counts)
        return float(subject_scores(hits, totals).mean())


def facts_of(windows: Windows) -> list[str]:
    """The columns that describe the trials, but for the one that is decoded and the files' start times."""
    others = (START_COLUMN, windows.target and windows.target.column)
    return [name for name in windows.facts if name not in others]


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

"""A set-up that gives the class away: the amplifier, the reference, the repairs, the trials' lengths.

Warns
-----
recording_confound
    A property of the recordings, such as the rate or the amplifier, predicts the class on the run's folds
    without any EEG. The warning names it, and the remedy.
"""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from creativenet.auditing.artefacts import filtered
from creativenet.auditing.case import Case
from creativenet.auditing.check import Check
from creativenet.auditing.file_order import visits
from creativenet.auditing.metadata import (
    MetadataClassifier,
    classes_or_halves,
    joint_codes,
    one_label_each,
    start_time,
)
from creativenet.evaluation.standing import MOST
from creativenet.evaluation.verdict import number
from creativenet.preprocessing.cache import CleanRecording
from creativenet.splits.fold import Fold
from creativenet.windows import Windows
from creativenet.windows.trials import blocks_of

_LEVEL = 0.01  # shared among the facts that vary
_WEAKEST = 0.15  # margin over chance
_INSEPARABLE = 0.8  # a set-up that follows the class this closely is a confound, even if luck made it one
# A word in the name of a column that describes the set-up. Others may be the class under another name.
_SET_UP_COLUMN = re.compile(
    r"(?<![a-z])(amp|amplifier|batch|cap|cent(re|er)|clinic|device|experimenter|hardware|headset|hospital|lab"
    r"|laboratory|manufacturer|montage|operator|room|site|system|technician|date|day|location|machine|visit)"
    r"(?![a-z])"
)
_CLUSTER_COLUMN = re.compile(
    r"(?<![a-z])(classroom|couple|duo|dyad|family|household|pair|school|team|twin)(?![a-z])"
)
_EMPTY = 1e-5  # of the median variance
_RANK = "the rank that earlier cleaning left"
_ALIKE = "Record both classes with the same set-up, or compare only recordings that agree in it."
_REPAIRS = "Leave the channel out of every recording with 'data.read.misc=[{}]'."


@dataclass(frozen=True, eq=False)
class Fact:
    name: str
    values: np.ndarray  # for each recording: codes, or amounts if there is a `resolution`
    advice: str = _ALIKE
    resolution: float | None = None  # the least difference between two classes that counts
    set_up: bool = True  # false for what varies by itself from one recording to the next


def check_set_up(windows: Windows, folds: Sequence[Fold]) -> Check:
    """Score each fact of the recordings, alone, on the run's folds.

    Returns
    -------
    Check
        `details["scores"]` maps each fact that predicts the class to its balanced accuracy.
    """
    table, labels = windows.table, classes_or_halves(windows)
    if labels.max() == 0:
        return Check("recording_confound", "not_applicable", "The target does not vary.")
    recordings = pd.Index([one.name for one in windows.study.recordings]).get_indexer(table["recording"])
    subjects, blocks = (pd.factorize(table[name])[0] for name in ("subject", "block"))
    lengths = _log_lengths(windows, labels, subjects, blocks)
    cells = joint_codes(recordings, labels, pd.factorize(lengths, use_na_sentinel=False)[0])
    classifier = MetadataClassifier(cells, labels, subjects, folds)
    advice = "Give the trials of all classes one duration, in an events table."
    facts = [
        *((fact, fact.values[recordings[classifier.first]], recordings) for fact in _facts(windows)),
        (
            Fact("the length of the trial", lengths, advice, np.log(1.2), False),
            lengths[classifier.first],
            blocks,
        ),
    ]
    between = one_label_each(windows)
    # What is constant within each subject says nothing about classes that every subject has.
    complete = joint_codes(subjects, labels).max() + 1 == (subjects.max() + 1) * classifier.n_classes
    varying = [
        (fact, values, units)
        for fact, values, units in facts
        if _varies(values, classifier.subjects * complete, fact.resolution or 0.5)
    ]
    scores = {}
    for fact, values, units in varying:
        score = (
            classifier.by_amount(values, fact.resolution)
            if fact.resolution
            else classifier.by_category(values)
        )
        if (margin := classifier.margin(score)) >= _WEAKEST:
            error = _standard_error(subjects if between else units, labels)
            beyond_luck = margin > -special.ndtri(_LEVEL / len(varying)) * error
            if beyond_luck or (fact.set_up and margin >= _INSEPARABLE):
                scores[fact] = score
    if not scores:
        return Check("recording_confound", "passed")
    best, *others = sorted(scores, key=lambda fact: -round(scores[fact], 2))
    others = [fact for fact in others if fact.name not in _SUMMARIES][:3]
    also = f" So does {', and '.join(fact.name for fact in others)}." if others else ""
    what = "class" if windows.targets is None else "upper or lower half of the target"
    return Check(
        "recording_confound",
        "found",
        f"Without any EEG, {best.name} predicts the {what}: it scores {number(scores[best])} on these folds "
        f"(chance {number(1 / classifier.n_classes)}).{also} A model may read that from the signal instead.",
        best.advice,
        {
            "scores": {fact.name: score for fact, score in scores.items()},
            "margin": classifier.margin(scores[best]),
        },
    )


def control(check: Check, case: Case) -> Check:
    """A model that reads the set-up scores no more than the set-up itself does, so no refit is needed."""
    if check.status != "found" or case.run.margin() <= 0:
        return check
    if check.details["margin"] >= MOST * case.run.margin():
        return (
            _control_of_rank(check, case) if set(check.details["scores"]) == {_RANK} else check.as_decisive()
        )
    return replace(check.adding("It explains less than half of the run's margin."), status="explained")


def _control_of_rank(check: Check, case: Case) -> Check:
    """A source that only one class has, the brain's included, changes the rank too. So a refit must tell."""
    windows = case.windows
    if one_label_each(windows):
        return check
    lacking: dict[str, np.ndarray] = {}
    for one in windows.study.recordings:
        variances, axes = np.linalg.eigh(np.cov(one.signal()))
        empty = axes[:, variances < _EMPTY * np.median(variances)]
        lacking[one.subject] = lacking.get(one.subject, 0) + empty @ empty.T

    def projected(recording: CleanRecording, signal: np.ndarray) -> np.ndarray:
        shares, axes = np.linalg.eigh(lacking[recording.subject])
        return np.asarray(axes[:, shares < 0.01] @ axes[:, shares < 0.01].T @ signal, np.float32)

    alike = filtered(windows, np.ones((len(windows.study.channels), 1)), projected, ["one rank", windows.key])
    how = "On the directions that all of a subject's files have"
    return case.weighed(check, case.refit("one_rank", alike, case.folds), how)


def _varies(values: np.ndarray, groups: np.ndarray, resolution: float) -> bool:
    lowest, highest = np.full((2, groups.max() + 1), np.nan)
    np.fmin.at(lowest, groups, values)
    np.fmax.at(highest, groups, values)
    return bool((highest - lowest >= resolution).any())


def _standard_error(units: np.ndarray, labels: np.ndarray) -> float:
    """Of the margin of a guess that is made once for each unit."""
    counts = np.bincount(labels[np.unique(joint_codes(units, labels), return_index=True)[1]]).clip(1)
    return float(np.sqrt((1 / counts).sum() / (len(counts) - 1)) / len(counts))


_SUMMARIES = ("the number of interpolated channels", "the list of channels", "the set-up as a whole")


def _facts(windows: Windows) -> Iterator[Fact]:
    """Where two facts score alike, the earlier is named."""
    recordings = windows.study.recordings
    about = [one.provenance for one in recordings]
    repaired = [_interpolated(one) for one in recordings]
    caps = [frozenset(name.casefold() for name in one.get("eeg", ())) for one in about]
    spelling = {name.casefold(): name for one in about for name in one.get("eeg", ())}
    categories = [
        *(
            Fact(
                f"whether {name} was interpolated",
                _codes([name in own for own in repaired]),
                _REPAIRS.format(name),
            )
            for name in sorted(frozenset().union(*repaired) & set(windows.study.channels))
        ),
        *(
            Fact(
                f"whether {name} is flat",
                _codes([name in one.get("flat", ()) for one in about]),
                _REPAIRS.format(name),
            )
            for name in sorted({name for one in about for name in one.get("flat", ())})
        ),
        *_missing_channels(caps, spelling),
        Fact("the sampling rate", _codes([round(one.get("rate_hz", 0)) for one in about])),
        Fact("the file format", _codes([one.get("format") for one in about])),
        Fact("the amplifier in the header", _codes([one.get("device") for one in about])),
        Fact(
            "the amplifier's filters in the header",
            _codes([(one.get("highpass_hz"), one.get("lowpass_hz")) for one in about]),
        ),
        Fact(
            "the reference",
            _references(recordings),
            "Give all recordings one reference, with preprocess.reference.to=average.",
        ),
        Fact("whether the file holds epochs", _codes([one.epoch_s for one in recordings])),
        *_columns(recordings),
    ]
    yield from categories
    days = "Record every class on each day, or give the days as sessions and use split=leave_one_session_out."
    yield Fact("the visit at which a file was recorded", visits(windows.study), days)
    sessions = _codes([(one.subject, one.session) for one in recordings]) + 1
    days = "Record every class in each session, or use split=leave_one_session_out."
    if len({one.subject for one in recordings}) < sessions.max():  # a session of one file adds nothing to it
        yield Fact("the session", np.where(np.bincount(sessions)[sessions] > 1, sessions, 0), days)
    yield from _amounts(windows)
    everywhere = _REPAIRS.format(",".join(sorted(frozenset().union(*repaired)))).replace(
        "channel", "channels"
    )
    yield Fact(_SUMMARIES[0], np.array([len(own) for own in repaired], float), everywhere, 0.5, False)
    yield Fact(_SUMMARIES[1], _codes(caps))
    # Each subject's model may be given away by another fact.
    yield Fact(
        _SUMMARIES[2],
        joint_codes(*(fact.values for fact in categories)),
        everywhere if any(repaired) else _ALIKE,
    )


def words_of(column: str) -> str:
    """A column's name in lower case, with the words of `AmpType` apart."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column).casefold()


def gathers_people(column: str) -> bool:
    """Whether a column's name says that people with one value share a set-up or a home."""
    return any(pattern.search(words_of(column)) for pattern in (_SET_UP_COLUMN, _CLUSTER_COLUMN))


def _columns(recordings: Sequence[CleanRecording]) -> Iterator[Fact]:
    """The files' columns that name a set-up, or people who belong together."""
    for column in sorted({column for one in recordings for column, _ in one.facts}):
        words = words_of(column)
        codes = _codes([dict(one.facts).get(column) for one in recordings])
        if _SET_UP_COLUMN.search(words):
            yield Fact(f"the column {column}", codes)
        elif _CLUSTER_COLUMN.search(words):
            together = (
                f"Keep them together, with split=group_kfold split.by={column} split.within_subject=false."
            )
            yield Fact(f"the column {column}", codes, together)


def _missing_channels(caps: list[frozenset[str]], spelling: dict[str, str]) -> Iterator[Fact]:
    """One fact for all channels that the same recordings lack."""
    patterns: dict[tuple[bool, ...], list[str]] = {}
    for name in sorted(frozenset().union(*caps) - frozenset.intersection(*caps)):
        patterns.setdefault(tuple(name in cap for cap in caps), []).append(spelling[name])
    for pattern, names in patterns.items():
        more = f" (and {len(names) - 1} more)" * (len(names) > 1)
        yield Fact(f"whether the channel {names[0]}{more} is missing", _codes(pattern))


def _amounts(windows: Windows) -> Iterator[Fact]:
    recordings = windows.study.recordings

    def measured(key: str, least: float = 0.0) -> np.ndarray:
        return np.maximum(np.array([one.provenance.get(key) for one in recordings], float), least)

    unit = "Export all files in one unit, or record both classes with one amplifier and gain."
    yield Fact("the signal's scale (its unit or gain)", np.log10(measured("amplitude_uv", 1e-30)), unit, 0.7)
    yield Fact("the amplifier's bandwidth", np.log2(measured("bandwidth_hz", 1)), _ALIKE, 0.6, False)
    yield Fact("the amplifier's offset", np.log10(measured("offset", 0.5)), _ALIKE, 1.0, False)
    for mains in (50, 60):
        yield Fact(f"the mains hum at {mains} Hz", np.log10(measured(f"hum_{mains}", 2)), _ALIKE, 1.0, False)
    earlier = (
        "Start from the recordings as they were before any channel was interpolated or component removed."
    )
    yield Fact(_RANK, measured("dependent_channels"), earlier, 0.75, False)
    counts = windows.counts.groupby("recording")[["kept", "rejected"]].sum()
    shares = (counts["rejected"] / counts.sum(axis=1)).reindex([one.name for one in recordings])
    noisier = "One class has the noisier recordings. Compare recordings of like quality."
    yield Fact("the share of rejected windows", shares.to_numpy(float), noisier, 0.1, False)
    if one_label_each(windows):
        days = np.array([start_time(one) for one in recordings], float) / 86_400
        batches = "Record the groups in turn, not one after the other."
        # Between one person's states, so small a factor may be the brain's.
        yield Fact(
            "the signal's size (perhaps a gain)", np.log10(measured("amplitude_uv", 1e-30)), unit, 0.28, False
        )
        yield Fact("the date of the recording", days, batches, 1.0, False)


def _references(recordings: Sequence[CleanRecording]) -> np.ndarray:
    """Codes of the reference that the signal shows, and of the one that the file states if those differ."""
    if all(one.log.get("reference", {}).get("channels") for one in recordings):  # cleaning gave all the same
        return np.zeros(len(recordings), int)
    stated = [one.provenance.get("reference") for one in recordings]
    differ = len(set(stated) - {None}) > 1
    shown = [one.provenance.get("average_reference", False) for one in recordings]
    return _codes(
        [(averaged, name if differ else None) for averaged, name in zip(shown, stated, strict=True)]
    )


def _interpolated(recording: CleanRecording) -> frozenset[str]:
    return frozenset(name for log in recording.log.values() for name in log.get("interpolated", ()))


def _codes(values: Sequence[Hashable]) -> np.ndarray:
    known: dict[Hashable, int] = {}
    return np.array([known.setdefault(value, len(known)) for value in values])


def _log_lengths(
    windows: Windows, labels: np.ndarray, subjects: np.ndarray, blocks: np.ndarray
) -> np.ndarray:
    """For each window, the logarithm of its trial's seconds, or NaN where they cannot matter."""
    table, sfreq, settings = windows.table, windows.study.sfreq, windows.settings
    lengths = np.full(len(table), np.nan)
    pairs = joint_codes(subjects, labels).max() + 1
    # One long block for each state has no trials, and gets the warning single_block.
    if "marker" not in table or subjects.max() + 1 < pairs == blocks.max() + 1:
        return lengths
    markers, onsets = (
        table["marker"].to_numpy(object),
        (table["start"].to_numpy() + 1) / sfreq - settings.start_s,
    )
    places = table.groupby("recording").indices
    for recording in windows.study.recordings:
        rows = places.get(recording.name, np.empty(0, int))
        # With one window for each event, the time until the next marker is no duration.
        stated = {event.name for event in recording.events if event.duration_s * sfreq >= 1.5}
        rows_of = pd.Series(rows).groupby(markers[rows]).indices
        meant = {
            name: name for name in rows_of if settings.step_s or name in stated or name == recording.label
        }
        trials: dict[str, list[tuple[float, float]]] = {}
        for event in blocks_of(recording, sfreq, meant) if meant else ():
            trials.setdefault(event.name, []).append(event[:2])
        for marker, spans in trials.items():
            own, (starts, seconds) = rows[rows_of[marker]], np.transpose(spans)
            lengths[own] = seconds[(np.searchsorted(starts, onsets[own], "right") - 1).clip(0)]
    return np.log(lengths).round(2)

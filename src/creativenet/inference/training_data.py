"""How a signal relates to a decoder's training data: far outside them, or a copy of them.

A model gives confident answers to any input, so a signal in another gain or reference gets no prediction.
A copy is known by a few of the landmarks by which a study is searched for copies. A decoder does not keep the
signal to confirm a match on, so matches confirm each other.

Warns
-----
other_amplitude
    The signal is over 4 times larger or smaller than in training, and outside the range of the training
    recordings. It gets no prediction. Check the electrodes, or set `data.read.unit` or `data.read.scale`.
other_reference
    The signal has a reference from which that of training cannot be recovered, or a flat channel. It gets no
    prediction. Train with `preprocess.reference.to=average`, which reads any reference.
trained_on
    The decoder was fitted on this recording, on part of it or on a copy, so `score` makes no test. Use other
    recordings.
"""

import re
from collections.abc import Sequence
from itertools import combinations, compress
from typing import Any

import numpy as np
import pandas as pd

from creativenet.auditing.copies import landmarks
from creativenet.caveats import Caveat
from creativenet.inference.card import Card
from creativenet.models.contract import Arrays
from creativenet.preprocessing.cache import CleanRecording, CleanStudy
from creativenet.windows import Windows
from creativenet.windows.groups import rows_by

SPAN_S = 30.0  # a window is judged by the median of so much signal, so that an artefact does not decide
OUTSIDE = ("other_amplitude", "other_reference")
# By how much each of `measures` may differ from the median training recording's. People differ in amplitude
# by up to about 2, and in the others by less.
_FACTORS = np.array([4.0, 3.0, 5.0])
_BEYOND_EXTREMES = 1.25
_ZERO = 0.02  # of the amplitude: what rounding leaves of a reference
_NEARLY_ZERO = 0.25  # and what interpolating a channel does
_USUAL_REFERENCES = {"Cz", "FCz", "CPz", "Fz", "AFz", "Fpz", "Pz", "A1", "A2", "M1", "M2", "TP9", "TP10"}
_SAMPLE = 32  # windows that describe a training recording
_BATCH = 64


def measures(signals: np.ndarray) -> np.ndarray:
    """Three numbers for each of (windows, channels, samples), as (windows, 3).

    The amplitude is the lower quartile of the channels' standard deviations, which loose electrodes leave as
    it is. The others are relative sizes: of the mean of all channels, which an average reference removes, and
    of the quietest channel or mean of two, which a reference to those removes.
    """
    centred = signals - signals.mean(-1, keepdims=True, dtype=float)
    covariances = centred @ centred.mT / signals.shape[-1]
    variances = covariances.diagonal(axis1=1, axis2=2)
    typical = np.quantile(variances, 0.25, axis=1) + 1e-30
    common = covariances.mean((1, 2)) / (variances.mean(1) + 1e-40)
    quietest = (variances[:, :, None] + variances[:, None] + 2 * covariances).min((1, 2)) / (4 * typical)
    return np.sqrt(np.column_stack([typical, common.clip(0.05**2), quietest.clip(_ZERO**2)]))


def training_range(windows: Windows, rows: np.ndarray, any_reference: bool) -> dict[str, Any]:
    """The fields of a `Card` that describe the signal of the training windows `rows`.

    `any_reference` says that the cleaning or the model's input takes the reference out.
    """
    channels, typical, residues = windows.study.channels, [], []
    usual = [name for name in channels if name in _USUAL_REFERENCES]
    references = [channels, *combinations(usual, 1), *combinations(usual, 2)]
    weights = np.array([np.isin(channels, names) / len(names) for names in references])
    recordings = rows_by(windows.table["recording"].to_numpy(str), rows)
    for own in recordings.values():
        signals = windows.read(own[:: -(-len(own) // _SAMPLE)])
        typical.append(np.median(measures(signals), axis=0))
        residues.append(np.median((weights @ signals).std(-1), axis=0) / typical[-1][0])
    holds = (np.median(residues, axis=0) < _ZERO) & (np.max(residues, axis=0) < _NEARLY_ZERO)
    zero = list(compress(references, holds))
    median = np.median(typical, axis=0)
    lowest = np.minimum(median / _FACTORS, np.min(typical, axis=0) / _BEYOND_EXTREMES)
    highest = np.maximum(median * _FACTORS, np.max(typical, axis=0) * _BEYOND_EXTREMES)
    limits, matters = tuple(zip(lowest.tolist(), highest.tolist(), strict=True)), not (zero or any_reference)
    stated = {
        _named(one.provenance["reference"]) for one in windows.study.recordings if one.name in recordings
    }
    return {
        "amplitude_v": float(median[0]),
        "limits": limits if matters else limits[:1],
        "reference_channels": tuple(zero[0]) if zero and not any_reference else (),
        "stated_references": tuple(sorted(stated)) if matters and all(stated) else (),
    }


def _named(stated: str | None) -> str:
    """A stated reference, if it is one that can be compared. Mastoids count as the ears beside them."""
    name = {"linked mastoids": "linked ears", "M1": "A1", "M2": "A2"}.get(stated or "", stated or "")
    return name if re.fullmatch(r"average|linked ears|bipolar|ref|[A-Z]\w*", name) else ""


def rereferenced(card: Card, signals: np.ndarray) -> np.ndarray:
    """(windows, channels, samples) in the reference of training, if that was among its channels."""
    if not card.reference_channels:
        return signals
    reference = signals[:, np.isin(card.channels, card.reference_channels)].mean(1, keepdims=True)
    differs = reference.std(-1, keepdims=True) > _ZERO * np.median(signals.std(-1), axis=1)[:, None, None]
    return np.asarray(signals - differs * reference)


def outside(card: Card, measured: np.ndarray, stated: str | None) -> np.ndarray:
    """For each row of `measures`, the one of `OUTSIDE` that applies, or "". `stated` is their reference."""
    lowest, highest = np.transpose(card.limits or [card.amplitude_v * _FACTORS[0] ** np.array([-1, 1])])
    known = measured[:, : len(lowest)]
    far = (known < lowest) | (known > highest)
    contradicts = bool(card.stated_references) and _named(stated) not in ("", *card.stated_references)
    return np.select([far[:, 1:].any(1) | contradicts, far[:, 0]], OUTSIDE[::-1], "")


def screen(card: Card, windows: Windows, rows: np.ndarray) -> tuple[np.ndarray, list[Caveat]]:
    """`outside` for `rows`, the windows of one recording, and the warnings.

    Where the recording as a whole lies outside, every window does.
    """
    batches = np.split(rows, range(_BATCH, len(rows), _BATCH))
    measured = np.concatenate([measures(rereferenced(card, windows.read(batch))) for batch in batches])
    onsets = pd.to_timedelta(windows.table["start"].to_numpy()[rows] / card.sfreq, "s")
    order = np.argsort(onsets, kind="stable")
    nearby = pd.DataFrame(measured, onsets).iloc[order].rolling(pd.Timedelta(SPAN_S, "s"), center=True)
    whole = np.median(measured, axis=0, keepdims=True)
    typical = nearby.median().to_numpy()[np.argsort(order)]
    name = windows.table["recording"].iloc[rows[0]]
    stated = next(one.provenance["reference"] for one in windows.study.recordings if one.name == name)
    if outside(card, whole, stated)[0]:
        typical = whole.repeat(len(rows), axis=0)
    statuses = outside(card, typical, stated)
    return statuses, [
        outside_caveat(card, code, name, typical[statuses == code][0]) for code in OUTSIDE if code in statuses
    ]


def outside_caveat(card: Card, code: str, owner: str, measured: np.ndarray) -> Caveat:
    if code == "other_amplitude":
        return Caveat(
            "other_amplitude",
            f"{owner} has an amplitude of {measured[0] * 1e6:.3g} µV where the training data had "
            f"{card.amplitude_v * 1e6:.3g} µV, so it gets no prediction there. Check the electrodes; correct "
            "a wrong unit or gain with data.read.scale=FACTOR.",
        )
    return Caveat(
        "other_reference",
        f"{owner} has another reference than the training data, or a flat channel, so it gets no prediction "
        "there. Give the signal as it was recorded, or train with preprocess.reference.to=average, which "
        "reads any reference.",
    )


_KEPT = 192  # landmarks of each recording, over all its bands and groups of channels
_ALIKE = 0.93  # cosine between two landmarks
_IN_STEP, _JITTER_S = 6, 0.1  # matches at one offset in time; unrelated recordings reach 3
_EXACT, _DISTINCT = 10, 8.0  # matches that are so many times nearer than the second best, as in epochs
_AT_ONCE = 256


def kept_landmarks(study: CleanStudy, hashes: Sequence[str]) -> Arrays:
    """For each kind of landmark, its `vectors` and their `places`: an index in `hashes`, and a time."""
    found: dict[str, list[np.ndarray]] = {}
    for recording in (one for one in study.recordings if one.sha256 in hashes):
        kinds = landmarks(study, recording)
        for kind, (times, vectors) in enumerate(kinds):
            count = min(_KEPT // len(kinds), len(times))
            # Each kind takes other moments, so that a short excerpt holds some.
            picks = ((np.arange(count) + kind / len(kinds)) * len(times) / max(count, 1)).astype(int)
            places = np.column_stack([np.full(count, hashes.index(recording.sha256)), times[picks]])
            found.setdefault(f"{kind}.places", []).append(places.astype(np.float32))
            found.setdefault(f"{kind}.vectors", []).append(vectors[picks])
    return {name: np.concatenate(parts) for name, parts in found.items()}


def original_of(
    study: CleanStudy, recording: CleanRecording, hashes: Sequence[str], kept: Arrays
) -> str | None:
    """That one of `hashes` whose signal `recording` holds, if any. `kept` is from `kept_landmarks`."""
    if recording.sha256 in hashes:
        return recording.sha256
    matches = [np.empty((0, 3))]  # index in `hashes`, offset in seconds, and whether it is exact
    for kind, (times, vectors) in enumerate(landmarks(study, recording) if kept else ()):
        places, known = kept[f"{kind}.places"], kept[f"{kind}.vectors"]
        for start in range(0, len(known) * (len(times) > 1), _AT_ONCE):
            distances = 1 - known[start : start + _AT_ONCE].astype(np.float32) @ vectors.astype(np.float32).T
            best, second = np.partition(distances, 1)[:, :2].clip(1e-3).T  # they are stored in 16 bits
            owners, then_s = places[start : start + _AT_ONCE].T
            exact = (best < 0.01) & (second > _DISTINCT * best)
            found = np.column_stack([owners, times[distances.argmin(1)] - then_s, exact])
            matches.append(found[best < 1 - _ALIKE])
    owners, offsets_s, exact = np.concatenate(matches).T
    for owner in np.unique(owners):
        own_s = np.sort(offsets_s[owners == owner])
        in_step = np.searchsorted(own_s, own_s + _JITTER_S) - np.arange(len(own_s))
        if in_step.max() >= _IN_STEP or exact[owners == owner].sum() >= _EXACT:
            return hashes[int(owner)]
    return None

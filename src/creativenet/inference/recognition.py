"""Knowing a decoder's training recordings by their signal, though filtered, cropped, epoched or saved anew.

A decoder keeps a few of the landmarks by which a study is searched for copies. It does not keep the signal
to confirm a match on, so matches confirm each other.

Warns
-----
trained_on
    The decoder was fitted on this recording, on part of it or on a copy, so `score` makes no test. Use other
    recordings.
"""

from collections.abc import Sequence

import numpy as np

from creativenet.auditing.copies import landmarks
from creativenet.models.contract import Arrays
from creativenet.preprocessing.cache import CleanRecording, CleanStudy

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

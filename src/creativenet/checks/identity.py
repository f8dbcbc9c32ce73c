"""One person under two names.

The covariance between electrodes and the shape of each electrode's spectrum are stable within a person and
differ between people. Two subjects are taken for one if they are alike in both, far beyond the study's other
pairs, and not far short of the two halves of their own data.

Warns
-----
same_person
    Two subjects are far more alike than the study's other pairs, in their covariances and spectra. Names like
    `p7` and `P07_retest` lower the bar. Give each person one name, and number their sessions.
"""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, special

from creativenet.checks.finding import Check
from creativenet.preprocessing.cache import CleanRecording, CleanStudy, cached
from creativenet.preprocessing.harmonise import some
from creativenet.windows.cutting import touches_bad

_VERSION = 2  # of the cached result
_BANDS_HZ = ((4, 8), (8, 13), (13, 20), (20, 30))
_SECONDS, _MOST_CHANNELS, _MOST_RECORDINGS = 60, 32, 6  # read of each recording, and of each subject
_FEWEST_SECONDS, _FEWEST_CHANNELS, _FEWEST_SUBJECTS = 6, 3, 4
_FLOOR = 0.1  # of the mean eigenvalue: the directions that cleaning emptied say nothing about the person
_LEVEL = 0.002  # the chance that strangers stand out so far, if their likeness were normal
_LEAST = 0.15  # likeness, on a scale from strangers (0) to identical (1)
_LEAD = 0.2
_ENOUGH_SUBJECTS = 6
_OF_OWN = 0.3  # the share of the likeness of their own halves that two names must reach

Signature = tuple[np.ndarray, np.ndarray]  # covariances and spectra, each (2 halves, features)


def check_identity(study: CleanStudy) -> Check:
    """Look for subjects whose signals are as alike as one person's.

    Returns
    -------
    Check
        `details["pairs"]` holds the names of each two such subjects.
    """
    subjects = list(dict.fromkeys(recording.subject for recording in study.recordings))
    if len(subjects) == 1:
        return Check("same_person", "passed")
    if len(study.channels) < _FEWEST_CHANNELS or study.sfreq <= 2 * _BANDS_HZ[-1][1]:
        return Check("same_person", "not_checked", "It takes three channels and a rate above 60 Hz.")

    def build() -> tuple[np.ndarray, dict[str, Any]]:
        found = signatures(study)
        return np.empty((0, 0)), {"pairs": alike(found) if len(found) >= _FEWEST_SUBJECTS else None}

    keys = [(recording.key, recording.rows, recording.subject) for recording in study.recordings]
    pairs = cached(["identity", _VERSION, keys], build).facts["pairs"]
    if pairs is None:
        reason = f"It takes {_FEWEST_SUBJECTS} subjects with {_FEWEST_SECONDS} s of signal each."
        return Check("same_person", "not_checked", reason)
    if not pairs:
        return Check("same_person", "passed")
    return Check(
        "same_person",
        "found",
        f"These subjects are as alike as one person's own recordings: {some(list(map(' = '.join, pairs)))}. "
        "A person under two names is not unseen when the other name was trained on, and counts twice in a "
        "test over subjects.",
        "Give each person one name in the manifest's column subject, and number their visits in session.",
        {"pairs": pairs},
    )


def signatures(study: CleanStudy) -> dict[str, Signature]:
    """The signature of each subject who has enough usable signal."""
    found = {}
    owners = pd.Series([recording.subject for recording in study.recordings])
    for subject, rows in owners.groupby(owners, sort=False).indices.items():
        chosen = rows[_evenly(len(rows), _MOST_RECORDINGS)]
        spectra = [_spectra(study.recordings[row], study.sfreq) for row in chosen]
        if sum(part.shape[1] for part in spectra) >= _FEWEST_SECONDS:
            found[str(subject)] = signature([part for part in spectra if part.shape[1] >= 2] or spectra)
    return found


def _evenly(n: int, most: int) -> np.ndarray:
    return np.linspace(0, n - 1, min(n, most)).round().astype(int)


def _spectra(recording: CleanRecording, sfreq: float) -> np.ndarray:
    """(channels, seconds, 31): Fourier coefficients from 0 to 30 Hz, of seconds without a bad span."""
    length = round(sfreq)
    starts = np.arange(recording.n_samples // length) * length
    starts = starts[~touches_bad(recording, sfreq, starts, length)]
    starts = starts[_evenly(len(starts), _SECONDS)]
    rows = np.array(recording.rows)[_evenly(len(recording.rows), _MOST_CHANNELS)]
    stored = np.asarray(np.load(recording.path, mmap_mode="r"))
    pieces = np.empty((len(rows), len(starts), length), np.float32)
    for at, start in enumerate(starts):
        pieces[:, at] = stored[rows, start : start + length]
    pieces -= pieces.mean(axis=2, keepdims=True)
    spectra = fft.rfft(pieces * np.hanning(length).astype(np.float32))[:, :, :31].astype(complex)
    return np.asarray(spectra[:, np.ptp(spectra.real, axis=0).any(axis=1)])


def signature(spectra: list[np.ndarray]) -> Signature:
    """From the `_spectra` of one subject's recordings. Each is halved in time."""
    halves = [np.array_split(part - part.mean(axis=0), 2, axis=1) for part in spectra]
    if min(part.shape[1] for part in spectra) < 2:
        halves = [np.array_split(np.hstack([part - part.mean(axis=0) for part in spectra]), 2, axis=1)]
    covariances, shapes = (
        np.mean([[describe(half) for half in both] for both in halves], axis=0)
        for describe in (_log_covariances, _spectral_shapes)
    )
    return covariances, shapes


def _log_covariances(spectra: np.ndarray) -> np.ndarray:
    features = []
    for low, high in _BANDS_HZ:
        band = spectra[:, :, low:high]
        band = band / (np.linalg.norm(band, axis=(0, 2), keepdims=True) + 1e-30)  # a loud second counts once
        flat = band.reshape(len(band), -1)
        variances, axes = np.linalg.eigh((flat @ flat.conj().T).real)
        logarithm = (axes * np.log(variances.clip(0) / (variances.mean() + 1e-30) + _FLOOR)) @ axes.T
        features.append(logarithm[np.triu_indices(len(logarithm))])
    return np.concatenate(features)


def _spectral_shapes(spectra: np.ndarray) -> np.ndarray:
    """Log power, less what each channel's gain and the spectrum common to all channels account for."""
    power = np.log(np.abs(spectra[:, :, 3:]) ** 2 + 1e-40).mean(axis=1)
    power -= power.mean(axis=0)
    return np.asarray(power - power.mean(axis=1, keepdims=True)).ravel()


def alike(found: dict[str, Signature]) -> list[list[str]]:
    """The pairs of subjects who seem to be one person, the most alike first."""
    names = list(found)
    one, other = np.triu_indices(len(names), 1)
    (spatial, own_spatial), (spectral, own_spectral) = (
        _likeness(np.array([both[part] for both in found.values()]), one, other) for part in (0, 1)
    )
    # Spectra count as far as they tell these subjects apart.
    weight = np.clip(np.median(own_spectral) / max(np.median(own_spatial), 0.1), 0, 1)
    likeness = (spatial + weight * spectral) / (1 + weight)
    own = (own_spatial + weight * own_spectral) / (1 + weight)
    stems = np.array([_stem(name) for name in names])
    hinted = stems[one] == stems[other]
    # Few subjects say little about how far strangers can resemble each other.
    lacking = max(_ENOUGH_SUBJECTS - len(names), 0)
    least = (_OF_OWN + 0.8 / len(names) + 0.2 * lacking) * own
    outlying = _outlying(likeness, _LEVEL / len(likeness)) & (likeness > least)
    isolated = (_lead(likeness, one, other) > _LEAD + 0.1 * lacking) & (
        likeness > np.maximum((0.75 - 0.15 * weight) * own, 0.3)
    )
    same = (
        (outlying | isolated | (hinted & _outlying(likeness, 10 * _LEVEL / max(hinted.sum(), 1))))
        & (likeness > _LEAST)
        & (spatial > _OF_OWN * own_spatial)
        # People who share only a source of interference are alike in space, and not in their spectra.
        & (spectral > _OF_OWN * own_spectral - 0.15 * (1 - weight))
    )
    return [[names[one[at]], names[other[at]]] for at in np.argsort(-likeness) if same[at]]


def _outlying(likeness: np.ndarray, level: float) -> np.ndarray:
    """Above the normal quantile `1 - level`, as estimated from the lower half, which holds no true pairs."""
    middle = np.median(likeness)
    deviation = np.sqrt(np.mean((likeness[likeness <= middle] - middle) ** 2))
    return np.asarray(likeness > middle - special.ndtri(level) * deviation)


def _lead(likeness: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """How far each pair is ahead of the second best match of either, as a share of the way to identical."""
    square = np.full((other.max() + 1,) * 2, -1.0)
    square[one, other] = square[other, one] = likeness
    second = np.minimum(np.sort(square, axis=1)[:, -2], 0.99)
    rival = np.maximum(second[one], second[other])
    return np.asarray((likeness - rival) / (1 - rival))


def _likeness(halves: np.ndarray, one: np.ndarray, other: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pair: how alike the two are, and how alike their own halves. `halves` is (subjects, 2, n).

    Both are correlations, rescaled so that 0 is that with a subject a third of the way down the pair's own
    rankings. A whole group that resembles itself, as one site or one diagnosis may, then stays near 0.
    """
    halves = halves - halves.mean(axis=(0, 1))
    halves /= halves.mean(axis=1).std(axis=0) + 1e-9
    wholes = halves.mean(axis=1)
    sizes = np.linalg.norm(wholes, axis=1) + 1e-9
    correlations = wholes @ wholes.T / np.outer(sizes, sizes)
    own = ((halves[:, 0] * halves[:, 1]).sum(axis=1) / sizes**2).clip(0)
    strangers = np.sort(correlations, axis=1)[:, -1 - max(2, len(wholes) // 3)]
    base = np.minimum((strangers[one] + strangers[other]) / 2, 0.99)
    return (correlations[one, other] - base) / (1 - base), (np.sqrt(own[one] * own[other]) - base) / (
        1 - base
    )


def _stem(name: str) -> str:
    """What `P07`, `p7_retest` and `sub-p7b` share: all up to the first number, or else the first word."""
    name = name.casefold().removeprefix("sub-")
    if match := re.match(r"(\D*)(\d+)", name):
        return re.sub(r"[\W_]", "", match[1]) + str(int(match[2]))
    return re.split(r"[\W_]", name)[0]

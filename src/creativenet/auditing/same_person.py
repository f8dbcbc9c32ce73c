"""One person under two names.

The covariance between electrodes and the shape of each electrode's spectrum are stable within a person and
differ between people. Two subjects are taken for one if they are alike in both, beyond what strangers reach
among so many pairs on so many channels, and not far short of the two halves of their own data.

Warns
-----
same_person
    Two subjects are far more alike than the study's other pairs, in their covariances and spectra. Names like
    `p7` and `P07_retest` lower the bar. Give each person one name, and number their sessions.
"""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft, special

from creativenet.auditing.case import Case
from creativenet.auditing.check import Check
from creativenet.auditing.metadata import one_label_each
from creativenet.errors import UserError, some
from creativenet.preprocessing.cache import CleanRecording, CleanStudy, cached
from creativenet.splits.fold import Fold
from creativenet.windows.cutting import touches_bad

_VERSION = 3  # of the cached result
_BANDS_HZ = ((4, 8), (8, 13), (13, 20), (20, 30))
_SECONDS, _MOST_CHANNELS, _MOST_RECORDINGS = 60, 32, 6  # read of each recording, and of each subject
_FEWEST_SECONDS, _FEWEST_CHANNELS, _FEWEST_SUBJECTS = 6, 3, 4
_FLOOR = 0.1  # of the mean eigenvalue: the directions that cleaning emptied say nothing about the person
_LEVEL = 0.05  # shared among the pairs. Covariances and spectra must each reach it
_LEAST = 0.15  # likeness, on a scale from strangers (0) to identical (1)
_OF_OWN = 0.3  # the share of the likeness of their own halves that two names must reach

Signature = tuple[np.ndarray, np.ndarray]  # covariances and spectra, each (2 halves, features)


def check_same_person(study: CleanStudy) -> Check:
    """Look for subjects whose signals are as alike as one person's.

    Returns
    -------
    Check
        `details["pairs"]` holds the names of each two such subjects, and `details["closest"]` each
        subject's best match, however slight.
    """
    subjects = list(dict.fromkeys(recording.subject for recording in study.recordings))
    if len(subjects) == 1:
        return Check("same_person", "not_applicable")
    if len(study.channels) < _FEWEST_CHANNELS or study.sfreq <= 2 * _BANDS_HZ[-1][1]:
        return Check("same_person", "not_checked", "It takes three channels and a rate above 60 Hz.")

    def build() -> tuple[np.ndarray, dict[str, Any]]:
        found = signatures(study)
        pairs, closest = alike(found) if len(found) >= _FEWEST_SUBJECTS else ([], [])
        return np.empty((0, 0)), {"pairs": pairs, "closest": closest}

    keys = [(recording.key, recording.rows, recording.subject) for recording in study.recordings]
    details = cached(["identity", _VERSION, keys], build).facts
    if not details["closest"]:
        reason = f"It takes {_FEWEST_SUBJECTS} subjects with {_FEWEST_SECONDS} s of signal each."
        return Check("same_person", "not_checked", reason)
    if not (pairs := details["pairs"]):
        return Check("same_person", "passed", details=details)
    return Check(
        "same_person",
        "found",
        f"These subjects are as alike as one person's own recordings: {some(list(map(' = '.join, pairs)))}. "
        "A person under two names is not unseen when the other name was trained on, and counts twice in a "
        "test over subjects.",
        "Give each person one name in the manifest's column subject, and number their visits in session.",
        details,
    )


def control(check: Check, case: Case) -> Check:
    """Refit without training on anyone who may be the tested person.

    Where the label is the person's, one pair that went unnoticed is enough to raise the score. Everyone's
    best match is then left out, whatever was found.
    """
    between = one_label_each(case.windows)
    if check.status != "found" and not (between and case.run.margin() > 0):
        return check if check.status == "passed" else Check(check.code, "not_applicable")
    if check.status == "not_checked":
        return replace(
            check, advice="Record more channels, or test a decoder on people who are recorded anew."
        )
    if case.split.separate_models:
        return replace(check.adding("Each model here is one subject's own."), status="explained")
    pairs = [*check.details["pairs"], *(pair[::-1] for pair in check.details["pairs"])]
    pairs += check.details["closest"] * between
    found = case.refit(
        "one_name", case.windows, [_without_partners(case, fold, pairs) for fold in case.folds]
    )
    how = "Without training on those who most resemble the tested subjects"
    if check.status == "found":
        weighed = case.weighed(check, found, how)
        return replace(weighed, status="found") if between else weighed  # one person counts twice in any test
    check = check.adding(f"{how}, the model scores {case.keep(found)}.")
    advice = "Make sure that nobody has two names, and record more people."
    return check if case.holds(found) else replace(check, status="not_checked", advice=advice)


def _without_partners(case: Case, fold: Fold, pairs: list[list[str]]) -> Fold:
    subjects, labels = case.windows.subjects, case.windows.labels
    tested = set(subjects[fold.test])
    partners = list({other for one, other in pairs if one in tested} - tested)
    train, validation = (rows[~np.isin(subjects[rows], partners)] for rows in (fold.train, fold.validation))
    if len(np.unique(labels[train])) < len(np.unique(labels[fold.train])):
        raise UserError("A class would be left with nobody to train on.")
    return replace(fold, train=train, validation=validation if len(validation) else fold.validation)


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


def alike(found: dict[str, Signature]) -> tuple[list[list[str]], list[list[str]]]:
    """The pairs of subjects who seem to be one person, the most alike first; and everyone's best match."""
    names = list(found)
    one, other = np.triu_indices(len(names), 1)
    stems = np.array([_stem(name) for name in names])
    hinted = stems[one] == stems[other]
    level = np.where(hinted, _LEVEL / max(hinted.sum(), 1), _LEVEL / len(one))
    same, likeness = np.ones(len(one), bool), np.zeros((len(names),) * 2)
    # People who share only a source of interference are alike in space, and not in their spectra.
    for halves in (np.array([both[part] for both in found.values()]) for part in (0, 1)):
        shared, own = _likeness(halves, one, other)
        same &= (_p_of_strangers(halves.mean(axis=1), one, other) < level) & (
            shared > np.maximum(_OF_OWN * own, _LEAST)
        )
        likeness[one, other] = likeness[other, one] = likeness[one, other] + shared
    np.fill_diagonal(likeness, -np.inf)
    pairs = [[names[one[at]], names[other[at]]] for at in np.argsort(-likeness[one, other]) if same[at]]
    return pairs, [[name, names[best]] for name, best in zip(names, likeness.argmax(axis=1), strict=True)]


def _p_of_strangers(features: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each pair, the chance that two strangers' `features`, (subjects, n), correlate as strongly.

    A few channels give features of few dimensions, in which strangers often meet. The dimensions are
    estimated from the lower half of the correlations, which holds no true pairs, and few pairs leave that
    estimate few degrees of freedom.
    """
    standard = (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-9)
    standard /= np.linalg.norm(standard, axis=1, keepdims=True) + 1e-9
    r = (standard @ standard.T)[one, other]
    r = ((r - np.median(r)) / (1 - np.median(r) + 1e-9)).clip(-0.999, 0.999)
    freedom = np.clip(1 / (np.mean(r[r <= 0] ** 2) + 1e-9), 2, features.shape[1]) - 1
    return np.asarray(special.stdtr(min(freedom, len(r) / 2), -r * np.sqrt(freedom / (1 - r**2))))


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

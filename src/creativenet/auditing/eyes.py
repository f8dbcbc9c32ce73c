"""Blinks and glances that follow the label. They show in the EOG, and as slow waves at the front of the head.

Warns
-----
eyes
    The audit found that the EOG or frontal slow waves alone predict the labels. It refits without them: see
    whether that score holds.
"""

import re
from functools import partial

import numpy as np

from creativenet.auditing.artefacts import (
    LEVEL,
    Artefact,
    class_effects,
    filtered,
    over_files,
    over_windows,
    shared_channels,
    slow_waves,
)
from creativenet.auditing.case import Case
from creativenet.auditing.metadata import classes_or_halves
from creativenet.preprocessing.cache import CleanRecording, CleanStudy
from creativenet.recordings.head_model import centred
from creativenet.windows import Windows

_SLOWEST_HZ, _SLOW_HZ = 4, 7  # eyes have most of their power below the first, and little above the second
_COURSE_S = 2.0  # a longer window's course is smoothed to as few samples as this time has
_FOREHEAD = re.compile(r"(fp|af).*|f(7|8|9|10)|nz", re.IGNORECASE)
_BEHIND_IT = re.compile(r"f[ct]?(z|\d+)", re.IGNORECASE)
_DOMINANT = 1.5  # what comes from the eyes is this many times larger at the forehead than elsewhere
_FORWARD = 0.63  # of an electrode's distance from the head's centre


def artefact(case: Case) -> Artefact:
    """The signs are the EOG and the slow waves of the frontal channels; without either, those of all."""
    windows, study = case.windows, case.windows.study
    describe = partial(slow_waves, seconds=windows.settings.length_s)
    slow, forehead = over_windows(windows, describe), _forehead(study)
    frontal = forehead or [row for row, name in enumerate(study.channels) if _BEHIND_IT.fullmatch(name)]
    signs = {}
    if eog := shared_channels(windows, "eog"):
        signs["eog"] = _features(over_files(windows, case.data, eog, describe))
    if frontal:
        signs["frontal_slow_waves"] = _features(slow[:, frontal])
    ahead, behind = _effects(frontal, slow, windows)
    advice = "Remove them with ICA or regression (see preprocess), or have people fixate."
    if not (eog or forehead):
        advice = "To tell them from the brain's slow waves, record an EOG, or Fp1 and Fp2."
    without = partial(
        _without, frontal=frontal, ocular=_class_scatter(slow, windows) if ahead > behind else None
    )
    specific = bool(eog or (forehead and ahead > _DOMINANT * behind))
    return Artefact(
        "eyes",
        "the eyes",
        signs or {"slow_waves": _features(slow)},
        without,
        advice,
        specific,
        _without_slowest,
    )


def _forehead(study: CleanStudy) -> list[int]:
    """The channels nearest the eyes, by name or else by position."""
    named = [row for row, name in enumerate(study.channels) if _FOREHEAD.fullmatch(name)]
    if named or not (placed := [row for row, at in enumerate(study.positions) if at]):
        return named
    points = centred(np.array([study.positions[row] for row in placed]))
    return [row for row, at in zip(placed, points, strict=True) if at[1] > _FORWARD * np.linalg.norm(at)]


def _features(slow: np.ndarray) -> list[np.ndarray]:
    """Two sets of features from slow waves, (windows, channels, n): their course in time, and their power.

    Both are taken along the three strongest directions, among which blinks and glances are.
    """
    slow = 1e6 * slow
    flat = slow.transpose(1, 0, 2).reshape(slow.shape[1], -1)
    axes = np.linalg.eigh(flat @ flat.T)[1][:, ::-1][:, :3]
    strongest = np.einsum("ck,wct->wkt", axes, slow)
    power = np.log(np.mean(np.concatenate([strongest, slow], axis=1) ** 2, axis=2) + 1e-18)
    return [slow_waves(strongest, _COURSE_S).reshape(len(slow), -1), power]


def _effects(channels: list[int], slow: np.ndarray, windows: Windows) -> tuple[float, float]:
    """The most that the classes' slow waves differ on `channels`, if they clearly do; and on the others."""
    (course, p_course), (size, p_size) = (class_effects(one, windows) for one in (slow, slow.std(axis=2)))
    clear = (p_course.min(axis=1) < LEVEL / slow.shape[2]) | (p_size < LEVEL)
    effects = np.sqrt(np.square(course).mean(axis=1) + np.square(size))
    return (effects * clear)[channels].max(initial=0), np.delete(effects, channels).max(initial=0)


def _class_scatter(slow: np.ndarray, windows: Windows) -> np.ndarray:
    """(channels, channels): the covariance of the slow waves by which the classes' means differ."""
    labels = classes_or_halves(windows)
    means = np.array([slow[labels == label].mean(axis=0, dtype=float) for label in np.unique(labels)])
    apart = np.hstack(means - means.mean(axis=0))
    return np.asarray(apart @ apart.T / apart.shape[1])


def _without(windows: Windows, frontal: list[int], ocular: np.ndarray | None) -> tuple[Windows, str]:
    """The frontal channels are regressed out of the others, and then silenced.

    Where the classes' slow waves differ most at the front, `ocular` is their `_class_scatter`. It then all
    but sets the regression, and all slow waves go too. They go instead where no channel lies at the front,
    or none elsewhere.
    """
    n_channels = len(windows.study.channels)
    silenced = frontal if len(frontal) < n_channels else []
    kept, without_slow = np.ones((n_channels, _SLOW_HZ + 1)), ocular is not None or not silenced
    kept[silenced], kept[:, : _SLOW_HZ * without_slow] = 0, 0
    parts = ["the frontal channels"] * bool(silenced) + [f"all below {_SLOW_HZ} Hz"] * without_slow

    def regressed(recording: CleanRecording, signal: np.ndarray) -> np.ndarray:
        scatter = np.atleast_2d(np.cov(signal)) + (0 if ocular is None else 100 * ocular)
        weights = scatter[:, silenced] @ np.linalg.pinv(
            scatter[np.ix_(silenced, silenced)], 1e-8, hermitian=True
        )
        return np.asarray(signal - weights @ signal[silenced], np.float32)

    key = ["regressed", silenced, None if ocular is None else ocular.tolist()]
    return filtered(windows, kept, regressed, key), " and ".join(parts)


def _without_slowest(windows: Windows) -> tuple[Windows, str]:
    kept = np.tile(np.arange(_SLOWEST_HZ + 1) == _SLOWEST_HZ, (len(windows.study.channels), 1))
    return filtered(windows, kept), f"all below {_SLOWEST_HZ} Hz"

"""Correlations with the music, judged against music that nobody heard.

Arrays here have the real music in row 0 and a surrogate in every other row. Under the null hypothesis the
rows are exchangeable, so thresholds and p-values count row 0 among them.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft

_ADJUSTMENTS = 6


def with_surrogates(
    values: np.ndarray, count: int, rng: np.random.Generator, keep_values: bool
) -> np.ndarray:
    """(1 + count, features, frames): `values`, then copies with random phases.

    All features turn by the same phases, which keeps their autocorrelations and their correlations with each
    other (Prichard and Theiler 1994). Random phases also make a series Gaussian, so no outlying frame can
    meet an EEG artefact by chance, as a real one can. `keep_values` restores the real values and the real
    spectrum in turn (Schreiber and Schmitz 1996). That loosens the features' ties a little, which gives the
    surrogates more separate chances than the music has, and so errs on the safe side.
    """
    frames = values.shape[-1]
    turns = np.exp(2j * np.pi * rng.random((count, 1, frames // 2 + 1)))
    turns[..., 0] = 1
    if frames % 2 == 0:
        turns[..., -1] = np.sign(turns[..., -1].real)
    spectrum = fft.rfft(values)
    surrogates = fft.irfft(spectrum * turns, frames)
    for adjustment in range(_ADJUSTMENTS if keep_values else 0):
        if adjustment:
            surrogates = fft.irfft(np.abs(spectrum) * np.exp(1j * np.angle(fft.rfft(surrogates))), frames)
        np.put_along_axis(surrogates, surrogates.argsort(axis=-1), np.sort(values)[None], axis=-1)
    return np.concatenate([values[None], surrogates])


def correlate(music: np.ndarray, courses: np.ndarray) -> np.ndarray:
    """Pearson's r, (rows, features, bands, courses), and 0 where either side is flat.

    `music` is (rows, features, frames) and `courses` (bands, courses, frames).
    """
    return np.tensordot(_unit(music), _unit(courses), axes=(-1, -1))


def thresholds(peaks: np.ndarray, alpha: float) -> np.ndarray:
    """The |r| that at most a share `alpha` of the rows exceed, from each row's highest |r| (rows, ...)."""
    return np.sort(peaks, axis=0)[-1 - int(alpha * len(peaks) + 1e-9)]


def p_value(observed: float, rows: np.ndarray) -> float:
    return float(np.mean(rows >= observed))


def count_contributors(peaks: Sequence[np.ndarray], alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds (features, bands), and for each row how many subjects pass any of them.

    `peaks` holds, for each subject, the highest |r| of that subject's courses: (rows, features, bands).
    """
    limits = thresholds(np.max(peaks, axis=0), alpha)
    return limits, (np.array(peaks) > limits).any(axis=(2, 3)).sum(axis=0)


def _unit(series: np.ndarray) -> np.ndarray:
    centred = series - series.mean(axis=-1, keepdims=True)
    norms = np.linalg.norm(centred, axis=-1, keepdims=True)
    varies = norms > 1e-9 * np.abs(series).max(axis=-1, keepdims=True)
    return (centred / np.where(varies, norms, np.inf)).astype(np.float32)

"""The mean and the log map of covariance matrices, under the affine-invariant metric.

They give pyRiemann's results. Importing pyRiemann loads PyTorch, which takes longer than most linear fits,
and it decomposes a stack on one core, with several copies of it in memory.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate

from creativenet.engines.threads import map_threads

CHUNK_VALUES = 1 << 15  # matrix entries handled at a time, so that a chunk stays in the core's cache
MOST_STEPS = 50
# `series_log` serves a mean and a log map of more windows than these. Predictions come in smaller batches, so
# each is the same whichever windows come with it.
SERIES_FOR_MEAN, SERIES_FOR_MAP = 128, 1024
MOST_SERIES_CHANNELS = 48  # beyond these, its products cost nearly as much as a decomposition
_RANGE = 128  # the series holds for eigenvalues from a matrix's norm down to that over this number squared
_TERMS = 6  # it has this many groups of this many terms
_WIDEST = ((_RANGE - 1) / (_RANGE + 1)) ** 2


def invsqrtm(matrices: np.ndarray) -> np.ndarray:
    """The inverse square root of each of (..., channels, channels)."""
    return _on_eigenvalues(lambda values: 1 / np.sqrt(values), matrices)


def riemannian_mean(matrices: np.ndarray, tolerance: float, start: np.ndarray | None = None) -> np.ndarray:
    """The mean of (windows, channels, channels) by gradient descent, with pyRiemann's step sizes.

    Parameters
    ----------
    tolerance : float
        The last step is the first whose gradient has no greater norm.
    start : ndarray, shape (channels, channels), optional
        By default, the arithmetic mean.
    """
    mean = matrices.mean(0, dtype=float) if start is None else start
    step, shortest = 1.0, np.inf
    for _ in range(MOST_STEPS):
        sums = _of_logs(lambda logs: logs.sum(0), matrices, mean, len(matrices) > SERIES_FOR_MEAN)
        gradient = np.sum(sums, 0) / len(matrices)
        root, norm = _on_eigenvalues(np.sqrt, mean), float(np.linalg.norm(gradient))
        mean = root @ _on_eigenvalues(np.exp, step * gradient) @ root
        step, shortest = (0.95 * step, step * norm) if step * norm < shortest else (0.5 * step, shortest)
        if min(norm, step) <= tolerance:
            break
    return mean


def log_map(matrices: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """(windows, channels, channels) -> (windows, channels (channels + 1) / 2): tangent vectors at `centre`.

    Each is the upper triangle of a logarithm, weighted so that it keeps that matrix's norm.
    """
    rows, columns = np.triu_indices(len(centre))
    weights = np.where(rows == columns, 1, np.sqrt(2))
    many = len(matrices) > SERIES_FOR_MAP
    return np.concatenate(_of_logs(lambda logs: logs[:, rows, columns] * weights, matrices, centre, many))


def series_log(matrices: np.ndarray) -> np.ndarray:
    """The logarithm of each of (windows, channels, channels), from one inverse and 14 products.

    `log X = 2 artanh Z` for `Z = (X - I) / (X + I)`, and `artanh(Z) / Z` is a Chebyshev series in `Z²`, which
    is summed in groups (Paterson and Stockmeyer 1973) in single precision. That takes about half the time of
    a decomposition. The error is near 1e-6, like that of a covariance that was stored in single precision.
    A matrix whose eigenvalues lie too far apart for the series is decomposed.
    """
    identity = np.eye(matrices.shape[-1], dtype=np.float32)
    scale = np.sqrt(np.einsum("wij,wij->w", matrices, matrices))[:, None, None] / _RANGE
    z = (identity - 2 * np.linalg.inv(matrices / scale + identity)).astype(np.float32)
    terms = np.empty((_TERMS + 1, *z.shape), np.float32)
    terms[0], terms[1] = identity, z @ (z * (2 / _WIDEST)) - identity
    twice = 2 * terms[1]
    for degree in range(2, _TERMS + 1):
        np.subtract(twice @ terms[degree - 1], terms[degree - 2], out=terms[degree])
    groups = (_series_weights() @ terms[:-1].reshape(_TERMS, -1)).reshape(terms[:-1].shape)
    twice = 2 * terms[-1]
    for group in range(_TERMS - 1, 1, -1):  # Clenshaw's recurrence
        groups[group - 1] += twice @ groups[group]
        groups[group - 2] -= groups[group]
    logs = np.asarray(z @ (groups[0] + terms[-1] @ groups[1]) + np.log(scale) * identity)
    # Inside the range no Chebyshev polynomial exceeds 1. Just outside it, one of high degree is large.
    probe = twice @ terms[-1] - identity
    probe = 2 * probe @ probe - identity
    if (outside := ~(np.einsum("wij,wij->w", probe, probe) <= len(identity))).any():
        logs[outside] = _exact_log(matrices[outside])
    return logs


@cache
def _series_weights() -> np.ndarray:
    """(groups, terms): the weight of `T_term(u) T_group(T_TERMS(u))`, where `u = 2 z² / _WIDEST - 1`."""

    def quotient(u: np.ndarray) -> Any:
        z = np.sqrt((u + 1) / 2 * _WIDEST)
        return np.asarray(2 * np.arctanh(z) / z)

    weights: np.ndarray = chebinterpolate(quotient, _TERMS**2 - 1).reshape(_TERMS, _TERMS)
    for group in range(_TERMS - 1, 0, -1):  # T(a + b) = 2 T(a) T(b) - T(a - b)
        weights[group - 1, 1:] -= weights[group, :0:-1]
        weights[group, 1:] *= 2
    return weights.astype(np.float32)


def _exact_log(matrices: np.ndarray) -> np.ndarray:
    return _on_eigenvalues(np.log, matrices)


def _suits_series(sample: np.ndarray) -> bool:
    """Narrow bands and short windows give nearly singular matrices, most of which it would pass on."""
    if sample.shape[-1] > MOST_SERIES_CHANNELS or not np.isfinite(sample).all():
        return False
    values = np.linalg.eigvalsh(sample)
    return bool(np.mean(values[:, 0] * _RANGE**2 > np.linalg.norm(values, axis=1)) >= 0.75)


def _of_logs(
    reduce: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray, centre: np.ndarray, many: bool
) -> list[np.ndarray]:
    """`reduce` of each chunk's logarithms, once `centre` is moved to the identity.

    The chunks are shared among the cores that this process may use. They do not depend on that number.
    """
    whitening, size = invsqrtm(centre), max(8, CHUNK_VALUES // centre.size)
    by_series = many and _suits_series(whitening @ matrices[:: max(1, len(matrices) // 12)] @ whitening)
    logarithm = series_log if by_series else _exact_log

    def of_chunk(start: int) -> np.ndarray:
        chunk = matrices[start : start + size].astype(float)
        return reduce(logarithm(whitening @ chunk @ whitening))

    return map_threads(of_chunk, range(0, max(1, len(matrices)), size))


def _on_eigenvalues(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrices).all():
        raise ValueError("A covariance matrix is not finite, or not positive definite.")
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors @ (function(values)[..., None] * vectors.mT))

"""The mean and the log map of covariance matrices, under the affine-invariant metric.

They give pyRiemann's results. Importing pyRiemann loads PyTorch, which takes longer than most linear fits,
and it decomposes a stack on one core, with several copies of it in memory.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from creativenet.engines.local import share_of_cores

CHUNK_VALUES = 1 << 15  # matrix entries handled at a time, so that a chunk stays in the core's cache
MOST_STEPS = 50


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
        gradient = np.sum(_of_logs(lambda logs: logs.sum(0), matrices, mean), 0) / len(matrices)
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
    return np.concatenate(_of_logs(lambda logs: logs[:, rows, columns] * weights, matrices, centre))


def _of_logs(
    reduce: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray, centre: np.ndarray
) -> list[np.ndarray]:
    """`reduce` of each chunk's logarithms, once `centre` is moved to the identity.

    The chunks are shared among the cores that this process may use. They do not depend on that number.
    """
    whitening, size = invsqrtm(centre), max(8, CHUNK_VALUES // centre.size)

    def of_chunk(start: int) -> np.ndarray:
        chunk = matrices[start : start + size].astype(float)
        return reduce(_on_eigenvalues(np.log, whitening @ chunk @ whitening))

    starts = range(0, max(1, len(matrices)), size)
    if len(starts) == 1:
        return [of_chunk(0)]
    with one_blas_thread(), ThreadPoolExecutor(share_of_cores(1)) as threads:
        return list(threads.map(of_chunk, starts))


def one_blas_thread() -> Any:
    """A context for many small products, which BLAS's own threads only slow down."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _on_eigenvalues(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrices).all():
        raise ValueError("A covariance matrix is not finite, or not positive definite.")
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors @ (function(values)[..., None] * vectors.mT))

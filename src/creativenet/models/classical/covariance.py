"""Spatial covariances per band, and their geometry under the affine-invariant metric.

The mean and the log map give pyRiemann's results. Importing pyRiemann loads PyTorch, which takes longer than
most linear fits, and it decomposes a stack on one core, with several copies of it in memory.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache

import numpy as np
import scipy.fft
from threadpoolctl import ThreadpoolController

from creativenet.datamodules.bands import Bands, band_masks
from creativenet.datamodules.representation import ArrayRepresentation
from creativenet.engines.local import share_of_cores
from creativenet.models.classical.features import Features
from creativenet.splits.alignment import Method

CHUNK_VALUES = 1 << 15  # matrix entries handled at a time, so that a chunk stays in the core's cache
MOST_STEPS = 50


@dataclass(frozen=True)
class Covariances(Features):
    """Extracts (windows, bands, channels, channels).

    Without `bands` there is one: the whole cleaned signal.
    """

    bands: Bands | None = None
    """Each as `name: [low, high]` in Hz, as in `{alpha:[8,13]}`. A band is cut from each window's Fourier
    transform. `null` takes the cleaned signal as one band.
    """

    @property
    def band_names(self) -> list[str]:
        return list(self.bands or ["all frequencies"])

    def extraction_key(self) -> object:
        return "covariances", self.bands

    def extract(self, computed: np.ndarray, representation: ArrayRepresentation) -> np.ndarray:
        if self.bands is None:
            return covariance(computed.astype(float))[:, None]
        # By Parseval's theorem a band's covariance is a sum over its bins: no filtered copy is needed.
        n_samples = computed.shape[-1]
        masks = band_masks(self.bands, n_samples, representation.geometry.sfreq, "model.features.bands")
        spectrum = scipy.fft.rfft(computed - computed.mean(-1, keepdims=True))
        parts = [np.ascontiguousarray(spectrum[..., mask]).view(np.float32).astype(float) for mask in masks]
        return shrunk(np.stack([part @ part.mT for part in parts], 1) * 2 / n_samples**2, n_samples)

    def reference(self, extracted: np.ndarray, method: Method) -> np.ndarray:
        """Riemannian re-centring (Zanini 2018): the matrices that move the subject's mean to the identity."""
        if method == "scale":
            power = np.exp(np.log(np.diagonal(extracted, 0, -2, -1)).mean(0, dtype=float))
            return np.eye(power.shape[-1]) / np.sqrt(power)[:, None]
        return invsqrtm(centres(extracted))

    def align(self, extracted: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return reference @ extracted @ reference

    def in_bands(self) -> str:
        edges = ", ".join(f"{low:g}-{high:g}" for low, high in (self.bands or {}).values())
        return f" in the bands {edges} Hz" if edges else ""


def covariance(signals: np.ndarray) -> np.ndarray:
    """(..., channels, samples) -> (..., channels, channels), regularised."""
    centred = signals - signals.mean(-1, keepdims=True)
    return shrunk(centred @ centred.mT / signals.shape[-1], signals.shape[-1])


def shrunk(covariances: np.ndarray, n_samples: int) -> np.ndarray:
    """Oracle approximating shrinkage (Chen 2010), as scikit-learn's `oas` gives it, for a whole stack at
    once.
    """
    size = covariances.shape[-1]
    level = np.trace(covariances, 0, -2, -1)[..., None, None] / size
    energy = np.mean(covariances**2, (-2, -1), keepdims=True)
    excess = (n_samples + 1) * (energy - level**2 / size)
    shrinkage = (energy + level**2) / np.maximum(excess, energy + level**2 + 1e-300)
    return (1 - shrinkage) * covariances + np.maximum(shrinkage * level, 1e-12) * np.eye(size)


def centres(covariances: np.ndarray) -> np.ndarray:
    """The Riemannian mean of (windows, bands, channels, channels) in each band.

    It starts from the mean of a few windows, and stops well within the mean's own sampling error.
    """
    means = []
    for band in covariances.swapaxes(0, 1):
        rough = riemannian_mean(band[:: max(1, len(band) // 64)], 0.5)
        means.append(riemannian_mean(band, 0.1, rough))
    return np.stack(means)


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
    if len(starts) == 1 or (cores := share_of_cores(1)) == 1:
        return list(map(of_chunk, starts))
    with _thread_pools().limit(limits=1, user_api="blas"), ThreadPoolExecutor(cores) as threads:
        return list(threads.map(of_chunk, starts))


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _on_eigenvalues(function: Callable[[np.ndarray], np.ndarray], matrices: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrices).all():
        raise ValueError("A covariance matrix is not finite, or not positive definite.")
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors @ (function(values)[..., None] * vectors.mT))

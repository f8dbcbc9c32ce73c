"""Spatial covariances by band, their Riemannian geometry, and their tangent space (Barachant 2012).

The mean and the log map, under the affine-invariant metric, give pyRiemann's results. Importing pyRiemann
loads PyTorch, which takes longer than most linear fits, and it decomposes a stack on one core, with several
copies of it in memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import scipy.fft
from numpy.polynomial.chebyshev import chebinterpolate

from creativenet.datamodules.representation import ArrayRepresentation, Bands, band_masks
from creativenet.engines.threads import map_threads
from creativenet.models.classical.features import Features
from creativenet.models.contract import Arrays
from creativenet.splits.alignment import Method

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


@dataclass(frozen=True)
class TangentSpace(Covariances):
    uses_labels = False

    def fit(self, extracted: np.ndarray, labels: np.ndarray, representation: ArrayRepresentation) -> Arrays:
        return {"centres": centres(extracted)}

    def transform(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        return tangent_vectors(extracted, state["centres"])

    def describe(self) -> str:
        return f"tangent-space vectors of OAS covariances{self.in_bands()}"


def tangent_vectors(covariances: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """(windows, bands, channels, channels) -> (windows, bands x channels (channels + 1) / 2)."""
    bands = zip(covariances.swapaxes(0, 1), centres, strict=True)
    return np.hstack([log_map(band, centre) for band, centre in bands])


@dataclass(frozen=True)
class Samples(Features):
    """The windows themselves, in volts, for an estimator that makes its own features."""

    uses_labels = False

    def extraction_key(self) -> object:
        return "signals"

    def reference(self, extracted: np.ndarray, method: Method) -> np.ndarray:
        mean = covariance(extracted).mean(0)
        return invsqrtm(mean if method == "whiten" else np.diag(np.diag(mean)))

    def align(self, extracted: np.ndarray, reference: np.ndarray) -> np.ndarray:
        return reference.astype(np.float32) @ extracted

    def transform(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        return extracted.astype(float) / 1e6

    def describe(self) -> str:
        return "the windows' samples"

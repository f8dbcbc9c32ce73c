"""Spatial covariances per band, and their means."""

from dataclasses import dataclass

import numpy as np
import scipy.fft

from creativenet.datamodules.bands import Bands, band_masks
from creativenet.datamodules.representation import ArrayRepresentation
from creativenet.models.classical.covariance.geometry import invsqrtm, riemannian_mean
from creativenet.models.classical.features import Features
from creativenet.splits.alignment import Method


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

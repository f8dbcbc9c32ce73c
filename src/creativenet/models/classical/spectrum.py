"""Features from the spectrum in narrow bands: its shape on each channel, and its peaks on any."""

from dataclasses import dataclass

import numpy as np
import torch

from creativenet.datamodules.representation import ArrayRepresentation
from creativenet.datamodules.spectra import FLOOR, Spectrum, triangular_bands, whitening_matrix
from creativenet.models.classical.features import Features
from creativenet.models.contract import Arrays
from creativenet.settings import Positive
from creativenet.splits.alignment import Method


@dataclass(frozen=True)
class _NarrowBands(Features):
    """Vectors are scaled to a total variance of one, so that a classifier's `C` suits any number of them."""

    low_hz: Positive = 1.0
    """The lowest frequency."""
    high_hz: Positive = 40.0
    """The highest frequency."""
    step_hz: Positive = 1.0
    """The distance between frequencies."""

    def spectrum(self, representation: ArrayRepresentation) -> Spectrum:
        geometry = representation.geometry
        return Spectrum(geometry.n_samples, geometry.sfreq, self.low_hz, self.high_hz, self.step_hz)

    def vectors(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        return extracted

    def scaled(self, extracted: np.ndarray, state: Arrays) -> Arrays:
        """`state`, with the mean and the scale of the training vectors."""
        vectors = self.vectors(extracted, state)
        return state | {"mean": vectors.mean(0), "norm": np.array([np.sqrt(vectors.var(0).sum()) + 1e-12])}

    def transform(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        return (self.vectors(extracted, state) - state["mean"]) / state["norm"]


@dataclass(frozen=True)
class SpectralShape(_NarrowBands):
    """Each whitened channel's log spectrum, less its mean over frequencies.

    Neither a person's overall amplitude nor an electrode's gain enters it.
    """

    def extract(self, computed: np.ndarray, representation: ArrayRepresentation) -> np.ndarray:
        """(windows, channels, bins, 2): Fourier coefficients, because the whitening depends on the fold."""
        return self.spectrum(representation)(torch.from_numpy(computed)).numpy()

    def reference(self, extracted: np.ndarray, method: Method) -> np.ndarray:
        """(channels, channels + bins): a spatial matrix, beside the gains that flatten each spectrum."""
        spatial = _whitening(extracted) if method == "whiten" else np.eye(extracted.shape[1], dtype="f4")
        bins = torch.arange(extracted.shape[2]).float()
        smoothing = triangular_bands(bins, bins, max(1, len(bins) / 40)).numpy()
        level = np.log(_power(spatial, extracted) @ smoothing.T + FLOOR).mean(0)
        return np.hstack([spatial, np.exp(-level / 2)])

    def align(self, extracted: np.ndarray, reference: np.ndarray) -> np.ndarray:
        spatial, gains = np.hsplit(reference.astype(np.float32), [len(reference)])
        return _mixed(spatial, extracted) * gains[..., None]

    def fit(self, extracted: np.ndarray, labels: np.ndarray, representation: ArrayRepresentation) -> Arrays:
        bands = self.spectrum(representation).bands.numpy()
        return self.scaled(extracted, {"whitening": _whitening(extracted), "bands": bands})

    def vectors(self, extracted: np.ndarray, state: Arrays) -> np.ndarray:
        logs = np.log(_power(state["whitening"], extracted) @ state["bands"].T + FLOOR)
        return (logs - logs.mean(-1, keepdims=True)).reshape(len(logs), -1)

    def describe(self) -> str:
        return f"the shape of each whitened channel's log spectrum, in steps of {self.step_hz:g} Hz"


@dataclass(frozen=True)
class SpectralPeaks(_NarrowBands):
    """`Spectrum.peaks`: narrow rhythms, wherever on a person's head they lie."""

    step_hz: Positive = 0.5

    def extract(self, computed: np.ndarray, representation: ArrayRepresentation) -> np.ndarray:
        """(windows, bands)."""
        spectrum = self.spectrum(representation)
        return spectrum.peaks(spectrum(torch.from_numpy(computed))).numpy()

    def fit(self, extracted: np.ndarray, labels: np.ndarray, representation: ArrayRepresentation) -> Arrays:
        return self.scaled(extracted, {})

    def describe(self) -> str:
        return f"each window's canonical correlation with sinusoids, in steps of {self.step_hz:g} Hz"


def _whitening(coefficients: np.ndarray) -> np.ndarray:
    sample = coefficients[:: max(1, len(coefficients) // 256)]
    return whitening_matrix(torch.tensor(sample).flatten(2)).numpy()


def _mixed(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    return (matrix @ coefficients.reshape(*coefficients.shape[:2], -1)).reshape(coefficients.shape)


def _power(matrix: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    mixed = _mixed(matrix, coefficients)
    return mixed[..., 0] ** 2 + mixed[..., 1] ** 2

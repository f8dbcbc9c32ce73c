"""Log power per band and channel."""

from dataclasses import dataclass, field

import numpy as np
import scipy.fft

from creativenet.datamodules.representation import ArrayRepresentation, Bands, band_masks
from creativenet.exhibit import Exhibit
from creativenet.models.classical.features import Features, band_weights, channel_weights
from creativenet.models.contract import Arrays

BANDS: Bands = {
    "delta": (1, 4),
    "theta": (4, 8),
    "alpha": (8, 13),
    "low_beta": (13, 20),
    "high_beta": (20, 30),
    "gamma": (30, 40),
}


@dataclass(frozen=True)
class BandPower(Features):
    bands: Bands = field(default_factory=BANDS.copy)
    """Each as `name: [low, high]` in Hz. A band is cut from each window's Fourier transform."""

    def extract(self, computed: np.ndarray, representation: ArrayRepresentation) -> np.ndarray:
        """(windows, bands, channels), from a Hann periodogram."""
        n_samples = computed.shape[-1]
        masks = band_masks(self.bands, n_samples, representation.geometry.sfreq, "model.features.bands")
        spectrum = scipy.fft.rfft((computed - computed.mean(-1, keepdims=True)) * np.hanning(n_samples))
        return np.log(np.abs(spectrum) ** 2 @ masks.T / n_samples**2 + 1e-12).mT

    def exhibits(
        self, state: Arrays, weights: np.ndarray | None, representation: ArrayRepresentation
    ) -> list[Exhibit]:
        if weights is None:
            return []
        bands = list(self.bands)
        return [
            channel_weights(bands, weights.reshape(len(bands), -1), representation),
            *band_weights(bands, weights),
        ]

    def describe(self) -> str:
        return f"the log power of each channel in {len(self.bands)} bands"

"""Spectra at 1 Hz, the individual alpha frequency, and the bands that hang on it (Klimesch 1999)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field
from scipy import signal

from creativenet.analyses.sources.spectra import band_covariances, segment_spectra
from creativenet.errors import UserError
from creativenet.settings import NonNegative, Settings

HZ = np.arange(1, 41)
# Edges from the individual alpha frequency.
BANDS = {"low_alpha": (-2.0, 0.0), "high_alpha": (0.0, 2.0), "alpha": (-2.0, 2.0)}
_Frequency = Annotated[float, Field(ge=4, le=20)]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The real cross-spectrum of some epochs, (frequencies, channels, channels) in V²/Hz."""

    channels: tuple[str, ...]
    cross: np.ndarray
    epochs: int

    @classmethod
    def of(cls, epochs: np.ndarray, channels: Sequence[str], sfreq: float) -> "Spectrum":
        spectra = segment_spectra(epochs, round(sfreq), sfreq)[..., HZ]
        return cls(tuple(channels), band_covariances(spectra, np.eye(len(HZ))), len(epochs))

    @classmethod
    def pooled(cls, spectra: Sequence["Spectrum"], channels: Sequence[str]) -> "Spectrum":
        """The mean over all epochs, at `channels`, against their average."""
        total = sum(spectrum.epochs for spectrum in spectra)
        cross = np.zeros((len(HZ), len(channels), len(channels)))
        for spectrum in spectra:
            rows = [spectrum.channels.index(name) for name in channels]
            cross += spectrum.epochs / total * spectrum.cross[:, rows][:, :, rows]
        reference = np.eye(len(channels)) - 1 / len(channels)
        return cls(tuple(channels), reference @ cross @ reference, total)

    @property
    def power(self) -> np.ndarray:
        """(channels, frequencies)."""
        return np.einsum("fcc->cf", self.cross)

    @property
    def relative_power(self) -> np.ndarray:
        return self.power / self.power.mean()

    def bands(self, alpha_hz: float, relative: bool) -> np.ndarray:
        """(bands, channels, channels): the area under the spectrum, with straight lines between its bins."""
        grids = [alpha_hz + np.linspace(low, high, 201) for low, high in BANDS.values()]
        weights = [np.trapezoid(np.maximum(1 - np.abs(grid - HZ[:, None]), 0), grid) for grid in grids]
        return np.tensordot(np.array(weights), self.cross, axes=1) / (self.power.mean() if relative else 1)


class Peak(NamedTuple):
    hz: float
    height_db: float  # above the 1/f line


@dataclass(frozen=True)
class AlphaSettings(Settings):
    search_hz: tuple[_Frequency, _Frequency] = (6.0, 13.0)
    """The range in which the individual alpha frequency is sought: the largest peak of the posterior
    electrodes, interpolated between bins.
    """
    min_peak_db: NonNegative = 3.0
    """How far a peak must stand above the 1/f line. A player without such a peak has "no clear peak"."""
    fallback_hz: _Frequency = 10.0
    """The centre of the alpha bands for a player without a clear peak."""
    relative: bool = False
    """Report the change in relative power, in place of absolute power."""

    def __post_init__(self) -> None:
        if self.search_hz[0] >= self.search_hz[1]:
            raise UserError("analysis.alpha.search_hz is no range. Give [LOW,HIGH] in Hz, as in [6,13].")

    def peak(self, power: np.ndarray) -> Peak | None:
        """The most powerful local maximum of (frequencies,) that stands clear of the 1/f line, if any."""
        level_db = 10 * np.log10(power)
        low_hz, high_hz = self.search_hz
        flanks = (HZ >= 2) & (HZ <= 30) & ((low_hz > HZ) | (high_hz + 1 < HZ))
        line_db = np.polyval(np.polyfit(np.log(HZ[flanks]), level_db[flanks], 1), np.log(HZ))
        clear = [
            top
            for top in signal.find_peaks(level_db)[0]
            if low_hz <= HZ[top] <= high_hz and level_db[top] - line_db[top] >= self.min_peak_db
        ]
        if not clear:
            return None
        top = max(clear, key=lambda index: level_db[index])
        # A parabola through the top three bins places the peak between them.
        before, at, after = level_db[top - 1 : top + 2]
        return Peak(
            float(HZ[top] + (before - after) / (2 * (before - 2 * at + after))), float(at - line_db[top])
        )

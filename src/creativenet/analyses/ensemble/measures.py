"""What is measured in signals: spectra and alpha bands (Klimesch 1999), coupling, and muscle activity."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd
from pydantic import Field
from scipy import fft, ndimage, signal

from creativenet.analyses.sources.inverse import Bands, band_covariances, band_weights, segment_spectra
from creativenet.errors import UserError
from creativenet.recordings.events import Event
from creativenet.settings import NonNegative, Positive, Settings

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


MEASURES = ("phase_locking", "envelope_correlation")
MIN_EPOCHS = 5


def coupling(epochs: Mapping[str, np.ndarray], sfreq: float, bands: Bands) -> pd.DataFrame:
    """One row for each pair of players, band and measure. `epochs`: player -> (epochs, channels, samples).

    Each measure is taken within an epoch, then averaged over epochs and channels. The surrogates rotate one
    player's epochs by every possible step. `p_corrected` allows for all rows, through their largest z.
    """
    length = next(iter(epochs.values())).shape[-1]
    spectra = {player: fft.rfft(signals) for player, signals in epochs.items()}
    names, by_shift = [], []
    for band, weights in zip(bands, band_weights(bands, length, sfreq, "analysis.bands"), strict=True):
        courses = {player: _courses(spectrum[..., weights > 0]) for player, spectrum in spectra.items()}
        for first, second in itertools.combinations(epochs, 2):
            for measure, ours, theirs in zip(MEASURES, courses[first], courses[second], strict=True):
                names.append((first, second, band, measure))
                by_shift.append(_by_shift(ours, theirs))
    values = np.array(by_shift)  # (rows, shifts); shift 0 is what happened
    # Shift 0 counts in the mean and spread too: only then are all shifts exchangeable.
    z = (values - values.mean(axis=1, keepdims=True)) / np.maximum(values.std(axis=1, keepdims=True), 1e-12)
    return pd.DataFrame(names, columns=["player", "partner", "band", "measure"]).assign(
        epochs=values.shape[1],
        value=values[:, 0],
        surrogate_mean=values[:, 1:].mean(axis=1),
        surrogate_sd=values[:, 1:].std(axis=1, ddof=1),
        p=np.mean(values >= values[:, :1], axis=1),
        p_corrected=np.mean(z.max(axis=0) >= z[:, :1], axis=1),
    )


def _courses(bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Phases and envelopes as unit vectors, (channels, epochs, times), so that a product is the measure.

    Inverting only a band's bins gives its analytic signal at a low rate. It also shifts the frequency,
    but equally for everyone, which leaves phase differences as they are.
    """
    analytic = fft.ifft(bins, 4 * bins.shape[-1]).swapaxes(0, 1)
    size = np.abs(analytic)
    return _unit(analytic / np.maximum(size, 1e-30)), _unit(size - size.mean(axis=-1, keepdims=True))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def _by_shift(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """(shifts,): the measure between our epoch i and their epoch i + shift, averaged."""
    products = (one @ other.conj().T for one, other in zip(ours, theirs, strict=True))
    pairs = np.asarray(sum(np.abs(each) if np.iscomplexobj(each) else each for each in products)) / len(ours)
    index = np.arange(len(pairs))
    return pairs[index, (index + index[:, None]) % len(index)].mean(axis=1)


_HIGH_PASS_HZ = 20.0
_MAINS_HZ = (50.0, 60.0)


@dataclass(frozen=True)
class EmgSettings(Settings):
    threshold: Annotated[float, Field(gt=1)] = 3.0
    """A muscle is on while its 50 ms RMS above 20 Hz exceeds this multiple of its quiet level."""
    shortest_s: Positive = 0.15
    """Briefer pauses are bridged, and then briefer bursts are dropped."""

    def periods(self, emg: np.ndarray, sfreq: float) -> list[Event]:
        """Spans named `on` and `off` that cover (samples,) without a gap."""
        power = _muscle_band(emg, sfreq) ** 2
        settled = _mean_over(power, 0.25 * sfreq)
        # Stretches of digital silence are padding or a loose lead, and say nothing about the quiet level.
        alive = _mean_over(np.diff(emg, prepend=emg[0]) != 0, 0.25 * sfreq) > 0.1
        quiet = np.percentile(settled[alive], 5) if alive.any() else np.inf
        active = _mean_over(power, 0.05 * sfreq) > self.threshold**2 * quiet
        for state in (False, True):
            for start, stop in _runs(active):
                if active[start] == state and stop - start < self.shortest_s * sfreq:
                    active[start:stop] = not state
        return [
            Event(start / sfreq, (stop - start) / sfreq, "on" if active[start] else "off")
            for start, stop in _runs(active)
        ]


def envelope(values: np.ndarray, length: int) -> np.ndarray:
    """The standard deviation of each `length` samples, for drawing."""
    return values[: len(values) // length * length].reshape(-1, length).std(axis=1)


def _muscle_band(emg: np.ndarray, sfreq: float) -> np.ndarray:
    """Without movement artefact or mains hum. The notches are wide, because a narrow one rings."""
    stages = [signal.butter(2, _HIGH_PASS_HZ, "high", fs=sfreq, output="sos")]
    stages += [signal.tf2sos(*signal.iirnotch(hz, 5, sfreq)) for hz in _MAINS_HZ if hz < 0.45 * sfreq]
    # Forwards only: a zero-phase filter would spread a burst to before its onset.
    return signal.sosfilt(np.vstack(stages), emg - emg[0])


def _mean_over(values: np.ndarray, samples: float) -> np.ndarray:
    return ndimage.uniform_filter1d(values.astype(float), max(round(samples), 1))


def _runs(states: np.ndarray) -> list[tuple[int, int]]:
    edges = [0, *(np.flatnonzero(np.diff(states)) + 1).tolist(), len(states)]
    return list(itertools.pairwise(edges))

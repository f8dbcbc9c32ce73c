"""One simulated person: a head, a cap, the sources inside, and their random time courses."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from creativenet.recordings.head_model import (
    CENTRE_MM,
    SEMI_AXES_MM,
    Head,
    head_to_mni_mm,
    standard_electrodes_m,
)
from creativenet.recordings.simulation.planting import LEAD_IN_S, Block, Rhythm


class Noise:
    def __init__(self, n_samples: int, sfreq: float, rng: np.random.Generator) -> None:
        self.n_samples, self.sfreq, self.rng = n_samples, sfreq, rng
        self._padded = fft.next_fast_len(n_samples, real=True)
        self._hz = fft.rfftfreq(self._padded, 1 / sfreq)

    def background(self, count: int, exponent: float, peak_hz: float) -> np.ndarray:
        """Power falls as 1/f^exponent above 1 Hz, with a modest peak at `peak_hz`."""
        peak = 1 + 5 * np.exp(-0.5 * (self._hz - peak_hz) ** 2)
        return self._shaped(count, np.sqrt(peak * np.maximum(self._hz, 1) ** -exponent) * (self._hz > 0.3))

    def band(self, count: int, low_hz: float, high_hz: float) -> np.ndarray:
        return self._shaped(count, (self._hz >= low_hz) & (self._hz <= high_hz))

    def peak(self, count: int, centre_hz: float, width_hz: float) -> np.ndarray:
        """A Gaussian peak in power, with the standard deviation `width_hz`."""
        return self._shaped(count, np.exp(-0.25 * ((self._hz - centre_hz) / width_hz) ** 2))

    def slow(self, count: int, step_s: float) -> np.ndarray:
        """Straight lines between independent values, `step_s` apart."""
        time = np.arange(self.n_samples) / (step_s * self.sfreq)
        knots = self.rng.standard_normal((count, int(time[-1]) + 3)) * np.sqrt(1.5)
        lines = [np.interp(time + self.rng.random(), np.arange(len(row)), row) for row in knots]
        return np.array(lines, dtype=np.float32)

    def waxing(self, count: int, sd_db: float) -> np.ndarray:
        """Amplitude factors near 1. They make a source non-Gaussian, which is what lets ICA find it."""
        return np.exp(self.slow(count, 1.0) * np.float32(sd_db * np.log(10) / 20))

    def blinks(self, per_minute: float) -> np.ndarray:
        """(samples,): bumps of 0.3 s, about 1 high."""
        bump = np.hanning(round(0.3 * self.sfreq))
        course = np.zeros(self.n_samples, dtype=np.float32)
        count = self.rng.poisson(per_minute * self.n_samples / self.sfreq / 60)
        for start in self.rng.integers(0, self.n_samples - len(bump), count):
            span = course[start : start + len(bump)]
            np.maximum(span, bump * self.rng.uniform(0.7, 1.2), out=span)
        return course

    def within(self, signals: np.ndarray, low_hz: float, high_hz: float) -> np.ndarray:
        """The part of `signals` that lies in a band."""
        inside = (self._hz >= low_hz) & (self._hz <= high_hz)
        return fft.irfft(fft.rfft(signals, self._padded) * inside, self._padded)[:, : self.n_samples]

    def _shaped(self, count: int, amplitude: np.ndarray) -> np.ndarray:
        white = self.rng.standard_normal((count, 2 * len(amplitude)), dtype=np.float32).view(np.complex64)
        scale = self._padded / (2 * np.sqrt(np.sum(np.square(amplitude, dtype=float))))
        return fft.irfft(white * (scale * amplitude).astype(np.float32), self._padded)[:, : self.n_samples]


_BACKGROUND_SOURCES = 40
_BACKGROUND_UV = 8.0
_OCCIPITAL_MM = ((-18.0, -88.0, 12.0), (18.0, -88.0, 12.0))
_EYES_MM = np.array([[-32.0, 70.0, -35.0], [32.0, 70.0, -35.0]])


class Person:
    """People differ in skull, cap placement, source positions, alpha frequency, 1/f slope and amplitude."""

    def __init__(self, channels: Sequence[str], sfreq: float, seed: Sequence[int]) -> None:
        self.sfreq = sfreq
        self.rng = rng = np.random.default_rng(seed)
        # Four shells, where the analyses assume three: a source is never found with the model that made it.
        self._head = Head((0.85, 0.88, 0.93, 1.0), (0.33, 1.65, 0.33 / rng.uniform(20, 50), 0.33))
        cap_m = standard_electrodes_m(channels)
        self._electrodes_m = cap_m + rng.normal(0, 0.002, 3) + rng.normal(0, 0.001, cap_m.shape)
        self._shift_mm = rng.normal(0, 2, 3)
        self._size = rng.uniform(0.85, 1.15)
        self._exponent = rng.uniform(1.2, 1.5)
        self.alpha_hz = float(rng.uniform(9.3, 11.0))
        self._background = self._scattered_sources()

    def perform(self, blocks: Sequence[Block], rhythms: Sequence[Rhythm], effect: float) -> np.ndarray:
        """(channels, samples) in µV. The random numbers do not depend on `effect` or on the labels."""
        noise = self.noise(blocks[-1].onset_s + blocks[-1].duration_s + LEAD_IN_S)
        idling = noise.peak(2, self.alpha_hz, 0.6) * noise.waxing(2, 3.0)
        eeg_uv = self.background_uv(noise) + self.topographies(_OCCIPITAL_MM) @ (5 * idling)
        for rhythm in rhythms:
            course = rhythm.amplitude_uv * noise.band(1, *rhythm.band_hz) * noise.waxing(1, 2.0)
            course *= 10 ** (effect * power_course_db(rhythm, blocks, noise.n_samples, self.sfreq) / 20)
            course += 5 * noise.background(1, self._exponent, self.alpha_hz) * noise.waxing(1, 3.0)
            eeg_uv += self.topographies([rhythm.mni_mm]) @ course
        return eeg_uv + np.outer(self.blink_topography(), 70 * noise.blinks(per_minute=5))

    def noise(self, duration_s: float) -> Noise:
        return Noise(round(math.ceil(duration_s) * self.sfreq), self.sfreq, self.rng)

    def background_uv(self, noise: Noise, with_alpha: bool = True) -> np.ndarray:
        """(channels, samples): 1/f activity from all over the brain, electrode drift and sensor noise."""
        channels, count = self._background.shape
        sources = noise.background(count, self._exponent, self.alpha_hz if with_alpha else -np.inf)
        eeg_uv = self._background @ (sources * noise.waxing(count, 3.0))
        eeg_uv += 4 * noise.slow(channels, 15.0)
        eeg_uv += 0.6 * self.rng.standard_normal(eeg_uv.shape, dtype=np.float32)
        return eeg_uv

    def topographies(self, sources_mm: Sequence[Sequence[float]]) -> np.ndarray:
        """(channels, sources) for dipoles that point outwards, about 1 at the strongest channel."""
        placed_mm = np.array(sources_mm) + self._shift_mm
        fields = self._fields(placed_mm, self._head.sources_in_sphere(placed_mm))
        return (self._size * fields / np.abs(fields).max(axis=0)).astype(np.float32)

    def blink_topography(self) -> np.ndarray:
        """(channels,), 1 at the strongest: two dipoles at the eyes, which lie outside the shells."""
        offsets = head_to_mni_mm(self._electrodes_m)[:, None] - _EYES_MM
        field = (offsets @ [0.0, 0.5, 0.85] / (np.sum(offsets**2, axis=-1) + 40**2) ** 1.5).sum(axis=1)
        return (field / field.max()).astype(np.float32)

    def _scattered_sources(self) -> np.ndarray:
        directions = self.rng.standard_normal((_BACKGROUND_SOURCES, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        directions[directions[:, 2] < -0.2, 2] *= -1
        places_mm = CENTRE_MM + SEMI_AXES_MM * directions * self.rng.uniform(0.4, 0.7, (len(directions), 1))
        fields = self._fields(places_mm, directions + self.rng.normal(0, 0.5, directions.shape))
        typical = np.sqrt(np.mean(np.sum(fields**2, axis=1)))
        return (self._size * _BACKGROUND_UV * fields / typical).astype(np.float32)

    def _fields(self, places_mm: np.ndarray, moments: np.ndarray) -> np.ndarray:
        return np.einsum("csk,sk->cs", self._head.lead_field(self._electrodes_m, places_mm), moments)


def power_course_db(rhythm: Rhythm, blocks: Sequence[Block], n_samples: int, sfreq: float) -> np.ndarray:
    """(samples,): the planted change in power. Its steps take 50 ms, so that they make no clicks."""
    course = np.zeros(n_samples, dtype=np.float32)
    for block in blocks:
        start_s, stop_s = rhythm.segment_s or (0.0, block.duration_s)
        span = slice(round((block.onset_s + start_s) * sfreq), round((block.onset_s + stop_s) * sfreq))
        course[span] = rhythm.power_db.get(block.label, 0.0)
    ramp = np.hanning(2 * round(0.025 * sfreq) + 1)
    return np.convolve(course, (ramp / ramp.sum()).astype(np.float32), mode="same")

"""Random time courses. Each is (count, samples), with unit variance unless it says otherwise."""

import numpy as np
from scipy import fft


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

    def waxing(self, count: int, spread_db: float) -> np.ndarray:
        """Amplitude factors near 1. They make a source non-Gaussian, which is what lets ICA find it."""
        return np.exp(self.slow(count, 1.0) * np.float32(spread_db * np.log(10) / 20))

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

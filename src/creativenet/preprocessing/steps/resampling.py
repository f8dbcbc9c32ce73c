"""Polyphase resampling that gives the same samples offline and live."""

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np

from creativenet.errors import UserError
from creativenet.preprocessing.step import Log, Processor, Raw, Step, rows_of, samples, stretches
from creativenet.settings import Positive

LOOK_AHEAD = 10  # half the filter's length, in samples of the lower rate
_MOST_UPSAMPLING = 32


class Resampler:
    """The filter of `scipy.signal.resample_poly`, chunk by chunk.

    Output sample k lies at time k / `to_hz`, with no shift. It is given out once `LOOK_AHEAD` further
    samples have arrived. `first` is the index of the first input sample, which is taken to have always
    been there.
    """

    def __init__(self, from_hz: float, to_hz: float, first: int = 0) -> None:
        self._up, self._down = _ratio(from_hz, to_hz)
        self._taps = _taps(self._up, self._down)
        self._half = len(self._taps) // 2
        self.reach = (self._half + self._down) // self._up + 2  # input samples, on each side of an output
        self._start = first - self.reach  # of the buffer
        self._next = round(first * self._up / self._down)
        self._buffer: np.ndarray | None = None

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        from scipy.signal import upfirdn

        chunk, up, down = np.asarray(chunk, dtype=float), self._up, self._down
        if not chunk.size:
            return chunk
        past = np.repeat(chunk[:, :1], self.reach, axis=1) if self._buffer is None else self._buffer
        buffer = self._buffer = np.hstack([past, chunk])
        stop = ((self._start + buffer.shape[1]) * up - self._half - 1) // down + 1
        if stop <= self._next:
            return chunk[:, :0]
        # Zeros before the taps put upfirdn's grid, which starts with the buffer, on the recording's grid.
        zeros = (self._start * up - self._half) % down
        shift = (self._half - self._start * up + zeros) // down
        output = upfirdn(np.pad(self._taps, (zeros, 0)), buffer, up, down)[
            :, self._next + shift : stop + shift
        ]
        needed = max((stop * down - self._half) // up, self._start)
        self._buffer, self._start, self._next = buffer[:, needed - self._start :].copy(), needed, stop
        return np.asarray(output)


def resample(
    signal: np.ndarray, from_hz: float, to_hz: float, spans: Sequence[tuple[int, int]]
) -> np.ndarray:
    """(channels, samples) at another rate. Each of `spans`, which hold every sample, is done by itself."""
    up, down = _ratio(from_hz, to_hz)
    output = np.empty((len(signal), round(signal.shape[1] * up / down)))
    for start, stop in spans:
        first, last = round(start * up / down), round(stop * up / down)
        for at in range(0, len(signal), 16):
            resampler, stretch = Resampler(from_hz, to_hz, start), signal[at : at + 16, start:stop]
            flushed = np.pad(stretch, ((0, 0), (0, resampler.reach)), mode="edge")
            output[at : at + 16, first:last] = resampler(flushed)[:, : last - first]
    return output


@dataclass(frozen=True)
class Resample(Step):
    """Resamples every channel, so that EOG, EMG and triggers stay in step with the EEG."""

    rate_hz: Positive | None = None
    """The new rate, reached by polyphase resampling with an anti-aliasing filter. `null` turns the step off.
    """

    @property
    def idle(self) -> bool:
        return self.rate_hz is None

    @property
    def runs_live(self) -> bool:
        return True

    def describe(self) -> str:
        return f"resampled to {self.rate_hz:g} Hz"

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        import mne

        old, new = raw.info["sfreq"], float(self.rate_hz or raw.info["sfreq"])
        log = {"from_hz": old, "to_hz": new}
        if old == new:
            return raw, log
        data = resample(samples(raw), old, new, stretches(raw))
        if not data.size:
            raise UserError(f"At {new:g} Hz the recording would hold no sample. Raise rate_hz.")
        starts = np.minimum(np.arange(data.shape[1]) * old / new, raw.n_times - 1).astype(int)
        for row in rows_of(raw, "stim"):  # codes cannot be filtered, and a short pulse must not be lost
            data[row] = np.maximum.reduceat(samples(raw)[row], starts)
        info, found = raw.info.copy(), raw.annotations
        with info._unlock():
            info["sfreq"], info["lowpass"] = new, min(info["lowpass"], new / 2)
        resampled = mne.io.RawArray(data, info, verbose="error")
        # Appended, since set_annotations would drop an event that rounding puts just past the end.
        resampled.annotations.append(
            found.onset - raw.first_time, found.duration, found.description, found.ch_names
        )
        return resampled, log

    def live(self, sfreq: float, channels: Sequence[str]) -> Processor:
        return Resampler(sfreq, self.rate_hz) if self.rate_hz and self.rate_hz != sfreq else np.asarray

    def output(self, sfreq: float, channels: Sequence[str]) -> tuple[float, Sequence[str]]:
        return self.rate_hz or sfreq, channels


def _ratio(from_hz: float, to_hz: float) -> tuple[int, int]:
    if not 1 / 1024 <= to_hz / from_hz <= _MOST_UPSAMPLING:
        raise UserError(f"{from_hz:g} Hz is too far from {to_hz:g} Hz to be resampled. Check both rates.")
    # Fine enough that a measured rate, such as 255.98 Hz, does not drift from its events.
    return Fraction(to_hz / from_hz).limit_denominator(100_000).as_integer_ratio()


@lru_cache(maxsize=4)
def _taps(up: int, down: int) -> np.ndarray:
    from scipy.signal import firwin

    finer = max(up, down)
    if finer == 1:
        return np.ones(1)
    taps = firwin(2 * LOOK_AHEAD * finer + 1, 1 / finer, window=("kaiser", 5.0))
    # Each phase gets a gain of exactly 1, or an amplifier's offset of millivolts would become a ripple.
    phase = np.arange(len(taps)) % up
    return np.asarray(taps / np.bincount(phase, taps)[phase])

"""Band-pass and notch filters. None reaches across a join or a gap.

The default is causal. A zero-phase high-pass at 1 Hz carries a response back by over a second, into windows
that end before it, where a model finds it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np

from creativenet.errors import UserError
from creativenet.preprocessing.step import Log, Processor, Raw, Step, rows_of, samples, stretches
from creativenet.settings import Count, NonNegative, Positive

Method = Literal["minimum_phase", "fir", "iir", "causal"]
_METHODS = {
    "minimum_phase": "causal minimum-phase FIR",
    "fir": "zero-phase FIR",
    "iir": "zero-phase IIR",
    "causal": "causal IIR",
}
_CAUSAL = ("minimum_phase", "causal")
_NOTCH_TRANSITION_HZ = 0.5  # on each side


class CausalFilter:
    """Second-order sections that start as if the first sample had always been there."""

    def __init__(self, sections: np.ndarray) -> None:
        self._sections = sections
        self._state: np.ndarray | None = None

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        from scipy import signal

        chunk = np.asarray(chunk, dtype=float)
        if not chunk.size or not len(self._sections):
            return chunk
        if self._state is None:
            self._state = signal.sosfilt_zi(self._sections)[:, None, :] * chunk[None, :, :1]
        filtered, self._state = signal.sosfilt(self._sections, chunk, zi=self._state)
        return np.asarray(filtered)


class CausalFir:
    """A convolution that starts as if the first sample had always been there."""

    def __init__(self, taps: np.ndarray, keep_offset: bool) -> None:
        self._taps, self._keep_offset = taps, keep_offset
        self._first = self._past = np.empty((0, 0))

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        from scipy.signal import oaconvolve

        chunk = np.asarray(chunk, dtype=float)
        if not chunk.size:
            return chunk
        if not self._first.size:
            self._first, self._past = chunk[:, :1].copy(), chunk[:, :0]
        # Without the first sample's level, of which the stop band would let a little through.
        signal = np.hstack([self._past, chunk - self._first])
        filtered = oaconvolve(signal, self._taps[None, : signal.shape[1]], axes=1)
        filtered, self._past = (
            filtered[:, self._past.shape[1] : signal.shape[1]],
            signal[:, -len(self._taps) :],
        )
        return np.asarray(filtered + self._first if self._keep_offset else filtered)


@dataclass(frozen=True)
class BandPass(Step):
    """A band-pass filter of the EEG and EOG, which starts afresh at each join and gap."""

    low_hz: NonNegative | None = 1.0
    """The lower edge. `null` makes it a low-pass."""
    high_hz: Positive | None = 40.0
    """The upper edge. `null` makes it a high-pass, and so does an edge at or above half the sampling rate."""
    method: Method = "minimum_phase"
    """`fir` and `iir` are MNE's zero-phase filters, which let later signal into a window. `minimum_phase` has
    the gain of `fir`, and `causal` is the IIR filter run once. These two use only the past, and can run live.
    """
    order: Count = 4
    """The order of the Butterworth filter, for `iir` and `causal`."""

    def __post_init__(self) -> None:
        check_band(self.low_hz, self.high_hz)
        if self.order > 16:
            raise UserError(f"order={self.order} would ring for seconds. Use 16 or less; 4 is usual.")

    @property
    def idle(self) -> bool:
        return not self.low_hz and not self.high_hz

    @property
    def runs_live(self) -> bool:
        return self.method in _CAUSAL

    def describe(self) -> str:
        return f"filtered to {band_name(self.low_hz, self.high_hz)} ({_METHODS[self.method]})"

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        sfreq = raw.info["sfreq"]
        low, high = self._edges(sfreq)
        _filter_in_place(raw, self._design(sfreq))
        with raw.info._unlock():
            raw.info["highpass"] = max(raw.info["highpass"], low or 0.0)
            raw.info["lowpass"] = min(raw.info["lowpass"], high or sfreq / 2)
        log: Log = {"low_hz": low, "high_hz": high}
        if high != self.high_hz:
            log["fallback"] = (
                f"A rate of {sfreq:g} Hz holds nothing above {self.high_hz:g} Hz, so no low-pass was applied."
            )
        return raw, log

    def filtered(self, raw: Raw, rows: Sequence[int], every: int = 1) -> np.ndarray:
        """(rows, samples / every): a filtered copy of some channels."""
        apply, spans = self._design(raw.info["sfreq"]), stretches(raw)
        copy = np.empty((len(rows), -(-raw.n_times // every)))
        for part in _batches(raw, len(rows)):
            whole = np.hstack([apply(samples(raw)[list(rows[part]), start:stop]) for start, stop in spans])
            copy[part] = whole[:, ::every]
        return copy

    def thinning(self, sfreq: float) -> int:
        """The largest `every` that leaves room for the band and its transition."""
        return max(int(sfreq / (2.5 * self.high_hz + 4)), 1) if self.high_hz else 1

    def live(self, sfreq: float, channels: Sequence[str]) -> Processor:
        low, high = self._edges(sfreq)
        if self.method == "minimum_phase" and (low or high):
            return CausalFir(_minimum_phase(sfreq, low, high), keep_offset=not low)
        return CausalFilter(self._sections(sfreq)) if self.runs_live else super().live(sfreq, channels)

    def _edges(self, sfreq: float) -> tuple[float | None, float | None]:
        if self.low_hz and self.low_hz >= sfreq / 2:
            raise UserError(
                f"A rate of {sfreq:g} Hz holds nothing above low_hz={self.low_hz:g}. Lower low_hz."
            )
        return self.low_hz or None, self.high_hz if self.high_hz and self.high_hz < sfreq / 2 else None

    def _sections(self, sfreq: float) -> np.ndarray:
        from scipy.signal import butter

        low, high = self._edges(sfreq)
        if not low and not high:
            return np.empty((0, 6))
        edges, kind = (
            ([low, high], "bandpass") if low and high else (low or high, "highpass" if low else "lowpass")
        )
        return np.asarray(butter(self.order, edges, kind, fs=sfreq, output="sos"))

    def _design(self, sfreq: float) -> Processor:
        """A function that filters one whole stretch."""
        from mne.filter import create_filter, filter_data

        low, high = self._edges(sfreq)
        if not (low or high):
            return np.asarray
        if self.runs_live:
            return lambda stretch: self.live(sfreq, ())(stretch)
        if self.method == "fir":
            return _centred(_fir(sfreq, low, high), keep_offset=not low)
        options: dict[str, Any] = {"method": "iir", "verbose": "error"}
        butterworth = {"order": self.order, "ftype": "butter", "output": "sos"}
        options["iir_params"] = create_filter(None, sfreq, low, high, iir_params=butterworth, **options)
        return _centred(
            lambda stretch: filter_data(stretch, sfreq, low, high, **options), keep_offset=not low
        )


@dataclass(frozen=True)
class Notch(Step):
    """Removes a narrow band, such as mains hum, from the EEG and EOG."""

    frequency_hz: Positive | tuple[Positive, ...] | None = None
    """50 or 60 for mains hum, or a list: `[50,60]` suits any country. `null` turns the step off."""
    width_hz: Positive = 2.0
    """The width of each notch."""
    harmonics: bool = True
    """Whether multiples of the frequency get a notch too."""
    method: Method = "minimum_phase"
    """`fir` and `iir` are zero-phase. `minimum_phase` and `causal` use only the past, and can run live."""

    def __post_init__(self) -> None:
        if not self.idle and self.width_hz + 1 >= min(self._fundamentals):
            raise UserError(
                f"width_hz={self.width_hz:g} is too wide for frequency_hz={min(self._fundamentals):g}. "
                "Mains hum is at 50 or 60 Hz, and 2 Hz is a usual width."
            )

    @property
    def idle(self) -> bool:
        return not self._fundamentals

    @property
    def runs_live(self) -> bool:
        return self.method in _CAUSAL

    def describe(self) -> str:
        whose = "their" if len(self._fundamentals) > 1 else "its"
        where = self._name + f" and {whose} harmonics" * self.harmonics
        return f"notch-filtered at {where} ({self.width_hz:g} Hz wide, {_METHODS[self.method]})"

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        sfreq = raw.info["sfreq"]
        lines = self._lines(sfreq)
        if not lines:
            return raw, {"fallback": f"A rate of {sfreq:g} Hz is too low for a notch at {self._name}."}
        _filter_in_place(raw, self._design(sfreq))
        return raw, {"frequencies_hz": lines}

    def live(self, sfreq: float, channels: Sequence[str]) -> Processor:
        if self.method == "minimum_phase" and self._lines(sfreq):
            return CausalFir(_minimum_phase(sfreq, *self._stop_bands(sfreq)), keep_offset=True)
        return CausalFilter(self._sections(sfreq)) if self.runs_live else super().live(sfreq, channels)

    @property
    def _fundamentals(self) -> list[float]:
        return [] if self.frequency_hz is None else np.unique(self.frequency_hz).tolist()

    @property
    def _name(self) -> str:
        return f"{' and '.join(f'{line:g}' for line in self._fundamentals)} Hz"

    def _lines(self, sfreq: float) -> list[float]:
        # The notch and its transition band must fit below the Nyquist frequency.
        top = sfreq / 2 - self.width_hz / 2 - _NOTCH_TRANSITION_HZ
        most = None if self.harmonics else 1
        lines = sorted({float(line) for hz in self._fundamentals for line in np.arange(hz, top, hz)[:most]})
        if (np.diff(lines) <= self.width_hz + 1).any():
            raise UserError(
                f"The notches at {self._name} overlap at width_hz={self.width_hz:g}. Narrow them, or give "
                "one frequency."
            )
        return lines

    def _sections(self, sfreq: float) -> np.ndarray:
        from scipy.signal import iirnotch

        notches = [iirnotch(line, line / self.width_hz, fs=sfreq) for line in self._lines(sfreq)]
        return np.reshape(notches, (-1, 6))

    def _design(self, sfreq: float) -> Processor:
        from scipy.signal import sosfiltfilt

        sections = self._sections(sfreq)
        if self.runs_live:
            return lambda stretch: self.live(sfreq, ())(stretch)
        if self.method == "iir":  # MNE's IIR notch takes one frequency only
            return lambda stretch: sosfiltfilt(
                sections, stretch, padlen=min(stretch.shape[1] - 1, int(sfreq))
            )
        return _centred(_fir(sfreq, *self._stop_bands(sfreq)), keep_offset=True)

    def _stop_bands(self, sfreq: float) -> tuple[tuple[float, ...], tuple[float, ...], float]:
        """As MNE takes them: the pass band's edge above each notch, that below, and the transition."""
        half, transition, lines = self.width_hz / 2, _NOTCH_TRANSITION_HZ, self._lines(sfreq)
        above, below = (tuple(line + side * half + side * transition for line in lines) for side in (1, -1))
        return above, below, transition


def check_band(low_hz: float | None, high_hz: float | None) -> None:
    if low_hz and high_hz and low_hz >= high_hz:
        raise UserError(
            f"The band from {low_hz:g} to {high_hz:g} Hz is empty. Put its low edge below its high edge."
        )


def band_name(low_hz: float | None, high_hz: float | None) -> str:
    if not high_hz:
        return f"{low_hz:g} Hz and above" if low_hz else "all frequencies"
    return f"{low_hz:g} to {high_hz:g} Hz" if low_hz else f"{high_hz:g} Hz and below"


@lru_cache(maxsize=16)
def _minimum_phase(sfreq: float, low: Any, high: Any, transition_hz: float | str = "auto") -> np.ndarray:
    """The causal taps with the gain of `_fir` and the least delay."""
    from mne.filter import create_filter
    from scipy.signal import minimum_phase

    taps = create_filter(None, sfreq, low, high, "auto", transition_hz, transition_hz, verbose="error")
    # SciPy's own length of the transform would take gigabytes for a high-pass at 0.01 Hz.
    size = 2 ** max(min(200 * len(taps), 2**21), 16 * len(taps)).bit_length()
    return np.asarray(minimum_phase(taps, n_fft=size, half=False))


def _fir(sfreq: float, low: Any, high: Any, transition_hz: float | str = "auto") -> Processor:
    from mne.filter import filter_data

    widths = {"l_trans_bandwidth": transition_hz, "h_trans_bandwidth": transition_hz}
    return lambda stretch: filter_data(stretch, sfreq, low, high, verbose="error", **widths)


def _centred(apply: Callable[[np.ndarray], np.ndarray], keep_offset: bool) -> Processor:
    """A short stretch is padded with zeros, which would turn an amplifier's offset into a step."""

    def centred(stretch: np.ndarray) -> np.ndarray:
        offset = stretch.mean(axis=1, keepdims=True)
        filtered = apply(stretch - offset) if stretch.shape[1] > 1 else stretch - offset
        return filtered + offset if keep_offset else filtered

    return centred


def _filter_in_place(raw: Raw, apply: Processor) -> None:
    """EOG is filtered with the EEG, so that one can be subtracted from the other. EMG and sound are not."""
    data, rows = samples(raw), rows_of(raw, "eeg", "eog")
    for start, stop in stretches(raw):
        for part in _batches(raw, len(rows)):
            data[rows[part], start:stop] = apply(data[rows[part], start:stop])


def _batches(raw: Raw, n_rows: int) -> list[slice]:
    """Groups of rows, small enough to bound the copies that filtering makes."""
    size = min(max(2**22 // raw.n_times, 1), 16)
    return [slice(at, at + size) for at in range(0, n_rows, size)]

"""Rejecting spans by their amplitude in a band. Gates use only the past, so a stream can have them too."""

from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from creativenet.preprocessing.step import (
    Log,
    Processor,
    Raw,
    Step,
    good_rows,
    mark,
    recorded_stretches,
    runs,
    samples,
    stretches,
    usable,
)
from creativenet.preprocessing.steps.filters import BandPass, band_name, check_band
from creativenet.settings import Count, NonNegative, Positive


@dataclass(frozen=True)
class AmplitudeLimit(Step):
    """Marks BAD_<reason> where a good channel exceeds ±`limit_uv` in the band, and `margin_s` around it."""

    limit_uv: Positive | None = 100.0
    """The largest amplitude allowed in any good channel. `null` turns the step off."""
    low_hz: NonNegative | None = None
    """The lower edge of the band in which the amplitude is measured."""
    high_hz: Positive | None = None
    """The upper edge of that band. `null` sets none."""
    margin_s: NonNegative = 0.2
    """Also marked on each side of the excess; by a gate, only after it."""
    reason: Annotated[str, Field(pattern=r"^\w+$")] = "amplitude"
    """The span is named `BAD_<reason>`."""

    def __post_init__(self) -> None:
        check_band(self.low_hz, self.high_hz)

    @property
    def idle(self) -> bool:
        return self.limit_uv is None

    def describe(self) -> str:
        band = f" at {band_name(self.low_hz, self.high_hz)}" if self.low_hz or self.high_hz else ""
        return f"rejected where a channel exceeded {self.limit_uv:g} µV{band}"

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        sfreq, rows, good = raw.info["sfreq"], good_rows(raw), usable(raw)
        if (self.low_hz or 0) >= sfreq / 2:
            return raw, {
                "fallback": f"A rate of {sfreq:g} Hz holds nothing above {self.low_hz:g} Hz to check."
            }
        over, blame, spans = np.zeros_like(good), Counter[str](), stretches(raw)
        for row, channel in zip(
            rows, BandPass(self.low_hz, self.high_hz, "fir").filtered(raw, rows), strict=True
        ):
            for start, stop in [] if self.low_hz else spans:  # an amplifier's offset is not a wave
                channel[start:stop] -= np.median(channel[start:stop])
            large = np.abs(channel) > (self.limit_uv or np.inf) * 1e-6
            over |= large
            blame[raw.ch_names[row]] = int((large & good).sum())
        margin, mask = round(self.margin_s * sfreq), np.zeros_like(good)
        for start, stop in spans:
            for first, last in runs((over & good)[start:stop]):
                mask[start:stop][max(first - margin, 0) : last + margin] = True
        worst = [name for name, count in blame.most_common(3) if count]
        return raw, self._reject(raw, mask, " (the log names the worst)") | {"worst_channels": worst}

    def _reject(self, raw: Raw, mask: np.ndarray, hint: str = "") -> Log:
        log: Log = mark(raw, mask, self.reason)
        if mask.mean() > 0.5:
            log["warning"] = (
                f"Over half of the signal exceeds {self.limit_uv:g} µV and was rejected. Look for a wrong "
                f"unit or a bad channel{hint}, or raise limit_uv."
            )
        return log


class Marker:
    """A live processor that also marks bad spans, in samples from its own first one."""

    def __init__(self, sfreq: float, reason: str) -> None:
        self.sfreq, self.name = sfreq, f"BAD_{reason}"
        self.spans: deque[tuple[int, int]] = deque()

    def add(self, start: int, stop: int) -> None:
        if self.spans and start <= self.spans[-1][1]:
            start = self.spans.pop()[0]
        self.spans.append((start, stop))

    def touches(self, start: int, stop: int, sfreq: float) -> bool:
        """Whether samples `start` to `stop`, at the rate `sfreq`, meet a span. It rounds as files do."""
        times = ((first / self.sfreq, last / self.sfreq) for first, last in self.spans)
        return any(round(a * sfreq) < stop and round((a + (b - a)) * sfreq) > start for a, b in times)

    def forget(self, before_s: float) -> None:
        while self.spans and self.spans[0][1] / self.sfreq < before_s:
            self.spans.popleft()

    def mask(self, n_samples: int) -> np.ndarray:
        marked = np.zeros(n_samples, bool)
        for start, stop in self.spans:
            marked[start:stop] = True
        return marked


@dataclass(frozen=True)
class AmplitudeGate(AmplitudeLimit):
    """Marks BAD_<reason> from where a channel exceeds ±`limit_uv` in the band, until `margin_s` later.

    The band is cut by a Butterworth filter of this `order` that runs forwards only. The signal is unchanged.
    """

    low_hz: Positive = 1.0
    order: Count = 2
    """The order of the Butterworth filter."""

    @property
    def runs_live(self) -> bool:
        return True

    def describe(self) -> str:
        return f"{super().describe()} (causal)"

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        rows, mask = good_rows(raw), np.zeros(raw.n_times, bool)
        for start, stop in recorded_stretches(raw):
            gate = Gate(self, raw.info["sfreq"])
            gate(samples(raw)[rows, start:stop])
            mask[start:stop] = gate.mask(stop - start)
        return raw, self._reject(raw, mask)

    def live(self, sfreq: float, channels: Sequence[str]) -> Processor:
        return Gate(self, sfreq)


class Gate(Marker):
    """An `AmplitudeGate` at work on one unbroken stretch."""

    def __init__(self, step: AmplitudeGate, sfreq: float) -> None:
        super().__init__(sfreq, step.reason)
        self._band = BandPass(step.low_hz, step.high_hz, "causal", step.order).live(sfreq, ())
        self._limit_v, self._margin = (step.limit_uv or np.inf) * 1e-6, round(step.margin_s * sfreq)
        self._seen = 0

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        over = np.asarray((np.abs(self._band(chunk)) > self._limit_v).any(0))
        for start, stop in runs(over) + self._seen:
            self.add(int(start), int(stop) + self._margin)
        self._seen += chunk.shape[1]
        return chunk


class StillGate(Marker):
    """Marks BAD_flat once over half of the channels have held one value for `STILL_S`, as in a dropout."""

    STILL_S = 0.1

    def __init__(self, sfreq: float) -> None:
        super().__init__(sfreq, "flat")
        self._least, self._seen = max(round(self.STILL_S * sfreq), 16), 0
        self._recent: np.ndarray | None = None

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        signal = chunk if self._recent is None else np.hstack([self._recent, chunk])
        first = self._seen + chunk.shape[1] - signal.shape[1]
        for start, stop in runs((np.diff(signal) == 0).mean(0) > 0.5) + first:
            if stop - start >= self._least:
                self.add(int(start), int(stop) + 1)
        self._recent, self._seen = signal[:, -self._least :], self._seen + chunk.shape[1]
        return chunk


def standard_gates(blink_uv: float = 50.0, muscle_uv: float = 35.0) -> list[AmplitudeGate]:
    """Gates for blinks (1 to 6 Hz) and for muscle (20 to 35 Hz). A limit of 0 leaves that gate out."""
    bands = (blink_uv, 1.0, 6.0, "blink", 2), (muscle_uv, 20.0, 35.0, "muscle", 4)
    return [AmplitudeGate(uv, low, high, 0.5, reason, order) for uv, low, high, reason, order in bands if uv]

"""Rejecting spans by their amplitude, from the past alone, so that a stream can do it too."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from creativenet.preprocessing.electrodes import good_rows, samples
from creativenet.preprocessing.spans import mark, recorded_stretches, runs
from creativenet.preprocessing.step import Log, Processor, Raw
from creativenet.preprocessing.steps.amplitude import AmplitudeLimit
from creativenet.preprocessing.steps.filters import BandPass
from creativenet.settings import Count, Positive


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
        log: Log = {**mark(raw, mask, self.reason)}
        if mask.mean() > 0.5:
            log["warning"] = (
                f"Over half of the signal exceeds {self.limit_uv:g} µV and was rejected. Look for a wrong "
                "unit or a bad channel, or raise limit_uv."
            )
        return raw, log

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

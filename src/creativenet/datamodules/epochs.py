"""Windows as time series: (windows, channels, samples)."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch

from creativenet.datamodules.inputs import Inputs, Representation
from creativenet.exhibit import Exhibit
from creativenet.settings import Positive
from creativenet.windows import Geometry

CLIP = 20.0  # standard deviations; one electrode pop must not decide a batch's gradient


@dataclass(frozen=True)
class Epochs(Inputs):
    kind = "series"

    name: str = "epochs"
    max_rate_hz: Positive | None = None

    def representation(self, geometry: Geometry) -> "TimeSeries":
        return TimeSeries(geometry, self.max_rate_hz, "CSD (µV/cm²)" if self.csd else "amplitude (µV)")

    def describe(self) -> str:
        rate = f" at no more than {self.max_rate_hz:g} Hz" if self.max_rate_hz else ""
        return f"time series of {super().describe()}{rate}"


class TimeSeries(Representation):
    spread: torch.Tensor

    def __init__(self, geometry: Geometry, max_rate_hz: float | None, unit: str) -> None:
        before = geometry.n_samples
        after = max(2, min(before, round(before * (max_rate_hz or geometry.sfreq) / geometry.sfreq)))
        super().__init__(replace(geometry, n_samples=after, sfreq=geometry.sfreq * after / before))
        self.unit = unit
        self.register_buffer("spread", torch.ones(len(geometry.channels), 1))

    def compute(self, signals: torch.Tensor) -> torch.Tensor:
        before, after = signals.shape[-1], self.geometry.n_samples
        if before == after:
            return signals
        # Less the line through its ends, a window has no jump for the FFT to ring on.
        first, slope = signals[..., :1], (signals[..., -1:] - signals[..., :1]) / (before - 1)
        level = torch.addcmul(signals, slope, torch.arange(before, device=signals.device), value=-1).sub_(
            first
        )
        slow = torch.fft.irfft(torch.fft.rfft(level)[..., : (after + 1) // 2], after) * (after / before)
        return slow + first + slope * (torch.arange(after, device=signals.device) * (before / after))

    def fit(self, computed: Iterable[torch.Tensor]) -> None:
        spread = torch.cat([batch.std(-1) for batch in computed]).median(0).values
        self.spread.copy_(spread.clamp(min=1e-6)[:, None])

    def scale(self, computed: torch.Tensor) -> torch.Tensor:
        return ((computed - computed.mean(-1, keepdim=True)) / self.spread).clamp(-CLIP, CLIP)

    def example(self, computed: np.ndarray, title: str) -> Exhibit:
        geometry = self.geometry
        shown = np.unique(np.linspace(0, len(computed) - 1, 6).astype(int))
        times = geometry.start_s + np.arange(min(geometry.n_samples, 2000)) / geometry.sfreq
        traces = computed[shown, : len(times)]
        names = [geometry.channels[index] for index in shown]
        traces = traces - traces.mean(-1, keepdims=True)
        return Exhibit(
            "lines", title, names, times.tolist(), traces.round(3).tolist(), "", "time (s)", self.unit
        )

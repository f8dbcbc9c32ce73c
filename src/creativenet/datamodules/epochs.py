"""Windows as time series: (windows, channels, samples)."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
import torch

from creativenet.datamodules.inputs import Inputs, Representation
from creativenet.errors import UserError
from creativenet.exhibit import Exhibit
from creativenet.settings import Positive
from creativenet.windows import Geometry

CLIP = 20.0  # standard deviations; one electrode pop must not decide a batch's gradient


@dataclass(frozen=True)
class Epochs(Inputs):
    kind = "series"

    name: str = "epochs"
    max_rate_hz: Positive | None = None
    """Faster signals are resampled to this rate."""
    baseline_s: tuple[float | None, float | None] | None = None
    """Subtract each channel's mean over this span, in seconds from the event, as MNE's `baseline` does:
    `[null,0]` with `data.windows.start_s=-0.2`. A `null` end is the window's edge. Networks then keep a
    window's mean.
    """

    def representation(self, geometry: Geometry) -> "TimeSeries":
        unit = "CSD (µV/cm²)" if self.csd else "amplitude (µV)"
        return TimeSeries(geometry, self.max_rate_hz, unit, self.baseline_samples(geometry))

    def baseline_samples(self, geometry: Geometry) -> slice | None:
        """The samples of a window that `baseline_s` covers. As in MNE, both ends belong to it."""
        if self.baseline_s is None:
            return None
        times = (round(geometry.start_s * geometry.sfreq) + np.arange(geometry.n_samples)) / geometry.sfreq
        low, high = (
            edge if time is None else time for time, edge in zip(self.baseline_s, times[[0, -1]], strict=True)
        )
        inside, slack = np.flatnonzero((times >= low - 1e-9) & (times <= high + 1e-9)), 1.001 / geometry.sfreq
        if len(inside) < 2 or low < times[0] - slack or high > times[-1] + slack:
            raise UserError(
                f"datamodule.baseline_s asks for {low:g} to {high:g} s, which must span two samples or more "
                f"inside the windows. They run from {times[0]:.3g} to {times[-1]:.3g} s: start them "
                "earlier, as in data.windows.start_s=-0.2, or change the baseline."
            )
        return slice(inside[0], inside[-1] + 1)

    def describe(self) -> str:
        rate = f" at no more than {self.max_rate_hz:g} Hz" if self.max_rate_hz else ""
        span = " to ".join(
            "the window's edge" if time is None else f"{time:g} s" for time in self.baseline_s or ()
        )
        return f"time series of {super().describe()}{rate}{span and f', less their mean from {span}'}"


class TimeSeries(Representation):
    spread: torch.Tensor

    def __init__(
        self, geometry: Geometry, max_rate_hz: float | None, unit: str, baseline: slice | None = None
    ) -> None:
        before = geometry.n_samples
        after = max(2, min(before, round(before * (max_rate_hz or geometry.sfreq) / geometry.sfreq)))
        super().__init__(replace(geometry, n_samples=after, sfreq=geometry.sfreq * after / before))
        self.unit, self.baseline = unit, baseline
        self.standardise = True  # a network that scales microvolts itself turns it off
        self.register_buffer("spread", torch.ones(len(geometry.channels), 1))

    def compute(self, signals: torch.Tensor) -> torch.Tensor:
        if self.baseline:
            signals = signals - signals[..., self.baseline].mean(-1, keepdim=True)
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
        centred = computed if self.baseline else computed - computed.mean(-1, keepdim=True)
        return (centred / self.spread).clamp(-CLIP, CLIP) if self.standardise else centred

    def example(self, computed: np.ndarray, title: str) -> Exhibit:
        geometry = self.geometry
        shown = np.unique(np.linspace(0, len(computed) - 1, 6).astype(int))
        times = geometry.start_s + np.arange(min(geometry.n_samples, 2000)) / geometry.sfreq
        traces = computed[shown, : len(times)]
        names = [geometry.channels[index] for index in shown]
        traces = traces if self.baseline else traces - traces.mean(-1, keepdims=True)
        return Exhibit(
            "lines", title, names, times.tolist(), traces.round(3).tolist(), "", "time (s)", self.unit
        )

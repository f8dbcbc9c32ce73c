"""Windows as time series: (windows, channels, samples)."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from creativenet.datamodules.inputs import Inputs
from creativenet.datamodules.representation import ArrayRepresentation, PlainSeries
from creativenet.errors import UserError
from creativenet.settings import Positive
from creativenet.windows import Geometry

if TYPE_CHECKING:
    from creativenet.datamodules.tensors import TimeSeries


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
        from creativenet.datamodules.tensors import TimeSeries

        return TimeSeries(geometry, self.max_rate_hz, self._unit, self.baseline_samples(geometry))

    def array_representation(self, geometry: Geometry) -> ArrayRepresentation:
        resamples = self.max_rate_hz is not None and self.max_rate_hz < geometry.sfreq
        if resamples or self.baseline_s is not None or type(self) is not Epochs:
            return self.representation(geometry)
        return PlainSeries(geometry, self._unit)

    @property
    def _unit(self) -> str:
        return "CSD (µV/cm²)" if self.csd else "amplitude (µV)"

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

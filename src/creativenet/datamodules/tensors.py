"""Representations in torch: their base class, and time series."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch

from creativenet.datamodules.representation import ArrayRepresentation, series_example
from creativenet.exhibit import Exhibit
from creativenet.windows import Geometry

CLIP = 20.0  # standard deviations; one electrode pop must not decide a batch's gradient


class Representation(torch.nn.Module, ArrayRepresentation):
    """The torch module that turns batches of windows into a model's input, on the training device.

    A subclass defines `compute`, `fit`, `scale` and `example`. It keeps what `fit` learns in buffers, which
    are stored with the model.

    Parameters
    ----------
    geometry : Geometry
        The channels, sampling rate and length of the windows that it gets.
    """

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        self.geometry = geometry

    def compute(self, signals: torch.Tensor) -> torch.Tensor:
        """Transform windows, by nothing that was learnt from data.

        Parameters
        ----------
        signals : Tensor, shape (windows, channels, samples)
            In µV, or µV/cm² with `datamodule.csd`.

        Returns
        -------
        Tensor, shape (windows, ...)
            Each window in the shape of the datamodule's `kind`.
        """
        raise NotImplementedError

    def fit(self, computed: Iterable[torch.Tensor]) -> None:
        """Learn the scaling, such as a mean and a standard deviation, from the fold's training set.

        Parameters
        ----------
        computed : iterable of Tensor
            Batches from `compute`. They can be gone through only once.
        """
        raise NotImplementedError

    def scale(self, computed: torch.Tensor) -> torch.Tensor:
        """Apply the scaling that `fit` learnt.

        Parameters
        ----------
        computed : Tensor, shape (windows, ...)
            From `compute`.

        Returns
        -------
        Tensor, shape (windows, ...)
            The network's input.
        """
        raise NotImplementedError

    def compute_array(self, signals: np.ndarray) -> np.ndarray:
        """Apply `compute` to a NumPy array, on the CPU.

        Parameters
        ----------
        signals : ndarray of float32, shape (windows, channels, samples)

        Returns
        -------
        ndarray, shape (windows, ...)
        """
        return self.compute(torch.from_numpy(signals)).numpy()

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        """Apply `compute`, then `scale`.

        Parameters
        ----------
        signals : Tensor, shape (windows, channels, samples)

        Returns
        -------
        Tensor, shape (windows, ...)
        """
        return self.scale(self.compute(signals))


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

    def example(self, computed: np.ndarray, title: str) -> Exhibit | list[Exhibit]:
        return series_example(computed, self.geometry, title, self.unit, centred=not self.baseline)

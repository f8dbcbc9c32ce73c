"""Windows as stacks of images: every channel's log scalogram is one plane."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
from torch.nn import functional

from creativenet.datamodules.inputs import Inputs
from creativenet.datamodules.representation import example_channels
from creativenet.datamodules.spectra import FLOOR, whitening_matrix
from creativenet.datamodules.tensors import TimeSeries
from creativenet.errors import UserError
from creativenet.exhibit import Exhibit
from creativenet.settings import Count, Positive
from creativenet.windows import Geometry

OVERSAMPLING = 3.2  # samples per cycle of the highest frequency
MOST_MIXTURES = 128
WAVELET_SDS = 2.0  # where a wavelet is cut off, on each side


@dataclass(frozen=True)
class ScalogramPlanes(Inputs):
    """Gives (planes, frequencies, time bins). It needs no electrode positions, and no particular channel.

    The Morlet wavelets all have one `bandwidth_hz`, the standard deviation of their frequency response, so
    their number of cycles grows with frequency and a narrow rhythm stays narrow.
    """

    kind = "image"

    name: str = "scalogram_planes"
    low_hz: Positive = 1.0
    """The lowest frequency."""
    high_hz: Positive = 40.0
    """The highest frequency."""
    step_hz: Positive = 1.0
    """The distance between frequencies."""
    bandwidth_hz: Positive = 0.6
    """The standard deviation of the Morlet wavelets in frequency, the same for all. It is widened for short
    windows.
    """
    time_bins: Count = 4
    """The stretches of a window over which power is averaged. Raise it for brief events."""
    whiten: bool = True
    """Decorrelate the channels first (ZCA, fitted on the training set)."""
    mixtures: bool = False
    """Add up to 128 planes of fixed random mixtures of the channels, which show how those go together. That
    differs between people, so by default it follows `split.pool_subjects`.
    """
    relative: bool = True
    """Subtract each window's mean log power."""

    def __post_init__(self) -> None:
        if self.low_hz >= self.high_hz:
            raise UserError(
                f"datamodule.low_hz={self.low_hz:g} must lie below datamodule.high_hz={self.high_hz:g}."
            )

    def representation(self, geometry: Geometry) -> "LogScalograms":
        if self.low_hz >= geometry.sfreq / 2:
            raise UserError(
                f"datamodule.low_hz={self.low_hz:g} must lie below half the sampling rate "
                f"({geometry.sfreq / 2:g} Hz)."
            )
        return LogScalograms(geometry, self)

    def describe(self) -> str:
        return (
            f"{'relative ' * self.relative}log Morlet scalograms ({self.low_hz:g} to {self.high_hz:g} Hz in "
            f"steps of {self.step_hz:g} Hz, {self.time_bins} time bins) of {super().describe()}"
            f"{', whitened on the training set' * self.whiten}, one plane for each"
            f"{f', and up to {MOST_MIXTURES} for random mixtures of them' * self.mixtures}"
        )


class LogScalograms(TimeSeries):
    """`compute` only resamples, because the whitening that precedes the wavelets depends on the fold."""

    whitening: torch.Tensor
    mixing: torch.Tensor
    wavelets: torch.Tensor
    starts: torch.Tensor
    mean: torch.Tensor

    def __init__(self, geometry: Geometry, settings: ScalogramPlanes) -> None:
        super().__init__(geometry, OVERSAMPLING * settings.high_hz, "")
        self.settings, sfreq, length = settings, self.geometry.sfreq, self.geometry.n_samples
        top = min(settings.high_hz + 1e-9, sfreq / 2)
        self.frequencies = np.arange(settings.low_hz, top, settings.step_hz)
        sd = min(sfreq / (2 * math.pi * settings.bandwidth_hz), length / 6)  # in samples
        self.reach = int(WAVELET_SDS * sd)
        lags = np.arange(-self.reach, self.reach + 1)[:, None]
        envelope = np.exp(-0.5 * (lags / sd) ** 2)
        waves = 2 * envelope / envelope.sum() * np.exp(2j * np.pi * lags * self.frequencies / sfreq)
        # Power changes little within one standard deviation, so it is sampled about that often.
        n_frames = settings.time_bins * max(1, round(length / settings.time_bins / sd))
        starts = (torch.arange(n_frames) + 0.5) * length / n_frames
        self.register_buffer("wavelets", torch.tensor(np.hstack([waves.real, waves.imag])).float(), False)
        self.register_buffer("starts", starts.long(), False)
        n_channels = len(geometry.channels)
        mixing = _random_mixtures(
            settings.mixtures * min(MOST_MIXTURES, math.comb(n_channels, 2)), n_channels
        )
        self.register_buffer("whitening", torch.eye(n_channels))
        self.register_buffer("mixing", mixing, persistent=bool(len(mixing)))
        self.register_buffer("mean", torch.zeros(n_channels + len(mixing), len(self.frequencies), 1))
        self.spread = torch.ones(1)

    def log_power(self, signals: torch.Tensor) -> torch.Tensor:
        """(windows, planes, frequencies, time bins). A sinusoid of amplitude A gives log(A^2)."""
        centred = self.whitening @ (signals - signals.mean(-1, keepdim=True))
        frames = functional.pad(centred, (self.reach,) * 2, "reflect").unfold(-1, 2 * self.reach + 1, 1)
        own = (frames[:, :, self.starts] @ self.wavelets).flatten(2)
        shape = self.settings.time_bins, -1, len(self.frequencies)
        power = [part.square().unflatten(2, shape).mean(3) for part in (own, self.mixing @ own)]
        return (2 * torch.cat(power, 1).mT + FLOOR).log()  # the mean is over real and imaginary parts too

    def fit(self, computed: Iterable[torch.Tensor]) -> None:
        signals = torch.cat(list(computed))
        if self.settings.whiten:
            self.whitening.copy_(whitening_matrix(signals))
        planes = torch.cat([self._levelled(batch) for batch in signals.split(32)])
        self.mean.copy_(planes.mean((0, 3))[..., None])
        self.spread.copy_((planes - self.mean).std().clamp(min=1e-6))

    def scale(self, computed: torch.Tensor) -> torch.Tensor:
        return (self._levelled(computed) - self.mean) / self.spread

    def example(self, computed: np.ndarray, title: str) -> list[Exhibit]:
        geometry, time_bins = self.geometry, self.settings.time_bins
        planes = self.log_power(torch.from_numpy(computed)[None].to(self.mean))[0] * 10 / math.log(10)
        times = (
            geometry.start_s + (np.arange(time_bins) + 0.5) / time_bins * geometry.n_samples / geometry.sfreq
        )
        return [
            Exhibit(
                "image",
                f"{title}, {geometry.channels[channel]}",
                self.frequencies.tolist(),
                times.tolist(),
                planes[channel].round(decimals=2).tolist(),
                x_label="time (s)",
                y_label="frequency (Hz)",
                value_label="power (dB)",
            )
            for channel in example_channels(geometry, 2)
        ]

    def _levelled(self, signals: torch.Tensor) -> torch.Tensor:
        planes = self.log_power(signals)
        return planes - planes.mean((1, 2, 3), keepdim=True) if self.settings.relative else planes


def _random_mixtures(count: int, n_channels: int) -> torch.Tensor:
    """(count, channels): the rows of random rotations, which are the same in every fold."""
    draws = np.random.default_rng(0).normal(size=(count // n_channels + 1, n_channels, n_channels))
    return torch.tensor(np.linalg.qr(draws).Q.reshape(-1, n_channels)[:count]).float()

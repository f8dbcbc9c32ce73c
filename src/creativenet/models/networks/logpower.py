"""A small network of learnt spatial filters and log band power."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field
from torch import nn
from torch.nn import functional

from creativenet.datamodules.spectra import FLOOR, Spectrum, whitening_matrix
from creativenet.datamodules.tensors import Representation
from creativenet.models.networks.network import Network
from creativenet.settings import Count, NonNegative, Positive

TILTS = 3  # slow cosines over frequency, whose random sum colours a training window
PEAK_TURNS = 1 / 3  # the share of training windows that are read by their peaks
PEAK_WEIGHT = 0.6  # after training; they are fewer, and so less overconfident on a new person
USUAL_FEATURES = 200  # more are scaled down, so that one learning rate suits any number


@dataclass(frozen=True)
class LogPowerNet(Network):
    """The two `*_sd` are standard deviations of random log gains, which imitate how people differ."""

    spatial_filters: Count = 24
    """The number of learnt spatial filters in each set."""
    filter_span_hz: Positive = 6.5
    """Each stretch of the spectrum this wide has its own set of spatial filters."""
    low_hz: Positive = 1.0
    """The lowest frequency that is read."""
    high_hz: Positive = 40.0
    """The highest frequency that is read."""
    step_hz: Positive = 2.0
    """The distance between the overlapping bands."""
    peak_step_hz: Positive | None = 0.5
    """The distance between the narrow peaks that are read, as by `peaks_logreg`. `null` leaves them out."""
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.6
    """The dropout probability."""
    relative: bool = True
    """Subtract each window's mean log power, because people differ in amplitude. Set `false` if overall
    amplitude is your effect.
    """
    channel_gain_sd: NonNegative = 0.05
    """In training, the standard deviation of a random log gain for each channel."""
    tilt_sd: NonNegative = 0.1
    """In training, the standard deviation of a random log gain that varies smoothly over frequency."""

    @property
    def one_core(self) -> bool:
        return True

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("series",)

    def build(self, shape: torch.Size, n_classes: int, representation: Representation) -> nn.Module:
        return LogPower(self, shape[0], shape[1], representation.geometry.sfreq, n_classes)

    def title(self) -> str:
        peaks = f", and of spectral peaks every {self.peak_step_hz:g} Hz" if self.peak_step_hz else ""
        return (
            f"a network of {self.spatial_filters} learnt spatial filters and their log power from "
            f"{self.low_hz:g} to {self.high_hz:g} Hz in steps of {self.step_hz:g} Hz{peaks},"
        )


class LogPower(nn.Module):
    """Signals (windows, channels, samples) to logits.

    The channels are whitened and mixed by filters `w`, which start alike at all frequencies. The features
    are `log(w' C w)` for each filter and each band's covariance `C`, and `Spectrum.peaks`. They pass through
    batch normalisation, dropout and one linear layer.

    A training window is read by one of the two kinds of feature, and any other by both. Trained together,
    the filters would fit the training people first, and leave the peaks nothing to learn.
    """

    whitening: torch.Tensor
    tilts: torch.Tensor

    def __init__(
        self, settings: LogPowerNet, n_channels: int, n_samples: int, sfreq: float, n_classes: int
    ) -> None:
        super().__init__()
        self.settings, span = settings, (n_samples, sfreq, settings.low_hz, settings.high_hz)
        self.spectrum = Spectrum(*span, settings.step_hz)
        self.fine = Spectrum(*span, settings.peak_step_hz) if settings.peak_step_hz else None
        (n_bands, self.n_bins), n_filters = self.spectrum.bands.shape, settings.spatial_filters
        n_spans = min(max(1, round(self.n_bins * sfreq / n_samples / settings.filter_span_hz)), self.n_bins)
        self.shape = n_spans, math.ceil(self.n_bins / n_spans), 2, n_channels
        self.shared_filters = nn.Parameter(torch.randn(n_channels, n_filters) / n_channels**0.5)
        self.own_filters = nn.Parameter(torch.zeros(n_spans, n_channels, n_filters))
        self.sizes = n_bands * n_filters, len(self.fine.bands) if self.fine else 0
        self.norm = nn.BatchNorm1d(sum(self.sizes), affine=False)
        self.final_layer = nn.Linear(sum(self.sizes), n_classes)
        nn.init.normal_(self.final_layer.weight, std=1e-3)
        nn.init.zeros_(self.final_layer.bias)
        tilts = torch.cos(torch.linspace(0, math.pi, n_bands)[:, None] * torch.arange(1, TILTS + 1))
        self.register_buffer("whitening", torch.eye(n_channels))
        self.register_buffer("tilts", tilts, False)

    def fit_scales(self, inputs: torch.Tensor) -> None:
        self.whitening.copy_(whitening_matrix(inputs))

    def precompute(self, signals: torch.Tensor) -> torch.Tensor:
        """(windows, values): the Fourier coefficients and the peaks. `forward` takes this as well."""
        coefficients = self.spectrum(signals)
        padding = self.shape[0] * self.shape[1] - self.n_bins
        flat = functional.pad(coefficients.permute(0, 2, 3, 1), (0, 0, 0, 0, 0, padding)).flatten(1)
        return torch.cat([flat, self.fine.peaks(coefficients)], 1) if self.fine else flat

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        values = inputs if inputs.ndim == 2 else self.precompute(inputs)
        coefficients, peaks = values.split([math.prod(self.shape), self.sizes[1]], 1)
        features = self.norm(torch.cat([self._log_power(coefficients), peaks], 1))
        powers, peaks = functional.dropout(features, self.settings.dropout, self.training).split(
            self.sizes, 1
        )
        share: torch.Tensor | float = PEAK_WEIGHT if self.fine else 0.0
        if self.fine and self.training:
            share = (torch.rand(len(values), 1, device=values.device) < PEAK_TURNS).float()
        gain = min(1, USUAL_FEATURES / self.sizes[0]) ** 0.5
        return self.final_layer(torch.cat([(1 - share) * gain * powers, share * peaks], 1))

    def _log_power(self, flat: torch.Tensor) -> torch.Tensor:
        """(windows, bands x filters)."""
        settings, n_windows, (n_spans, _, _, n_channels) = self.settings, len(flat), self.shape

        def gains(sd: float, *shape: int) -> torch.Tensor:
            return sd * torch.randn(*shape, device=flat.device)

        coefficients = flat.unflatten(1, (n_spans, -1, n_channels))
        if self.training:
            coefficients = coefficients * gains(settings.channel_gain_sd, n_windows, 1, 1, n_channels).exp()
        filters = self.whitening @ (self.shared_filters + self.own_filters)
        parts = (coefficients.permute(1, 2, 0, 3).flatten(1, 2) @ filters).float()
        squares = (parts * parts).view(-1, n_windows * settings.spatial_filters)[: 2 * self.n_bins]
        power = self.spectrum.bands.repeat_interleave(2, 1) @ squares
        logs = (power.float() + FLOOR).log().unflatten(1, (n_windows, -1))
        if settings.relative:
            logs = logs - logs.mean((0, 2), keepdim=True)
        if self.training:
            logs = logs + 2 * (self.tilts @ gains(settings.tilt_sd, TILTS, n_windows))[..., None]
        return logs.transpose(0, 1).flatten(1)

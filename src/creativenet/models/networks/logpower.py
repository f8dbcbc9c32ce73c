"""A small network of learnt spatial filters and log band power."""

import math
from dataclasses import dataclass
from typing import Annotated

import torch
from pydantic import Field
from torch import nn

from creativenet.datamodules.inputs import Representation
from creativenet.datamodules.spectra import FLOOR, Spectrum, triangular_bands, whitening_matrix
from creativenet.models.networks.network import Network
from creativenet.settings import Count, NonNegative, Positive

TILTS = 3  # slow cosines over frequency, whose random sum colours a training window
BACKGROUND_HZ = 3.5
PEAK_WEIGHT = 0.5
USUAL_FEATURES = 200  # more are scaled down, so that one learning rate suits any number


@dataclass(frozen=True)
class LogPowerNet(Network):
    """The three `*_sd` are standard deviations of random log gains, which imitate how people differ."""

    spatial_filters: Count = 16
    low_hz: Positive = 1.0
    high_hz: Positive = 40.0
    step_hz: Positive = 1.0
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.75
    window_gain_sd: NonNegative = 0.3
    channel_gain_sd: NonNegative = 0.05
    tilt_sd: NonNegative = 0.15

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("series",)

    def build(self, shape: torch.Size, n_classes: int, representation: Representation) -> nn.Module:
        return LogPower(self, shape[0], shape[1], representation.geometry.sfreq, n_classes)

    def title(self) -> str:
        return (
            f"a network of {self.spatial_filters} learnt spatial filters and their log power from "
            f"{self.low_hz:g} to {self.high_hz:g} Hz in steps of {self.step_hz:g} Hz,"
        )


class LogPower(nn.Module):
    """Signals (windows, channels, samples) to logits.

    The channels are whitened and mixed by filters `w` that all bands share. The features are `log(w' C w)`
    for each filter and each band's covariance `C`, and how far each narrow band rises above its neighbours
    in any filter. They pass through batch normalisation, dropout and one linear layer.
    """

    whitening: torch.Tensor
    tilts: torch.Tensor
    narrow: torch.Tensor
    background: torch.Tensor

    def __init__(
        self, settings: LogPowerNet, n_channels: int, n_samples: int, sfreq: float, n_classes: int
    ) -> None:
        super().__init__()
        self.settings, span = settings, (n_samples, sfreq, settings.low_hz, settings.high_hz)
        self.spectrum, fine = Spectrum(*span, settings.step_hz), Spectrum(*span, settings.step_hz / 2)
        n_filters, n_bands, n_peaks = settings.spatial_filters, len(self.spectrum.bands), len(fine.bands)
        self.filters = nn.Parameter(torch.randn(n_filters, n_channels) / n_channels**0.5)
        self.power_norm = nn.BatchNorm1d(n_filters * n_bands, affine=False)
        self.peak_norm = nn.BatchNorm1d(n_peaks, affine=False)
        self.final_layer = nn.Linear(n_filters * n_bands + n_peaks, n_classes)
        nn.init.normal_(self.final_layer.weight, std=1e-3)
        nn.init.zeros_(self.final_layer.bias)
        reach = max(BACKGROUND_HZ, 3 * sfreq / n_samples)
        phases = torch.linspace(0, math.pi, n_bands)
        self.register_buffer("whitening", torch.eye(n_channels))
        self.register_buffer("tilts", torch.cos(torch.arange(1, TILTS + 1)[:, None] * phases), False)
        self.register_buffer("narrow", fine.bands, False)
        self.register_buffer("background", triangular_bands(fine.frequencies, fine.centres, reach), False)

    def fit_scales(self, inputs: torch.Tensor) -> None:
        self.whitening.copy_(whitening_matrix(inputs))

    def precompute(self, signals: torch.Tensor) -> torch.Tensor:
        """(windows, bins, 2, channels): the part that has no weights. `forward` takes this as well."""
        return self.spectrum(signals).permute(0, 2, 3, 1).contiguous()

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        coefficients = inputs if inputs.ndim == 4 else self.precompute(inputs)
        settings, (n_windows, n_bins, _, n_channels) = self.settings, coefficients.shape

        def gains(sd: float, *shape: int) -> torch.Tensor:
            return sd * torch.randn(*shape, device=inputs.device)

        if self.training:
            coefficients = coefficients * gains(settings.channel_gain_sd, n_windows, 1, 1, n_channels).exp()
        real, imaginary = (coefficients @ (self.filters @ self.whitening).T).float().unbind(2)
        power = (real * real + imaginary * imaginary).transpose(0, 1).reshape(n_bins, -1)

        def pooled(bands: torch.Tensor) -> torch.Tensor:
            """(bands, windows, filters)."""
            return (bands @ power + FLOOR).unflatten(1, (n_windows, -1))

        logs = pooled(self.spectrum.bands).log()
        if self.training:
            colour = self.tilts.T @ gains(settings.tilt_sd, TILTS, n_windows)
            logs = logs + 2 * (colour + gains(settings.window_gain_sd, n_windows))[..., None]
        ratios = pooled(self.narrow) / pooled(self.background)
        peaks, logs = (ratios * ratios).mean(2).log().T, logs.transpose(0, 1).flatten(1)
        logs = self.power_norm(logs) * (USUAL_FEATURES / logs.shape[1]) ** 0.5
        features = [
            nn.functional.dropout(logs, settings.dropout, self.training),
            nn.functional.dropout(PEAK_WEIGHT * self.peak_norm(peaks), settings.dropout / 3, self.training),
        ]
        return self.final_layer(torch.cat(features, 1))

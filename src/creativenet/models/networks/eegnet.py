"""EEGNet (Lawhern 2018), evaluated in a cheaper order and adapted to ongoing rhythms.

Its layers have the names and the outputs of braindecode's, so weights pass between the two. Importing
braindecode itself would cost every process seconds.
"""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import scipy.fft
import torch
from pydantic import Field
from torch import nn
from torch.nn.utils.parametrize import register_parametrization

from creativenet.datamodules.spectra import FLOOR, whitening_matrix
from creativenet.datamodules.tensors import Representation
from creativenet.models.contract import Job, Setup
from creativenet.models.evoked import is_evoked
from creativenet.models.networks.fitted import FittedNetwork
from creativenet.models.networks.network import Network
from creativenet.models.weights import find_weights, load_weights
from creativenet.settings import Count, Positive

POOLS, SEPARABLE_WIDTH = (4, 8), 16  # in samples, as published
POWER_DROPOUT = 0.5
FLAT_ABOVE_HZ = 2.15  # the corner of the pre-emphasis filter; its coefficient is 0.9 at 128 Hz
CHANNEL_GAIN_SD, FILTER_GAIN_SD = 0.07, 0.2  # of random log gains in training, which imitate other people
FILTER_BANK_HZ = 1.0, 33.0


@dataclass(frozen=True)
class EegNet(Network):
    """`signal` is what the network looks for: an `evoked` waveform, as published, or ongoing `rhythms`.

    `auto` decides by the training windows.
    """

    temporal_filters: Count = 16
    """The number of temporal filters (F1)."""
    spatial_filters: Count = 2
    """Spatial filters for each temporal one (D)."""
    kernel_s: Positive = 0.5
    """The length of the temporal filters."""
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.25
    """The dropout probability."""
    signal: Literal["auto", "evoked", "rhythms"] = "auto"
    """`evoked` is the published network. `rhythms` whitens and scales each window, trains on random crops and
    averages its features over time. `auto` decides from the training windows.
    """
    crop_s: Positive = 2.0
    """For `rhythms`, the length of the random crops that it trains on."""
    init: Literal["random", "filter_bank"] = "filter_bank"
    """The temporal filters start as a `filter_bank` from 1 to 33 Hz, or at `random`."""

    @property
    def one_core(self) -> bool:
        return True

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("series",)

    def build(self, shape: torch.Size, n_classes: int, representation: Representation) -> nn.Module:
        sfreq = representation.geometry.sfreq
        evoked = self.signal == "evoked"
        module = (SpatialFirst if evoked else RhythmEegNet)(self, shape, n_classes, sfreq)
        if self.init == "filter_bank":
            kernels = module.conv_temporal.weight
            kernels.data[:, 0, 0] = _filter_bank(len(kernels), kernels.shape[-1], sfreq)
        return module

    def started(self, job: Job) -> FittedNetwork:
        if self.weights and (model := self._as_in(load_weights(find_weights(self.weights)[0])[0])) != self:
            message = "model.weights holds %s for evoked responses, so that network is built."
            logging.getLogger(__name__).info(message, model.title())
            return model.started(job)
        fitted = super().started(job)
        if isinstance(fitted.module, RhythmEegNet):
            if self.finetune == "all":  # frozen layers must go on seeing what they were trained on
                fitted.module.reads_rhythms = self.signal == "rhythms" or not is_evoked(job)
            fitted.chosen["signal"] = "rhythms" if fitted.module.reads_rhythms else "evoked"
        return fitted

    def restore(self, state: Mapping[str, np.ndarray], setup: Setup) -> FittedNetwork:
        return Network.restore(self._as_in(state), state, setup)

    def title(self) -> str:
        bank = ", with temporal filters that start as a filter bank and otherwise" * (
            self.init == "filter_bank"
        )
        return f"EEGNet-{self.temporal_filters},{self.spatial_filters}{'' if self.weights else bank}"

    def fit(self, job: Job) -> FittedNetwork:
        fitted = super().fit(job)
        if fitted.chosen.get("signal") == "rhythms":
            fitted.methods = [
                *(fitted.methods or self.methods(job.trainer, job.setup.regression)),
                "unlike the published network, it was adapted to rhythms: its inputs were pre-emphasised, "
                f"whitened and scaled window by window, it was trained on random crops of {self.crop_s:g} s, "
                "and its features were averaged over time and added to its first block's log power",
            ]
        return fitted

    def _as_in(self, weights: Mapping[str, np.ndarray]) -> "EegNet":
        """With `signal=auto`, the plain network where `weights` are those of one."""
        kernels = weights.get("network.conv_temporal.weight")
        if self.signal != "auto" or kernels is None or "network.whitening" in weights:
            return self
        return replace(self, signal="evoked", temporal_filters=len(kernels))


class SpatialFirst(nn.Module):
    """The published network, with the spatial filters applied first.

    Both convolutions are linear, and so is the batch normalisation between them once its statistics are
    fixed. So the temporal filters can run on a few spatial mixtures instead of on every channel. That
    normalisation keeps its stored statistics in training too: the next one removes whatever scale and offset
    it gives.
    """

    def __init__(self, settings: EegNet, shape: torch.Size, n_classes: int, sfreq: float) -> None:
        super().__init__()
        first, width = settings.temporal_filters, max(2, round(settings.kernel_s * sfreq))
        second, self.dropout = first * settings.spatial_filters, nn.Dropout(settings.dropout)
        self.conv_temporal = nn.Conv2d(1, first, (1, width), bias=False)
        self.bnorm_temporal = nn.BatchNorm2d(first, 1e-3)
        self.conv_spatial = nn.Conv2d(first, second, (shape[0], 1), groups=first, bias=False)
        nn.init.xavier_uniform_(self.conv_spatial.weight)
        register_parametrization(self.conv_spatial, "weight", _MaxNorm())
        self.bnorm_1 = nn.BatchNorm2d(second, 1e-3)
        self.conv_separable_depth = nn.Conv2d(second, second, (1, SEPARABLE_WIDTH), groups=second, bias=False)
        self.conv_separable_point = nn.Conv2d(second, second, 1, bias=False)
        self.bnorm_2 = nn.BatchNorm2d(second, 1e-3)
        with torch.no_grad():  # as in braindecode, one window of zeros gives the last layer's size
            self.bnorm_temporal(torch.zeros(1, first, 1, 2))
            self.n_times = self._features(torch.zeros(1, second, shape[1] + 1 - width % 2)).shape[-1]
        self.final_layer = nn.Sequential()
        self.final_layer.add_module("conv_classifier", _Readout(second, n_classes, (1, self.n_times)))
        nn.init.zeros_(self.final_layer.get_parameter("conv_classifier.bias"))

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        spatial, norm = self.conv_spatial.weight[:, 0, :, 0], self.bnorm_temporal
        depth = len(spatial) // norm.num_features
        gain = norm.weight * torch.rsqrt(norm.get_buffer("running_var") + norm.eps)
        kernels = (self.conv_temporal.weight[:, 0, 0] * gain[:, None]).repeat_interleave(depth, 0)
        offsets = (norm.bias - gain * norm.get_buffer("running_mean")).repeat_interleave(depth) * spatial.sum(
            1
        )
        filtered = _Correlation.apply(self.mixed(spatial, signals).float(), kernels) + offsets[:, None]
        return self.final_layer(self.over_time(self._features(filtered), filtered))

    def _features(self, filtered: torch.Tensor) -> torch.Tensor:
        """(windows, filters, samples) to (windows, filters, 1, times)."""
        maps = self.dropout(_PooledElu.apply(self.bnorm_1(filtered[:, :, None]), POOLS[0]))
        maps = _Correlation.apply(maps[:, :, 0].float(), self.conv_separable_depth.weight[:, 0, 0])
        maps = self.conv_separable_point.weight[:, :, 0, 0].expand(len(maps), -1, -1) @ maps
        return self.dropout(_PooledElu.apply(self.bnorm_2(maps[:, :, None]), POOLS[1]))

    def mixed(self, filters: torch.Tensor, signals: torch.Tensor) -> torch.Tensor:
        """The spatial filters' outputs (windows, filters, samples)."""
        return filters.expand(len(signals), -1, -1) @ signals

    def over_time(self, maps: torch.Tensor, filtered: torch.Tensor) -> torch.Tensor:
        """What the last layer sees of the features (windows, filters, 1, times).

        `filtered` (windows, filters, samples) is the output of the first two convolutions.
        """
        return maps


class RhythmEegNet(SpatialFirst):
    """The same layers for rhythms, whose phase and time within the window mean nothing.

    The published network gives each time its own weights, and learns by heart the windows of a few people.
    While `reads_rhythms`, this one averages its features over time and trains on random crops. It first
    flattens the spectrum, decorrelates the channels and scales each window to unit power, so that neither
    slow waves nor a person's amplitude drown the rest. The log power after its first two convolutions is
    added to the features, as a shortcut around the second block.
    """

    whitening: torch.Tensor

    def __init__(self, settings: EegNet, shape: torch.Size, n_classes: int, sfreq: float) -> None:
        super().__init__(settings, shape, n_classes, sfreq)
        self.reads_rhythms, self.crop = True, max(64, round(settings.crop_s * sfreq))
        self.emphasis = math.exp(-2 * math.pi * FLAT_ABOVE_HZ / sfreq)
        self.power_norm = nn.BatchNorm1d(self.bnorm_1.num_features, affine=False)
        self.register_buffer("whitening", torch.eye(shape[0]))

    def get_extra_state(self) -> torch.Tensor:
        return torch.tensor([self.reads_rhythms])

    def set_extra_state(self, state: torch.Tensor) -> None:
        self.reads_rhythms = bool(state)

    def fit_scales(self, inputs: torch.Tensor) -> None:
        self.whitening.copy_(whitening_matrix(self._emphasised(inputs)))

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        if self.reads_rhythms:
            if self.training and signals.shape[-1] > self.crop:
                crops = signals.unfold(-1, self.crop, 1)
                starts = torch.randint(crops.shape[2], (len(crops),), device=signals.device)
                signals = crops[torch.arange(len(crops), device=signals.device), :, starts]
            whitening = self.whitening.expand(len(signals), -1, -1)
            if self.training:
                whitening = whitening * _gains(CHANNEL_GAIN_SD, whitening[:, :1])
            signals = whitening @ self._emphasised(signals)
            signals = signals * (signals.square().mean((1, 2), keepdim=True) + 1e-12).rsqrt()
        return super().forward(signals)

    def mixed(self, filters: torch.Tensor, signals: torch.Tensor) -> torch.Tensor:
        filters = filters.expand(len(signals), -1, -1)
        if self.reads_rhythms and self.training:
            filters = filters * _gains(FILTER_GAIN_SD, filters[..., :1])
        return filters @ signals

    def over_time(self, maps: torch.Tensor, filtered: torch.Tensor) -> torch.Tensor:
        if not self.reads_rhythms:
            return maps
        centred = filtered - filtered.mean(-1, keepdim=True)
        logs = self.power_norm(((centred * centred).mean(-1) + FLOOR).log())
        pooled = maps.mean((2, 3)) + nn.functional.dropout(logs, POWER_DROPOUT, self.training)
        return (pooled[..., None, None] / self.n_times).expand(-1, -1, -1, self.n_times)

    def _emphasised(self, signals: torch.Tensor) -> torch.Tensor:
        return nn.functional.pad(torch.sub(signals[..., 1:], signals[..., :-1], alpha=self.emphasis), (1, 0))


def _gains(sd: float, like: torch.Tensor) -> torch.Tensor:
    return (sd * torch.randn(like.shape, device=like.device)).exp()


def _filter_bank(count: int, width: int, sfreq: float) -> torch.Tensor:
    """(count, width): Gabor filters side by side. From random ones, a short fit finds no narrow band."""
    low, high = FILTER_BANK_HZ[0], min(FILTER_BANK_HZ[1], 0.45 * sfreq)
    phases = 2 * math.pi * (torch.arange(width) - width // 2) / sfreq
    envelope = torch.exp(-0.5 * (phases * (high - low) / (2 * count)) ** 2)
    kernels = torch.cos(torch.linspace(low, high, count)[:, None] * phases) * envelope
    return 0.5 * kernels / kernels.norm(dim=1, keepdim=True)


class _MaxNorm(nn.Module):
    def forward(self, weight: torch.Tensor) -> torch.Tensor:
        return weight.renorm(2, 0, 1.0)


class _Readout(nn.Conv2d):
    """A convolution as large as its input, which is one matrix product."""

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        return nn.functional.linear(input.flatten(1), self.weight.flatten(1), self.bias)


class _Correlation(torch.autograd.Function):
    """A depthwise convolution with half a kernel of zeros on each side, by FFT.

    PyTorch's own gradient of a real FFT takes a complex one, at several times the cost.
    """

    @staticmethod
    def forward(ctx: Any, signals: torch.Tensor, kernels: torch.Tensor) -> torch.Tensor:
        length, width = signals.shape[-1], kernels.shape[-1]
        size = scipy.fft.next_fast_len(length + width, real=True)
        centred = nn.functional.pad(kernels, (0, size - width)).roll(-(width // 2), -1)
        ctx.save_for_backward(*(spectra := (torch.fft.rfft(signals, size), torch.fft.rfft(centred))))
        ctx.sizes = length, width, size
        return torch.fft.irfft(spectra[0] * spectra[1].conj(), size)[..., : length + 1 - width % 2]

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        (signals, kernels), (length, width, size) = ctx.saved_tensors, ctx.sizes
        spectrum = torch.fft.rfft(gradient, size)
        lags = torch.fft.irfft((signals * spectrum.conj()).sum(0), size).roll(width // 2, -1)
        return torch.fft.irfft(spectrum * kernels, size)[..., :length], lags[..., :width]


class _PooledElu(torch.autograd.Function):
    """An ELU, then the mean of every `width` samples. On a CPU, PyTorch's own take several times as long."""

    @staticmethod
    def forward(ctx: Any, maps: torch.Tensor, width: int) -> torch.Tensor:
        ctx.save_for_backward(slope := maps.clamp(max=0).exp_())
        ctx.width = width
        groups = maps.relu().add_(slope).unfold(-1, width, width).unbind(-1)
        return sum(groups[1:], groups[0]) / width - 1

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor, None]:
        (slope,), width = ctx.saved_tensors, ctx.width
        spread = torch.stack([gradient / width] * width, -1).flatten(-2)
        return nn.functional.pad(spread, (0, slope.shape[-1] % width)).mul_(slope), None

"""braindecode's EEGNet (Lawhern 2018), evaluated in a cheaper order and adapted to ongoing rhythms."""

import logging
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import scipy.fft
import torch
from pydantic import Field
from torch import nn

from creativenet.datamodules.spectra import FLOOR, whitening_matrix
from creativenet.datamodules.tensors import Representation
from creativenet.models.contract import Job, Setup
from creativenet.models.evoked import is_evoked
from creativenet.models.networks.external import braindecode_models
from creativenet.models.networks.fitted import FittedNetwork
from creativenet.models.networks.network import Network
from creativenet.models.weights import find_weights, load_weights
from creativenet.settings import Count, Positive

FIRST_LAYERS = ("ensuredims", "dimshuffle", "conv_temporal", "bnorm_temporal", "conv_spatial")
SIDE_LAYERS = ("power_norm",)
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
    def accepts(self) -> tuple[str, ...]:
        return ("series",)

    def build(self, shape: torch.Size, n_classes: int, representation: Representation) -> nn.Module:
        sfreq = representation.geometry.sfreq
        stock = self.stock(shape, n_classes, sfreq)
        if self.init == "filter_bank":
            kernels = stock.get_parameter("conv_temporal.weight")
            kernels.data[:, 0, 0] = _filter_bank(len(kernels), kernels.shape[-1], sfreq)
        if self.signal == "evoked":
            return SpatialFirst(stock)
        return RhythmEegNet(stock, shape[0], sfreq, max(64, round(self.crop_s * sfreq)))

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

    def stock(self, shape: torch.Size, n_classes: int, sfreq: float) -> nn.Module:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            return braindecode_models()["EEGNet"](
                n_chans=shape[0],
                n_times=shape[1],
                n_outputs=n_classes,
                F1=self.temporal_filters,
                D=self.spatial_filters,
                kernel_length=max(2, round(self.kernel_s * sfreq)),
                drop_prob=self.dropout,
                batch_norm_momentum=0.1,  # at braindecode's 0.01 the statistics lag behind a short fit
            )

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
    """A braindecode EEGNet's own layers and parameter names, with the spatial filters applied first.

    Both convolutions are linear, and so is the batch normalisation between them once its statistics are
    fixed. So the temporal filters can run on a few spatial mixtures instead of on every channel. That
    normalisation keeps its stored statistics in training too: the next one removes whatever scale and offset
    it gives.
    """

    def __init__(self, stock: nn.Module) -> None:
        super().__init__()
        for name, layer in stock.named_children():
            self.add_module(name, layer)

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        layers: dict[str, Any] = dict(self.named_children())
        spatial, norm = layers["conv_spatial"].weight[:, 0, :, 0], layers["bnorm_temporal"]
        depth = len(spatial) // norm.num_features
        gain = norm.weight * torch.rsqrt(norm.running_var + norm.eps)
        kernels = (layers["conv_temporal"].weight[:, 0, 0] * gain[:, None]).repeat_interleave(depth, 0)
        offsets = (norm.bias - gain * norm.running_mean).repeat_interleave(depth) * spatial.sum(1)
        maps = _correlate(self.mixed(spatial, signals).float(), kernels) + offsets[:, None]
        filtered, maps = maps, maps[:, :, None]
        for name, layer in layers.items():
            if isinstance(layer, nn.ELU):  # PyTorch's own takes ten times as long on a CPU
                maps = maps.relu() + maps.clamp(max=0).exp() - 1
            elif name == "final_layer":
                maps = layer(self.over_time(maps, filtered))
            elif name not in FIRST_LAYERS + SIDE_LAYERS:
                maps = layer(maps)
        return maps

    def mixed(self, filters: torch.Tensor, signals: torch.Tensor) -> torch.Tensor:
        """The spatial filters' outputs (windows, filters, samples)."""
        return filters @ signals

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

    def __init__(self, stock: nn.Module, n_channels: int, sfreq: float, crop: int) -> None:
        super().__init__(stock)
        self.reads_rhythms, self.crop = True, crop
        self.emphasis = math.exp(-2 * math.pi * FLAT_ABOVE_HZ / sfreq)
        self.n_times = stock.get_parameter("final_layer.conv_classifier.weight").shape[-1]
        self.power_norm = nn.BatchNorm1d(len(stock.get_parameter("bnorm_1.weight")), affine=False)
        self.register_buffer("whitening", torch.eye(n_channels))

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


def _correlate(signals: torch.Tensor, kernels: torch.Tensor) -> torch.Tensor:
    """A depthwise convolution with half a kernel of zeros on each side, by FFT."""
    length, width = signals.shape[-1], kernels.shape[-1]
    size = scipy.fft.next_fast_len(length + width, real=True)
    full = torch.fft.irfft(torch.fft.rfft(signals, size) * torch.fft.rfft(kernels.flip(-1), size), size)
    return full[..., width - 1 - width // 2 : length + width // 2]

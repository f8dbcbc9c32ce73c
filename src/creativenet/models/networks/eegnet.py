"""braindecode's EEGNet (Lawhern 2018), evaluated in a cheaper order."""

import warnings
from dataclasses import dataclass
from typing import Annotated, Any

import scipy.fft
import torch
from pydantic import Field
from torch import nn

from creativenet.datamodules.inputs import Representation
from creativenet.models.networks.external import braindecode_models
from creativenet.models.networks.network import Network
from creativenet.settings import Count, Positive

FIRST_LAYERS = ("ensuredims", "dimshuffle", "conv_temporal", "bnorm_temporal", "conv_spatial")


@dataclass(frozen=True)
class EegNet(Network):
    temporal_filters: Count = 8
    spatial_filters: Count = 2  # per temporal filter
    kernel_s: Positive = 0.5
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.25

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("series",)

    def build(self, shape: torch.Size, n_classes: int, representation: Representation) -> nn.Module:
        return SpatialFirst(self.stock(shape, n_classes, representation.geometry.sfreq))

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
        return f"EEGNet-{self.temporal_filters},{self.spatial_filters}"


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
        maps = _correlate((spatial @ signals).float(), kernels) + offsets[:, None]
        maps = maps[:, :, None]
        for name, layer in layers.items():
            if isinstance(layer, nn.ELU):  # PyTorch's own takes ten times as long on a CPU
                maps = maps.relu() + maps.clamp(max=0).exp() - 1
            elif name not in FIRST_LAYERS:
                maps = layer(maps)
        return maps


def _correlate(signals: torch.Tensor, kernels: torch.Tensor) -> torch.Tensor:
    """A depthwise convolution with half a kernel of zeros on each side, by FFT."""
    length, width = signals.shape[-1], kernels.shape[-1]
    size = scipy.fft.next_fast_len(length + width, real=True)
    full = torch.fft.irfft(torch.fft.rfft(signals, size) * torch.fft.rfft(kernels.flip(-1), size), size)
    return full[..., width - 1 - width // 2 : length + width // 2]

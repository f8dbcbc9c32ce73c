"""torchvision's ResNets (He 2016), with ImageNet weights from timm (Wightman 2021)."""

import contextlib
import logging
from dataclasses import dataclass
from typing import Annotated, Literal

import huggingface_hub
import safetensors.torch
import torch
import torchvision
from pydantic import Field
from torch import nn
from torchvision.models.resnet import BasicBlock, Bottleneck

from creativenet.datamodules.tensors import Representation
from creativenet.errors import UserError
from creativenet.models.networks.network import Network
from creativenet.settings import Count, NonNegative

STAGES = {18: (BasicBlock, (2, 2, 2, 2)), 50: (Bottleneck, (3, 4, 6, 3))}
SMALL_MAP = 16  # output pixels, up to which a matrix product convolves faster
BAND_ROWS, PLANES_WEIGHT = 5, 3.0  # rows that are read as one; what an average of noise has lost
USUAL_FEATURES = 200  # more are scaled down, so that one learning rate suits any number


@dataclass(frozen=True)
class ResNet(Network):
    """torchvision's network, or with a `width` a narrow one that a CPU can train (`NarrowResNet`)."""

    depth: Literal[18, 50] = 18
    """The number of layers."""
    pretrained: bool = True
    """Start from timm's ImageNet weights, which are fetched once from the Hugging Face hub."""

    width: Count | None = None
    """The channels of the first stage of a narrow network that a CPU can train. `null` is torchvision's
    network, of width 64; only that has ImageNet weights.
    """
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """With a `width`: the dropout probability before the last layer."""
    input_noise_sd: NonNegative = 0.0
    """With a `width`: the standard deviation of the noise that is added to each training input."""
    input_mixing: NonNegative = 0.0
    """With a `width`: this multiple of the difference of two other windows is added to each training input.
    """
    reads_planes: bool = False
    """With a `width`: the last layer also reads the input planes, averaged over time and in bands."""

    convolves_images = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.width and self.pretrained:
            raise UserError(
                f"There are no ImageNet weights for model.width={self.width}. Set model.pretrained=false, or "
                "model.width=null for the full network."
            )

    @property
    def one_core(self) -> bool:
        return bool(self.width)

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("image",)

    @property
    def starts_trained(self) -> bool:
        return self.pretrained

    def build(self, shape: torch.Size, n_classes: int, representation: Representation) -> nn.Module:
        if self.width:
            return _safely_strided(NarrowResNet(self, self.width, shape, n_classes))
        module = torchvision.models.get_model(f"resnet{self.depth}", num_classes=n_classes)
        if shape[0] != 3:
            module.conv1 = nn.Conv2d(shape[0], 64, 7, 2, 3, bias=False)
        for layer in module.modules():
            if isinstance(layer, nn.Conv2d) and layer.kernel_size == (3, 3):
                layer.__class__ = SmallMapConv2d  # in place: new layers would draw other random weights
        return _safely_strided(module)

    def initialise(self, module: nn.Module) -> None:
        if self.pretrained:
            weights = safetensors.torch.load_file(_fetch(f"timm/resnet{self.depth}.a1_in1k"))
            head = {name: tensor for name, tensor in module.state_dict().items() if name.startswith("fc.")}
            if (planes := module.get_parameter("conv1.weight").shape[1]) != 3:
                grey = weights["conv1.weight"].sum(1, keepdim=True)
                weights["conv1.weight"] = grey.expand(-1, planes, -1, -1) / planes
            module.load_state_dict(weights | head)

    def title(self) -> str:
        narrow = f" of width {self.width}, read out from every stage," if self.width else ""
        return f"ResNet{self.depth}{narrow}"


def _safely_strided(module: nn.Module) -> nn.Module:
    """Take no stride across a map of one column, where it changes nothing.

    With one, oneDNN's bfloat16 kernel reads uninitialised memory into the weights' gradient.
    """
    for layer in module.modules():
        if isinstance(layer, nn.Conv2d) and layer.stride[1] > 1:
            layer.register_forward_pre_hook(_drop_idle_stride)
    return module


def _drop_idle_stride(layer: nn.Conv2d, inputs: tuple[torch.Tensor]) -> None:
    if isinstance(inputs[0], torch.Tensor):  # and not torch.fx's stand-in
        layer.stride = layer.stride[0], layer.stride[0] if inputs[0].shape[-1] > 1 else 1


class SmallMapConv2d(nn.Conv2d):
    """A ResNet's 3 x 3 convolution, which a CPU does as one matrix product where the map is small.

    oneDNN rearranges the weights in every call. In the last stages of a small image, with millions of
    weights and a few pixels, that takes longer than the convolution.
    """

    def forward(self, input: torch.Tensor) -> torch.Tensor:
        if not self._is_small(input):
            return super().forward(input)
        (height, width), step = input.shape[2:], self.stride[0]
        padded = nn.functional.pad(input.permute(0, 2, 3, 1), (0, 0, 1, 1, 1, 1))
        patches = [padded[:, y : y + height : step, x : x + width : step] for y in range(3) for x in range(3)]
        weights = self.weight.permute(0, 2, 3, 1).flatten(1)
        return nn.functional.linear(torch.cat(patches, -1), weights).permute(0, 3, 1, 2)

    def _is_small(self, maps: torch.Tensor) -> bool:
        return (
            isinstance(maps, torch.Tensor)  # and not torch.fx's stand-in
            and maps.device.type == "cpu"
            and maps.shape[2] * maps.shape[3] <= SMALL_MAP * self.stride[0] ** 2
            and self.weight.is_contiguous(memory_format=torch.channels_last)  # or it would be copied
            and not torch.is_autocast_enabled("cpu")
        )


class NarrowResNet(nn.Module):
    """torchvision's residual blocks, for planes (windows, planes, frequencies, columns).

    Unlike an object in a photograph, a rhythm means something else at another height. So the first layer
    only mixes the planes, shortcuts average instead of skipping rows (He 2019), and the last layer reads
    every stage at every frequency, averaged over time alone. In training, noise and the difference of two
    other windows are added to each input; without them it learns to recognise the training people.
    """

    def __init__(self, settings: ResNet, width: int, shape: torch.Size, n_classes: int) -> None:
        super().__init__()
        self.settings, (block, depths) = settings, STAGES[settings.depth]
        self.stem = nn.Sequential(nn.Conv2d(shape[0], width, 1, bias=False), nn.BatchNorm2d(width))
        self.stages = nn.ModuleList()
        planes, rows, n_features = width, shape[1], width * shape[1]
        for index, depth in enumerate(depths):
            inner, stride = width * 2**index, 2 if index else 1
            outer, rows = inner * block.expansion, -(-rows // stride)
            shortcut = None
            if planes != outer:
                pool = nn.AvgPool2d(stride, ceil_mode=True)
                shortcut = nn.Sequential(pool, nn.Conv2d(planes, outer, 1, bias=False), nn.BatchNorm2d(outer))
            blocks = [
                block(planes, inner, stride, shortcut),
                *(block(outer, inner) for _ in range(depth - 1)),
            ]
            for one in blocks:  # each starts as the identity
                nn.init.zeros_(getattr(one, "bn3", one.bn2).weight)
            self.stages.append(nn.Sequential(*blocks))
            planes, n_features = outer, n_features + outer * rows
        n_features += settings.reads_planes * shape[0] * -(-shape[1] // BAND_ROWS)
        self.final_layer = nn.Linear(n_features, n_classes)
        self.gain = (USUAL_FEATURES / n_features) ** 0.5
        nn.init.normal_(self.final_layer.weight, std=1e-3)

    def forward(self, planes: torch.Tensor) -> torch.Tensor:
        settings = self.settings
        if self.training:
            one, other = (planes[torch.randperm(len(planes), device=planes.device)] for _ in range(2))
            noise = torch.randn(*planes.shape[:3], 1, device=planes.device)
            planes = planes + settings.input_noise_sd * noise + settings.input_mixing * (one - other)
        maps = self.stem(planes)
        # The plain mixtures count for more: deeper stages have to earn their weight.
        features, maps = [2 * maps.mean(-1).flatten(1)], maps.relu()
        for stage in self.stages:
            maps = stage(maps)
            features.append(0.5 * maps.mean(-1).flatten(1))
        if settings.reads_planes:  # the stem keeps only a few of their mixtures
            bands = nn.functional.avg_pool1d(planes.mean(-1), BAND_ROWS, ceil_mode=True)
            features.append(PLANES_WEIGHT * bands.flatten(1))
        joined = nn.functional.dropout(torch.cat(features, 1), settings.dropout, self.training)
        return self.final_layer(self.gain * joined)


def _fetch(repository: str) -> str:
    with contextlib.suppress(OSError):  # once it is here, ask the network nothing
        return huggingface_hub.hf_hub_download(repository, "model.safetensors", local_files_only=True)
    logging.getLogger(__name__).info("Fetching ImageNet weights (%s) from the Hugging Face hub.", repository)
    logging.getLogger("huggingface_hub").setLevel(logging.ERROR)
    try:
        return huggingface_hub.hf_hub_download(repository, "model.safetensors")
    except Exception as error:  # the hub passes on those of its HTTP and transfer libraries
        raise UserError(
            f"The ImageNet weights ({repository} on the Hugging Face hub) could not be fetched: "
            f"{type(error).__name__}. Check the connection, or start from random weights with "
            "model.pretrained=false."
        ) from error

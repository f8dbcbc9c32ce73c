"""torchvision's ResNets (He 2016), with ImageNet weights from timm (Wightman 2021)."""

import contextlib
import logging
from dataclasses import dataclass
from typing import Literal

import huggingface_hub
import safetensors.torch
import torch
import torchvision
from torch import nn

from creativenet.datamodules.inputs import Representation
from creativenet.errors import UserError
from creativenet.models.networks.network import Network


@dataclass(frozen=True)
class ResNet(Network):
    depth: Literal[18, 50] = 18
    pretrained: bool = True

    convolves_images = True

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("image",)

    @property
    def starts_trained(self) -> bool:
        return self.pretrained

    def build(self, shape: torch.Size, n_classes: int, representation: Representation) -> nn.Module:
        return torchvision.models.get_model(f"resnet{self.depth}", num_classes=n_classes)

    def initialise(self, module: nn.Module) -> None:
        if self.pretrained:
            weights = safetensors.torch.load_file(_fetch(f"timm/resnet{self.depth}.a1_in1k"))
            head = {name: tensor for name, tensor in module.state_dict().items() if name.startswith("fc.")}
            module.load_state_dict(weights | head)

    def title(self) -> str:
        return f"ResNet{self.depth}"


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

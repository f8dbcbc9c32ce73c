"""What a datamodule choice consists of: a spatial transform, then a representation in torch."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from creativenet.datamodules.spatial import Spatial, spatial_transform
from creativenet.exhibit import Exhibit
from creativenet.settings import Settings
from creativenet.windows import Geometry

# Each kind, and the datamodule that ships for it. A model may also accept one datamodule by its name.
KINDS = {"series": "epochs", "image": "scalogram", "frames": "stft_bands"}


class Representation(torch.nn.Module):
    """Signals (windows, channels, samples) to a model's input. Fitted scales are buffers."""

    def __init__(self, geometry: Geometry) -> None:
        super().__init__()
        self.geometry = geometry

    def compute(self, signals: torch.Tensor) -> torch.Tensor:
        """The part that depends on no fold."""
        raise NotImplementedError

    def fit(self, computed: Iterable[torch.Tensor]) -> None:
        """Set the scales from batches of training windows."""
        raise NotImplementedError

    def scale(self, computed: torch.Tensor) -> torch.Tensor:
        raise NotImplementedError

    def example(self, computed: np.ndarray, title: str) -> Exhibit:
        """One window's `compute`, for the report."""
        raise NotImplementedError

    def forward(self, signals: torch.Tensor) -> torch.Tensor:
        return self.scale(self.compute(signals))


@dataclass(frozen=True)
class Inputs(Settings):
    """`kind` says what one window becomes, and so which models can take it.

    series: (channels, samples); image: (planes, height, width); frames: (bands, frames, channels).
    """

    kind: ClassVar[str] = ""

    name: str = ""
    channels: tuple[str, ...] | None = None
    csd: bool = False

    def fits(self, accepts: Collection[str]) -> bool:
        """Whether a model that `accepts` these kinds or names can take this datamodule."""
        return any(own in (self.name, self.kind) or KINDS.get(own) == self.name for own in accepts)

    def spatial(self, geometry: Geometry) -> Spatial:
        return spatial_transform(geometry, self.channels, self.csd)

    def representation(self, geometry: Geometry) -> Representation:
        """`geometry` is the one after the spatial transform."""
        raise NotImplementedError

    def describe(self) -> str:
        channels = ", ".join(self.channels) if self.channels else "all EEG channels"
        return f"the current source density at {channels}" if self.csd else channels

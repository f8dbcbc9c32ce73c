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

    def example(self, computed: np.ndarray, title: str) -> Exhibit:
        """Give the data of the report's figure of one input.

        Parameters
        ----------
        computed : ndarray
            One window of the output of `compute`, without the axis of windows.
        title : str

        Returns
        -------
        Exhibit
        """
        raise NotImplementedError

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


@dataclass(frozen=True)
class Inputs(Settings):
    """Base class of datamodules: a choice of channels, then a `Representation`.

    A subclass is a frozen dataclass, whose fields are the keys of the group `datamodule`. It sets `kind` and
    defines `representation`.

    Attributes
    ----------
    kind : {"series", "image", "frames"}
        What one window becomes, and so which models can take it: (channels, samples),
        (planes, height, width) or (bands, frames, channels).
    """

    kind: ClassVar[str] = ""

    name: str = ""
    channels: tuple[str, ...] | None = None
    """The channels that the model sees. `null` takes all."""
    csd: bool = False
    """Convert to current source density first, by MNE's spherical splines over all channels with positions (8
    or more).
    """

    def fits(self, accepts: Collection[str]) -> bool:
        """Tell whether a model can take this datamodule.

        Parameters
        ----------
        accepts : collection of str
            The model's `accepts`: kinds of input, or names of datamodules.

        Returns
        -------
        bool
        """
        return any(own in (self.name, self.kind) or KINDS.get(own) == self.name for own in accepts)

    def spatial(self, geometry: Geometry) -> Spatial:
        """Make the transform that picks `channels` and, with `csd`, takes their current source density.

        Parameters
        ----------
        geometry : Geometry
            Of the study's windows.

        Returns
        -------
        Spatial
            Its `geometry` describes what the representation gets.
        """
        return spatial_transform(geometry, self.channels, self.csd)

    def representation(self, geometry: Geometry) -> Representation:
        """Create the module that computes this datamodule's inputs.

        Parameters
        ----------
        geometry : Geometry
            Of the windows after `spatial`.

        Returns
        -------
        Representation
            Not yet fitted.
        """
        raise NotImplementedError

    def describe(self) -> str:
        """Describe the inputs for the methods paragraph.

        Returns
        -------
        str
            A noun phrase. The default names the channels.
        """
        channels = ", ".join(self.channels) if self.channels else "all EEG channels"
        return f"the current source density at {channels}" if self.csd else channels

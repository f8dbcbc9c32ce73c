"""What a datamodule choice consists of: a spatial transform, then a representation in torch."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from creativenet.datamodules.representation import ArrayRepresentation
from creativenet.datamodules.spatial import Csd, Spatial, spatial_transform
from creativenet.settings import Settings
from creativenet.windows import Geometry

if TYPE_CHECKING:
    from creativenet.datamodules.tensors import Representation

# Each kind, and the datamodule that ships for it. A model may also accept one datamodule by its name.
KINDS = {"series": "epochs", "image": "scalogram", "frames": "stft_bands"}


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
    csd: Csd = False
    """Convert to current source density first, by spherical splines over all channels with positions (8 or
    more), on the sphere that fits them. `uncentred` is the distorted transform of some stored runs.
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

    def representation(self, geometry: Geometry) -> "Representation":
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

    def array_representation(self, geometry: Geometry) -> ArrayRepresentation:
        """Create what a classical model computes its inputs with. A subclass need not define this.

        Parameters
        ----------
        geometry : Geometry
            Of the windows after `spatial`.

        Returns
        -------
        ArrayRepresentation
            The `representation`, or its equal that saves importing PyTorch.
        """
        return self.representation(geometry)

    def describe(self) -> str:
        """Describe the inputs for the methods paragraph.

        Returns
        -------
        str
            A noun phrase. The default names the channels.
        """
        channels = ", ".join(self.channels) if self.channels else "all EEG channels"
        return f"the current source density at {channels}" if self.csd else channels


def __getattr__(name: str) -> Any:
    """Users import `Representation` from here too. It needs PyTorch, which a classical model is spared."""
    if name != "Representation":
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    from creativenet.datamodules.tensors import Representation

    return Representation

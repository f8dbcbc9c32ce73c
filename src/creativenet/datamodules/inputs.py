"""What a datamodule consists of: a choice of channels or their current source density (CSD), then a
representation in torch.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, Literal

import numpy as np

from creativenet.datamodules.representation import ArrayRepresentation
from creativenet.errors import UserError, nearest
from creativenet.recordings.channels import standard_name
from creativenet.recordings.head_model import centred
from creativenet.settings import Settings
from creativenet.windows import Geometry, Source, Windows

if TYPE_CHECKING:
    from creativenet.datamodules.tensors import Representation


Csd = bool | Literal["uncentred"]
MIN_CSD_CHANNELS = 8  # a surface Laplacian from fewer is mostly the spline's guess
# Each kind, and the datamodule that ships for it. A model may also accept one datamodule by its name.
KINDS = {"series": "epochs", "image": "scalogram", "frames": "stft_bands"}


@dataclass(frozen=True, eq=False)
class Spatial:
    geometry: Geometry  # of the result
    picks: tuple[int, ...]
    matrix: np.ndarray | None = None  # (channels out, picks)

    def read(self, source: Source, rows: np.ndarray) -> np.ndarray:
        """(windows, channels, samples) as float32, in µV, or µV/cm² after CSD."""
        if not isinstance(source, Windows):
            volts = source.read(rows, self.picks)
            return volts * 1e6 if self.matrix is None else self.matrix @ volts
        signals = np.empty((len(rows), len(self.geometry.channels), source.geometry.n_samples), np.float32)
        for signal, volts in zip(signals, source.views(rows, self.picks), strict=True):
            if self.matrix is None:
                signal[:] = volts
                signal *= 1e6  # while the window is in the processor's cache
            else:
                np.matmul(self.matrix, volts, out=signal)
        return signals


@lru_cache(maxsize=16)
def spatial_transform(geometry: Geometry, channels: tuple[str, ...] | None, csd: Csd) -> Spatial:
    placed = [index for index, position in enumerate(geometry.positions) if position is not None]
    if channels is None:
        picks = placed if csd else list(range(len(geometry.channels)))
    else:
        picks = [_index(name, geometry.channels) for name in channels]
        if not picks or len(set(picks)) < len(picks):
            raise UserError("datamodule.channels must name each channel once. Use null for all channels.")
    result = replace(
        geometry,
        channels=tuple(geometry.channels[pick] for pick in picks),
        positions=tuple(geometry.positions[pick] for pick in picks),
    )
    if not csd:
        return Spatial(result, tuple(picks))
    if len(placed) < MIN_CSD_CHANNELS or not set(picks) <= set(placed):
        unplaced = [name for index, name in enumerate(geometry.channels) if index not in placed]
        raise UserError(
            f"datamodule.csd needs positions for the chosen channels and for at least {MIN_CSD_CHANNELS} in "
            f"all. {len(placed)} have "
            f"one{', and these have none: ' if unplaced else ''}{', '.join(unplaced[:6])}. Set "
            "data.read.montage, or datamodule.csd=false."
        )
    laplacian = _laplacian(np.array([geometry.positions[index] for index in placed]), csd)
    return Spatial(
        result, tuple(placed), laplacian[[placed.index(pick) for pick in picks]].astype(np.float32)
    )


def _index(name: str, channels: tuple[str, ...]) -> int:
    for spelling in (name, standard_name(name)):
        if spelling in channels:
            return channels.index(spelling)
    raise UserError(
        f"datamodule.channels asks for {name}, which not every recording has. {nearest(name, channels)} "
        f"Name your own, as in 'datamodule.channels=[{','.join(channels[:2])}]', or null for all."
    )


def _laplacian(points_m: np.ndarray, csd: Csd) -> np.ndarray:
    """Spherical-spline CSD (Perrin et al. 1989) as a matrix from volts to µV/cm².

    MNE's own choice of sphere takes the fitted radius, but leaves the centre at the origin.
    """
    import mne

    points_m = points_m if csd == "uncentred" else centred(points_m)
    names = [str(index) for index in range(len(points_m))]
    with mne.use_log_level("error"):
        identity = mne.io.RawArray(np.eye(len(names)), mne.create_info(names, 1.0, "eeg"))
        identity.set_montage(
            mne.channels.make_dig_montage(dict(zip(names, points_m, strict=True)), coord_frame="head")
        )
        if csd == "uncentred":
            radius_m = mne.bem.fit_sphere_to_headshape(identity.info)[0]
        else:
            radius_m = np.linalg.norm(points_m, axis=1).mean()
        return (
            mne.preprocessing.compute_current_source_density(identity, (0, 0, 0, radius_m)).get_data() * 100
        )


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

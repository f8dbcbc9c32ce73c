"""The choice of channels, and current source density (CSD)."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal

import numpy as np

from creativenet.errors import UserError, nearest
from creativenet.recordings.channels import standard_name
from creativenet.recordings.head_model import centred
from creativenet.windows import Geometry, Source, Windows

Csd = bool | Literal["uncentred"]
MIN_CSD_CHANNELS = 8  # a surface Laplacian from fewer is mostly the spline's guess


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

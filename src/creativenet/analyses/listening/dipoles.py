"""How much of a scalp map one current dipole explains."""

from dataclasses import dataclass

import numpy as np

from creativenet.recordings.head import Head

_GRID_MM = 8.0
_FINE_MM = 2.0


@dataclass(frozen=True)
class Dipoles:
    residual_variance: np.ndarray  # (maps,), as a share of the average-referenced map's variance
    positions_mm: np.ndarray  # (maps, 3), MNI


def fit_dipoles(maps: np.ndarray, electrodes_m: np.ndarray) -> Dipoles:
    """The best dipole of free orientation for each of `maps` (maps, channels), in the template head.

    A scan of the whole brain, which cannot stop in a local minimum, is refined around its best point.
    """
    head = Head()
    centred = maps - maps.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    unit = centred / np.where(norms > 0, norms, 1)
    grid_mm = head.grid_mm(_GRID_MM)
    positions_mm = grid_mm[_explained(head, electrodes_m, grid_mm, unit).argmax(axis=0)]
    explained = np.zeros(len(maps))
    around = np.stack(np.meshgrid(*[[0, -1, 1]] * 3), axis=-1).reshape(-1, 3)
    for index, shape in enumerate(unit):
        for step_mm in (2 * _FINE_MM, _FINE_MM):
            near_mm = positions_mm[index] + step_mm * around
            shares = _explained(head, electrodes_m, near_mm, shape[None])[:, 0]
            positions_mm[index], explained[index] = near_mm[shares.argmax()], shares.max()
    return Dipoles(np.clip(1 - explained, 0, 1), positions_mm)


def _explained(head: Head, electrodes_m: np.ndarray, sources_mm: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """(sources, maps): the share of each unit-length map that lies in the span of each source's fields."""
    fields = head.lead_field(electrodes_m, sources_mm)
    bases = np.linalg.qr((fields - fields.mean(axis=0)).transpose(1, 0, 2)).Q
    return ((unit @ bases) ** 2).sum(axis=-1)

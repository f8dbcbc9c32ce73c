"""The head as a sphere: the one that fits a cap, and a template of concentric shells.

The template needs no download. MNI space is mapped linearly onto a sphere, so that the long, narrow template
brain fits inside the innermost shell. Sources are in MNI millimetres; electrodes are in metres in MNE's head
frame.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from creativenet.errors import UserError
from creativenet.recordings.channels import is_numbered

# An ellipsoid through the template's electrodes.
CENTRE_MM = np.array([0.0, -15.0, 0.0])
SEMI_AXES_MM = np.array([85.0, 103.0, 101.0])
RADIUS_M = 0.095
_TERMS = 80
_CHUNK_VALUES = 8192  # pairs of an electrode and a source at a time, which stay in the processor's cache
# In MNE's head frame the origin lies between the ears, and the middle of the head above it.
_STANDARD_CENTRE_M = np.array([0.0, 0.015, 0.04])
_EEGLAB_RADIUS_M = 0.085
_THIN = 1 / 3  # of a cap's largest extent


def centred(points_m: np.ndarray) -> np.ndarray:
    """Electrodes (channels, 3), measured from the centre of the least-squares sphere through them.

    A ring, a row or a patch lies on spheres of any size. So along an axis in which the cap is thin, and with
    under eight electrodes, the centre is a standard head's: in MNE's head frame or, as in files of idealised
    positions, at the origin.
    """
    standard = min(
        (_STANDARD_CENTRE_M, np.zeros(3)),
        key=lambda centre: np.sum((np.linalg.norm(points_m - centre, axis=1) - _EEGLAB_RADIUS_M) ** 2),
    )
    if len(points_m) < 8:
        return points_m - standard
    fitted = np.linalg.lstsq(np.c_[2 * points_m, np.ones(len(points_m))], (points_m**2).sum(axis=1))[0][:3]
    _, extents, axes = np.linalg.svd(points_m - points_m.mean(axis=0), full_matrices=False)
    thin = axes[extents < _THIN * extents[0]]
    return points_m - (fitted + thin.T @ (thin @ (standard - fitted)))


@dataclass(frozen=True)
class Head:
    """Brain, skull and scalp: outer radii as fractions of the head's, and conductivities in S/m."""

    radii: tuple[float, ...] = (0.87, 0.92, 1.0)
    conductivities: tuple[float, ...] = (0.33, 0.0132, 0.33)

    def lead_field(self, electrodes_m: ArrayLike, sources_mm: ArrayLike) -> np.ndarray:
        """Volts per ampere-metre along the MNI axes, (electrodes, sources, 3), against infinity.

        Legendre series for a dipole in concentric spheres (de Munck and Peters 1993).
        """
        scalp = electrodes_on_sphere(electrodes_m)
        inside = self.sources_in_sphere(sources_mm)
        chunks = np.array_split(inside, 1 + len(inside) * len(scalp) // _CHUNK_VALUES)
        return np.concatenate([self._field(scalp, chunk) for chunk in chunks], axis=1)

    def _field(self, scalp: np.ndarray, inside: np.ndarray) -> np.ndarray:
        eccentricity = np.linalg.norm(inside, axis=1)
        outward = inside / np.maximum(eccentricity, 1e-12)[:, None]
        cosine = scalp @ outward.T
        previous, legendre, slope = np.ones_like(cosine), cosine, np.ones_like(cosine)
        radial, tangential = np.zeros_like(cosine), np.zeros_like(cosine)
        for n, gain in enumerate(_shell_gains(self), start=1):
            weight = gain * eccentricity ** (n - 1)
            radial += n * weight * legendre
            tangential += weight * slope
            slope = (n + 1) * legendre + cosine * slope
            previous, legendre = legendre, ((2 * n + 1) * cosine * legendre - n * previous) / (n + 1)
        field = (radial - cosine * tangential)[..., None] * outward + tangential[..., None] * scalp[:, None]
        return field / (4 * np.pi * self.conductivities[0] * RADIUS_M**2)

    def sources_in_sphere(self, sources_mm: ArrayLike) -> np.ndarray:
        """(sources, 3) in the unit sphere. The few that would touch the skull are drawn just inside it."""
        points = (np.atleast_2d(sources_mm) - CENTRE_MM) / SEMI_AXES_MM
        limit = 0.98 * self.radii[0]
        return points * limit / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), limit)

    def grid_mm(self, spacing_mm: float) -> np.ndarray:
        """(points, 3): a regular grid that fills the brain shell above the base of the skull."""
        axis = spacing_mm * np.arange(-(120 // spacing_mm), 120 // spacing_mm + 1)
        points = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), axis=-1).reshape(-1, 3)
        eccentricity = np.linalg.norm((points - CENTRE_MM) / SEMI_AXES_MM, axis=1)
        return points[(eccentricity < 0.98 * self.radii[0]) & (points[:, 2] >= -45)]


def electrodes_on_sphere(electrodes_m: ArrayLike) -> np.ndarray:
    """(electrodes, 3) unit vectors. Only an electrode's direction from the centre counts."""
    points = (head_to_mni_mm(electrodes_m) - CENTRE_MM) / SEMI_AXES_MM
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def head_to_mni_mm(points_m: ArrayLike) -> np.ndarray:
    transform = _head_to_template()
    return 1000 * (np.atleast_2d(points_m) @ transform[:3, :3].T + transform[:3, 3])


def standard_electrodes_m(channels: Sequence[str]) -> np.ndarray:
    """(channels, 3): the 10-05 positions of `channels`."""
    template, transform = _template_electrodes(), np.linalg.inv(_head_to_template())
    return np.array([template[name] for name in channels]) @ transform[:3, :3].T + transform[:3, 3]


def placed_electrodes_m(channels: Sequence[str], positions: Sequence[Sequence[float] | None]) -> np.ndarray:
    """A study's positions as (channels, 3), moved onto the template head. All channels must have one.

    Montages differ by centimetres in where their origin lies. A cap is shifted so that its 10-05 sites lie
    on the template's on average or, without such names, so that its centre does.
    """
    missing = [name for name, position in zip(channels, positions, strict=True) if position is None]
    if missing:
        raise UserError(
            f"A head model needs to know where every EEG channel was, and these have no position: "
            f"{', '.join(missing)}. Give them 10-05 names, or set data.read.montage to your cap's montage."
        )
    points_m = np.array(positions, dtype=float)
    sites = [row for row, name in enumerate(channels) if name in _template_electrodes()]
    if is_numbered(channels) or len(sites) < min(len(channels), 4):
        return centred(points_m) + _STANDARD_CENTRE_M
    return points_m + (standard_electrodes_m([channels[row] for row in sites]) - points_m[sites]).mean(axis=0)


@cache
def _template_electrodes() -> dict[str, np.ndarray]:
    import mne

    return dict(mne.channels.make_standard_montage("colin27_1005").get_positions()["ch_pos"])


@cache
def _head_to_template() -> np.ndarray:
    import mne

    path = Path(mne.__file__).parent / "data" / "fsaverage" / "fsaverage-trans.fif"
    return np.array(mne.read_trans(path, verbose="error")["trans"])


@cache
def _shell_gains(head: Head) -> np.ndarray:
    """(terms,): the scalp potential of order n, for a source term r^-(n+1) in the innermost shell."""
    n = np.arange(1.0, _TERMS + 1)
    # Each shell holds a r^n + b r^-(n+1). Start at the scalp, which no current leaves, and work inwards.
    a, b = (n + 1) / n, np.ones_like(n)
    scalp = a + b
    for shell in reversed(range(len(head.radii) - 1)):
        r, ratio = head.radii[shell], head.conductivities[shell + 1] / head.conductivities[shell]
        potential = a * r**n + b * r ** -(n + 1)
        current = ratio * (n * a * r**n - (n + 1) * b * r ** -(n + 1))
        a = ((n + 1) * potential + current) / (2 * n + 1) / r**n
        b = (n * potential - current) / (2 * n + 1) * r ** (n + 1)
    return scalp / b

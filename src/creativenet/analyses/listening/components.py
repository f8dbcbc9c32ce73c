"""Every subject's components: their maps, grouped by shape, their dipole fits and their power courses.

ICA leaves a map's sign open, so every step here treats a map and its negative as the same map.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import zscore

from creativenet.analyses.listening.decomposition import Decomposition
from creativenet.analyses.listening.listeners import Bands, Listener, band_power, listener_spectra
from creativenet.analyses.listening.settings import ClusterSettings
from creativenet.analyses.listening.statistics import Courses
from creativenet.errors import UserError
from creativenet.preprocessing.cleaned import CleanStudy
from creativenet.recordings.head_model import Head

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


@dataclass(frozen=True)
class Clustering:
    labels: np.ndarray  # (maps,), from 0; the largest cluster comes first
    maps: np.ndarray  # (maps, channels), normalised, each with the sign of its cluster's mean
    centres: np.ndarray  # (clusters, channels)


def normalise(maps: np.ndarray) -> np.ndarray:
    """Each row with mean 0 and standard deviation 1."""
    return zscore(maps, axis=-1)


def description_lengths(maps: np.ndarray, floor: float) -> np.ndarray:
    """Wax and Kailath's MDL of `maps` (maps, channels) for k = 0, 1, ... shared shapes.

    `-N (p - k) ln(G / A) + k (2p - k) ln(N) / 2`, where G and A are the geometric and arithmetic means of
    the p - k smallest of the p eigenvalues that are not zero, and N is the matrix's longer side.

    The formula expects the eigenvalues to level off in white noise. Those of smooth maps keep falling, and it
    then counts nearly every one, so `floor` times their mean is added to each.
    """
    values = np.linalg.svd(maps, compute_uv=False) ** 2
    values = values[values > 1e-10 * values[0]]
    values += floor * values.mean()
    observations, size = max(maps.shape), len(values)
    return np.array(
        [
            observations * (size - k) * (np.log(values[k:].mean()) - np.log(values[k:]).mean())
            + k * (2 * size - k) * np.log(observations) / 2
            for k in range(size)
        ]
    )


def kaufman_seeds(distances: np.ndarray, count: int) -> list[int]:
    """The most central point, then each time the point that brings the others closest to a seed."""
    seeds = [int(distances.sum(axis=1).argmin())]
    while len(seeds) < count:
        gains = np.maximum(distances[seeds].min(axis=0) - distances, 0)
        np.fill_diagonal(gains, 0)  # or an outlier would be chosen for its own sake
        total = gains.sum(axis=1)
        total[seeds] = -1
        seeds.append(int(total.argmax()))
    return seeds


def cluster_maps(maps: np.ndarray, count: int) -> Clustering:
    """k-means of normalised `maps` from Kaufman's start, flipping each map towards its nearest centre.

    scikit-learn's k-means would need the signs beforehand, and no rule for one map alone can give them: the
    two poles of a tangential dipole are equally strong. A cluster that loses all its maps is dropped.
    """
    centres = maps[kaufman_seeds(_distances(maps, maps), count)]
    for _ in range(300):
        labels = _distances(maps, centres).argmin(axis=1)
        signed = maps * np.where((maps * centres[labels]).sum(axis=1) < 0, -1, 1)[:, None]
        used, labels = np.unique(labels, return_inverse=True)
        before, centres = centres, np.array([signed[labels == k].mean(axis=0) for k in range(len(used))])
        if np.array_equal(before, centres):
            break
    order = np.argsort(-np.bincount(labels), kind="stable")
    return Clustering(np.argsort(order)[labels], signed, centres[order])


def peak_signs(maps: np.ndarray) -> np.ndarray:
    """(maps,): the sign of each row's value that is furthest from zero."""
    return np.where(maps.max(axis=1) >= -maps.min(axis=1), 1, -1)


def _distances(maps: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Euclidean, to the nearer of each other map and its negative."""
    squares = (maps**2).sum(axis=1)[:, None] + (others**2).sum(axis=1) - 2 * np.abs(maps @ others.T)
    return np.sqrt(np.maximum(squares, 0))


# A dipole has six parameters, so on fewer electrodes it fits almost any map.
_MIN_PLACED = 12


@dataclass(frozen=True)
class Components:
    table: pd.DataFrame  # subject, component (from 1), iq, residual_variance, x_mm, y_mm, z_mm, kept
    maps: np.ndarray  # (rows of the table, channels), normalised
    courses: dict[str, Courses]  # by subject

    def family(self, rows: np.ndarray) -> list[Courses]:
        """The courses of these rows of the table."""
        family = []
        for subject, members in self.table.iloc[rows].groupby("subject", sort=False):
            own, numbers = self.courses[str(subject)], members["component"].to_numpy()
            family.append(Courses(own.subject, numbers.tolist(), own.frames, own.power[:, numbers - 1]))
        return family


def placed_channels(study: CleanStudy) -> tuple[list[int], np.ndarray]:
    """The rows of the channels that have a position, and those positions (channels, 3)."""
    rows = [row for row, position in enumerate(study.positions) if position is not None]
    if len(rows) < _MIN_PLACED:
        unplaced = len(study.channels) - len(rows)
        advice = "Give them 10-05 names, or set data.read.montage." if unplaced else "Use a denser cap."
        raise UserError(
            f"Fitting dipoles needs at least {_MIN_PLACED} EEG channels with known positions, and the study "
            f"has {len(rows)}{f', with {unplaced} more that have none' if unplaced else ''}. {advice}"
        )
    return rows, np.array([study.positions[row] for row in rows])


def describe_components(
    study: CleanStudy,
    listeners: Sequence[Listener],
    decompositions: Sequence[Decomposition],
    bands: Bands,
    settings: ClusterSettings,
) -> Components:
    tables, courses = [], {}
    for listener, found in zip(listeners, decompositions, strict=True):
        numbers = list(range(1, len(found.iq) + 1))
        hz, spectra = listener_spectra(listener, study.sfreq, max(high for _, high in bands.values()))
        power = band_power(hz, found.filters @ spectra, bands)
        courses[listener.subject] = Courses(listener.subject, numbers, listener.frames, power)
        tables.append(pd.DataFrame({"subject": listener.subject, "component": numbers, "iq": found.iq}))
    maps = normalise(np.concatenate([found.maps for found in decompositions]))
    rows, electrodes_m = placed_channels(study)
    dipoles = fit_dipoles(maps[:, rows], electrodes_m)
    table = pd.concat(tables, ignore_index=True).assign(residual_variance=dipoles.residual_variance)
    table[["x_mm", "y_mm", "z_mm"]] = dipoles.positions_mm
    table["kept"] = table["residual_variance"] < settings.max_residual_variance
    if settings.min_iq is not None:
        table["kept"] &= table["iq"] >= settings.min_iq
    return Components(table, maps * peak_signs(maps)[:, None], courses)

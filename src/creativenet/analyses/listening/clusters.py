"""Scalp maps of all subjects, grouped by shape.

ICA leaves a map's sign open, so every step here treats a map and its negative as the same map.
"""

from dataclasses import dataclass

import numpy as np
from scipy.stats import zscore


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

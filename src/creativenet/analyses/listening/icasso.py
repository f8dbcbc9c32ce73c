"""ICASSO (Himberg, Hyvärinen and Esposito 2004): the components that many ICA runs agree on."""

from collections.abc import Sequence

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.spatial.distance import squareform

# Variances this far below the largest are rounding; this far below the median of the rest, they are what
# storing a re-referenced or interpolated signal as integers leaves in a direction that holds no EEG.
_ROUNDING = 1e-10
_GHOST = 1e-3


def whitening(covariance: np.ndarray) -> np.ndarray:
    """(rank, channels), strongest direction first. Directions that hold no signal are left out."""
    variances, directions = np.linalg.eigh(covariance)
    real = variances > _ROUNDING * max(variances[-1], 0)
    if real.any():
        real &= variances > _GHOST * np.median(variances[real])
    return (directions[:, real] / np.sqrt(variances[real])).T[::-1]


def agree(unmixings: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cluster the estimates of several runs on the same white data, each (components, components).

    Returns, most stable first: each cluster's most central filter, scaled to give unit variance; its map,
    from the inverse of its own run; and its Iq, the mean similarity inside less the mean to the outside.
    """
    runs = [unmixing / np.linalg.norm(unmixing, axis=1, keepdims=True) for unmixing in unmixings]
    filters = np.concatenate(runs)
    # Central filters of different runs may nearly repeat each other, so their own inverse is ill-conditioned.
    maps = np.concatenate([np.linalg.inv(run).T for run in runs])
    # On white data the correlation of two sources is the dot product of their filters.
    similarity = np.minimum(np.abs(filters @ filters.T), 1)
    tree = linkage(squareform(1 - similarity, checks=False), method="average")
    labels = cut_tree(tree, n_clusters=len(runs[0]))[:, 0]
    central, iq = [], []
    for label in np.unique(labels):
        inside = labels == label
        within, size = similarity[np.ix_(inside, inside)], inside.sum()
        central.append(np.flatnonzero(inside)[within.sum(axis=1).argmax()])
        # Self-similarity is left out, or an estimate that only one run found would look perfectly stable.
        compactness = (within.sum() - np.trace(within)) / max(size * (size - 1), 1)
        iq.append(compactness - similarity[np.ix_(inside, ~inside)].mean())
    order = np.argsort(iq, kind="stable")[::-1]
    chosen = np.array(central)[order]
    return filters[chosen], maps[chosen], np.array(iq)[order]

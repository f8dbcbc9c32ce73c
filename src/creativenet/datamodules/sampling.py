"""Which windows an epoch sees."""

import numpy as np


def balanced_draws(rows: np.ndarray, labels: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """`count` of `rows` with the classes in turn; a window repeats only when its class has run out.

    Overlapping windows are near copies, so a pass over all of them costs much and teaches little.
    """
    groups = [rows[labels[rows] == label] for label in np.unique(labels[rows])]
    each = -(-count // len(groups))
    return np.column_stack([np.resize(rng.permutation(group), each) for group in groups]).ravel()[:count]


def spread_out(rows: np.ndarray, labels: np.ndarray, count: int | None) -> np.ndarray:
    """At most about `count` of `rows`, evenly spaced within each class."""
    if count is None or len(rows) <= count:
        return rows
    groups = [rows[labels[rows] == label] for label in np.unique(labels[rows])]
    each = max(1, count // len(groups))
    return np.unique(
        np.concatenate([group[np.linspace(0, len(group) - 1, each).astype(int)] for group in groups])
    )


def in_batches(rows: np.ndarray, size: int) -> list[np.ndarray]:
    """A last batch of one window joins the one before, because batch normalisation needs two."""
    return np.split(rows, range(size, len(rows) - 1, size)) if len(rows) else []

"""Which frequency bands people's classifiers rely on (Sasaki et al. 2019)."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from creativenet.evaluation import ranks

TOP = 6


def among_top(weights: np.ndarray) -> np.ndarray:
    """Whether each of the absolute `weights` (people, bands, filters) is among its person's `TOP` largest."""
    order = np.argsort(-weights.reshape(len(weights), -1), axis=1, kind="stable")
    return np.asarray(order.argsort(axis=1) < TOP).reshape(weights.shape)


def band_summary(weights: np.ndarray, bands: Sequence[str]) -> pd.DataFrame:
    """Summarise absolute weights over people.

    Parameters
    ----------
    weights : ndarray, shape (people, bands, filters)

    Returns
    -------
    DataFrame
        For each band: `in_top`, the share of people with one of their `TOP` largest weights in it, and the
        mean of its `largest` weight, with its `standard_error`.
    """
    largest = pd.DataFrame(weights.max(axis=2), columns=list(bands))
    in_top = among_top(weights).any(axis=2).mean(axis=0)
    return pd.DataFrame({"in_top": in_top, "largest": largest.mean(), "standard_error": largest.sem()})


def band_tests(values: np.ndarray, bands: Sequence[str]) -> list[dict[str, Any]]:
    """Wilcoxon's test between each two bands of `values` (people, bands), with Holm's correction."""
    pairs = [
        {"first": first, "second": second, "difference": float(np.mean(one - other))}
        | ranks.wilcoxon(one, other)
        for (first, one), (second, other) in itertools.combinations(zip(bands, values.T, strict=True), 2)
    ]
    return ranks.with_holm(pairs)


def mean_filters(filters: np.ndarray) -> np.ndarray:
    """The mean of (folds, filters, channels) over folds, once each has the sign of the first fold's."""
    signs = np.where(np.sum(filters * filters[0], axis=2, keepdims=True) < 0, -1, 1)
    return np.asarray(np.mean(signs * filters, axis=0))

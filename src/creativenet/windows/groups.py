"""The rows of each subject, session or recording, found in one pass and not in one for each."""

from typing import Any

import numpy as np
import pandas as pd


def places_of(keys: np.ndarray) -> dict[Any, np.ndarray]:
    """For each distinct key, in the order of first appearance, its ascending positions in `keys`."""
    codes, distinct = pd.factorize(keys, use_na_sentinel=False)
    places = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes)))
    return dict(zip(distinct.tolist(), places[:-1], strict=True))


def rows_by(keys: np.ndarray, rows: np.ndarray) -> dict[Any, np.ndarray]:
    """`rows`, in their order, grouped by `keys[rows]`."""
    return {key: rows[places] for key, places in places_of(keys[rows]).items()}

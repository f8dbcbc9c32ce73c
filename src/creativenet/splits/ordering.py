"""Orders in which windows are assigned to the sets of a fold.

Each gives every row a place in (0, 1]; a part is a range of places.
"""

import numpy as np
import pandas as pd


def by_time(table: pd.DataFrame) -> np.ndarray:
    """Within each subject and class."""
    return _in_turn(_groups(table))


def by_block(table: pd.DataFrame, at_least: int) -> np.ndarray:
    """As `by_time`, but blocks stay whole where a subject's class has `at_least` of them."""
    groups = _groups(table)
    pairs, blocks = np.unique(groups * len(table) + pd.factorize(table["block"])[0], return_inverse=True)
    owners = pairs // len(table)
    return np.where(np.bincount(owners)[groups] >= at_least, _in_turn(owners)[blocks], _in_turn(groups))


def by_chance(table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    order = rng.permutation(len(table))
    return _in_turn(_groups(table)[order])[np.argsort(order)]


def _groups(table: pd.DataFrame) -> np.ndarray:
    """A number for each subject and class."""
    subjects, labels = (pd.factorize(table[column])[0] for column in ("subject", "label"))
    return np.asarray(pd.factorize(subjects * len(table) + labels)[0])


def _in_turn(groups: np.ndarray) -> np.ndarray:
    """The first of a group of n gets 1 / n, and the last 1."""
    sizes, order = np.bincount(groups), np.argsort(groups, kind="stable")
    turns = np.empty(len(groups))
    turns[order] = np.arange(1, len(groups) + 1) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return np.asarray(turns / sizes[groups])


def by_group(column: pd.Series, rng: np.random.Generator) -> np.ndarray:
    """Rows with one value stay together; the values come in random order."""
    codes, values = pd.factorize(column)
    return (rng.permutation(len(values))[codes] + 1) / len(values)


def parts_from_the_end(places: np.ndarray, fraction: float) -> list[np.ndarray]:
    """Masks for the last `fraction` of the places, the one before it, and so on while whole ones fit."""
    part = np.floor((1 - places) / fraction + 1e-9)
    return [part == index for index in range(int(1 / fraction + 1e-9))]


def opening(table: pd.DataFrame, samples: float, per: list[str]) -> np.ndarray:
    """Mask of the first windows of each group `per` that together cover at most `samples`."""
    length = table["stop"] - table["start"]
    added = (table["stop"] - table.groupby([*per, "recording"])["stop"].shift()).clip(upper=length)
    covered = added.fillna(length).groupby([table[column] for column in per]).cumsum()
    return (covered <= samples + 0.5).to_numpy()

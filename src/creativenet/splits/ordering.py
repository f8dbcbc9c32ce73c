"""Orders in which windows are assigned to the sets of a fold.

Each gives every row a place in (0, 1]; a part is a range of places.
"""

import numpy as np
import pandas as pd


def by_time(table: pd.DataFrame) -> np.ndarray:
    """Within each subject and class."""
    groups = table.groupby(["subject", "label"], sort=False)
    return ((groups.cumcount() + 1) / groups["start"].transform("size")).to_numpy()


def by_block(table: pd.DataFrame, at_least: int) -> np.ndarray:
    """As `by_time`, but blocks stay whole where a subject's class has `at_least` of them."""
    ordered = table.assign(block=pd.factorize(table["block"])[0])
    blocks = ordered.groupby(["subject", "label"], sort=False)["block"]
    count = blocks.transform("nunique").to_numpy()
    return np.where(count >= at_least, blocks.rank(method="dense").to_numpy() / count, by_time(table))


def by_chance(table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    order = rng.permutation(len(table))
    return by_time(table.iloc[order])[np.argsort(order)]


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

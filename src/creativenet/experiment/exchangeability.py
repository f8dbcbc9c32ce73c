"""Which pieces of a study could have had each other's labels, and whether their order looks random."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd

from creativenet.evaluation.uncertainty import ALPHA
from creativenet.windows import Windows

_LEVELS = ("subject", "session", "recording", "block")


@dataclass(frozen=True, eq=False)
class Units:
    """Units are numbered by stratum, and within a stratum by time."""

    name: str
    of_window: np.ndarray  # (windows,) each window's unit
    labels: np.ndarray  # (units,) class indices
    strata: np.ndarray  # (units,) labels move only within a stratum
    random_order: bool = True

    def permuted(self, rng: np.random.Generator, n: int = 1) -> np.ndarray:
        """(n, units) labels."""
        return self.labels[np.argsort(self.strata + rng.random((n, len(self.labels))), axis=1)]

    def distinct_labellings(self, owners: np.ndarray) -> int:
        """How many permutations differ by more than the names of the classes, which no model notices.

        `owners`, (windows,), is equal for windows that meet in one model.
        """
        counts = np.zeros((self.strata.max() + 1, self.labels.max() + 1), int)
        np.add.at(counts, (self.strata, self.labels), 1)
        owner_of_stratum = np.zeros(len(counts), int)
        owner_of_stratum[self.strata[self.of_window]] = owners
        ways = 1
        for own in (counts[owner_of_stratum == owner] for owner in np.unique(owners)):
            orders = math.prod(
                math.factorial(row.sum()) // math.prod(map(math.factorial, row)) for row in own
            )
            twins = Counter(tuple(column) for column in own.T if column.any())
            ways *= max(orders // math.prod(map(math.factorial, twins.values())), 1)
        return ways


def exchangeable_units(windows: Windows, rng: np.random.Generator) -> Units:
    """Each window's unit is the largest of subject, session, recording and block that holds one class.

    Its stratum is the level above. The order is not random if classes alternate, clump, or come in the same
    sequence in every stratum, more than luck explains. Clumps, as in AAAABBBB, become the units.
    """
    units = _largest_pure_units(windows)
    if units.name == "subjects":  # their order in the table says nothing about time
        return units
    luck = units.permuted(rng, int(np.clip(2e6 / len(units.labels), 199, 1999)))
    labellings = np.vstack([units.labels, luck])
    within = np.diff(units.strata) == 0
    changes = ((np.diff(labellings, axis=1) != 0) & within).sum(axis=1)
    places = np.arange(len(units.strata)) - np.searchsorted(units.strata, units.strata)
    cells = places * len(windows.classes) + labellings
    sameness = np.array([np.square(np.bincount(row)).sum() for row in cells])

    def unusual(statistic: np.ndarray) -> bool:
        return bool(np.mean(statistic >= statistic[0]) <= ALPHA)

    if unusual(-changes) and changes[0] < 0.85 * changes.mean():
        opens = np.append(True, (np.diff(units.labels) != 0) | ~within)
        stretch = (np.cumsum(opens) - 1)[units.of_window]
        return Units("stretches of one class", stretch, units.labels[opens], units.strata[opens], False)
    random_order = not (unusual(changes) or unusual(sameness))
    return Units(units.name, units.of_window, units.labels, units.strata, random_order)


def _largest_pure_units(windows: Windows) -> Units:
    labels, n_classes = windows.labels, len(windows.classes)
    unit, stratum, level = np.full((3, len(labels)), -1)
    parent = np.zeros(len(labels), int)
    for depth, column in enumerate(_LEVELS):
        whole = pd.factorize(parent * len(labels) + pd.factorize(windows.table[column])[0])[0]
        classes_held = np.bincount(np.unique(whole * n_classes + labels) // n_classes)
        new = (classes_held[whole] == 1) & (unit < 0)
        unit[new], stratum[new] = (ids[new] * len(_LEVELS) + depth for ids in (whole, parent))
        level[new], parent = depth, whole
    unit, stratum = pd.factorize(unit)[0], pd.factorize(stratum)[0]
    _, first, unit = np.unique(stratum * len(labels) + unit, return_index=True, return_inverse=True)
    depth = int(np.bincount(level[first]).argmax())
    within = ("", " within each subject", " within each subject", " within each recording")[depth]
    return Units(f"{_LEVELS[depth]}s{within}", unit, labels[first], stratum[first])

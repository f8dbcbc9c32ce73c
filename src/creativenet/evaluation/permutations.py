"""Labels that have lost their link to the EEG and little else: the null draws of every permutation test."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from creativenet.evaluation.design import HOPELESS, Design
from creativenet.evaluation.ratings import RatingDesign, obstacle, unit_codes
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.windows import Windows
from creativenet.windows.groups import places_of

FEWEST_PERMUTATIONS = round(1 / ALPHA) - 1
_LEVELS = ("subject", "session", "recording", "block")
_REPEATS = 200  # arrangements in a row that were all tried before: there are no more


@dataclass(frozen=True, eq=False)
class NullLabels:
    """Permuted labels, or the `reason` why no valid test exists."""

    draws: Iterator[np.ndarray] = field(default_factory=lambda: iter(()))  # each (windows,), as `Task.truth`
    units: str = ""  # what is permuted
    random_order: bool = True  # false if the true order may favour a clock, as permuted ones do not
    reason: str | None = None


def null_classes(windows: Windows, design: Design, rng: np.random.Generator) -> NullLabels:
    """Classes permuted over the `exchangeable_units`."""
    units = exchangeable_units(windows, rng)
    if reason := _obstacle(windows, units, design):
        return NullLabels(reason=reason)
    draws = (units.permuted(rng)[0, units.of_window] for _ in itertools.count())
    return NullLabels(draws, units.name, units.random_order)


def null_ratings(windows: Windows, design: RatingDesign, rng: np.random.Generator) -> NullLabels:
    """Ratings that are `rearranged`, so that they drift and repeat as the true ones do."""
    assert windows.targets is not None
    if reason := obstacle(design):
        return NullLabels(reason=reason)
    units = "subjects" if design.unit == "subject" else "time, by circular shifts within each subject"
    units = f"the values of '{design.stimulus}' and over {units}" if design.stimulus else units
    return NullLabels(rearranged(windows.table, windows.targets, design, rng), units)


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
    sequence in every stratum, more than chance explains. Clumps, as in AAAABBBB, become the units.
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
    sameness = np.array([counts @ counts for counts in map(np.bincount, cells)])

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


def _obstacle(windows: Windows, units: Units, design: Design) -> str | None:
    subjects = pd.factorize(windows.table["subject"])[0]
    ways = units.distinct_labellings(subjects * (not design.shared_training))
    if ways == 1:
        return (
            "Each class is a single block, or a single stretch of blocks, so permuting the labels only "
            "renames the classes. No valid test exists."
        )
    if ways <= FEWEST_PERMUTATIONS:
        return f"The labels can be arranged in only {ways} different ways, too few to reach p = {ALPHA}."
    if not units.random_order and design.clock >= HOPELESS:
        return (
            "The classes come in a fixed order, which permuted labels lack, so drift alone would pass the "
            "test. No valid test exists."
        )
    return None


def rearranged(
    table: pd.DataFrame, ratings: np.ndarray, design: RatingDesign, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Distinct ratings (windows,) that have lost their link to the EEG, and little else.

    Each subject keeps their mean and trend. The stimuli exchange their mean ratings, in the same way for
    everyone. What remains is shifted circularly, forwards or reversed, so neighbours stay neighbours. Where
    each subject has one rating, the subjects exchange them.
    """
    codes = unit_codes(table, design.unit)
    first = np.unique(codes, return_index=True)[1]
    values, subjects = ratings[first], unit_codes(table, "subject")[first]
    people = [own for _, own in sorted(places_of(subjects).items())]
    trend = np.empty(len(values))
    for own in people:
        line = np.vander(np.arange(len(own)), 2)
        trend[own] = line @ np.linalg.lstsq(line, values[own])[0]
    stimuli = np.zeros(len(first), int)
    if design.stimulus:
        stimuli = pd.factorize(table[design.stimulus].iloc[first], use_na_sentinel=False)[0]
    means = np.bincount(stimuli, values - trend) / np.bincount(stimuli)
    rest = values - trend - means[stimuli]

    def draw() -> np.ndarray:
        if design.unit == "subject":
            return rng.permutation(values)
        moved = trend + rng.permutation(means)[stimuli]
        for own in people:
            moved[own] += np.roll(rest[own][:: rng.choice([-1, 1])], rng.integers(len(own)))
        return moved

    def key(arrangement: np.ndarray) -> bytes:
        return np.rint(1e6 * (arrangement - values) / values.std()).astype(np.int64).tobytes()

    seen, repeats = {key(values)}, 0
    while repeats < _REPEATS:
        if key(arrangement := draw()) in seen:
            repeats += 1
        else:
            seen.add(key(arrangement))
            repeats = 0
            yield arrangement[codes]

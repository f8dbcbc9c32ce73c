"""A permutation test that repeats the split and the fit, over the units whose labels are exchangeable."""

import itertools
import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.classes import scores_by_subject
from creativenet.evaluation.design import HOPELESS, Design, clock_scores, describe_design
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.splits.fold import Fold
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


FEWEST_PERMUTATIONS = round(1 / ALPHA) - 1

MakeFolds = Callable[[Windows], list[Fold]]
Predict = Callable[[Windows, list[Fold]], pd.DataFrame]  # fits every fold, and returns the predictions table
# `Predict` for each of many labellings, in their order.
PredictAll = Callable[[Iterable[tuple[Windows, list[Fold]]]], Iterable[pd.DataFrame]]


@dataclass(frozen=True)
class PermutationTest:
    p: float | None = None
    reason: str | None = None  # why there is no p
    n: int = 0
    units: str = ""  # what was permuted
    observed: float | None = None
    null: tuple[float, ...] = ()
    discount: float = 0.0  # taken off `observed`, because the true order of the classes favours a clock


def permutation_test(
    windows: Windows,
    make_folds: MakeFolds,
    predict: Predict,
    n: int,
    seed: int,
    *,
    patience: int | None = None,
    predict_all: PredictAll | None = None,
) -> PermutationTest:
    """Test mean balanced accuracy against `n` refits. It is exact if the order of the blocks was random.

    A fixed order can favour a model that reads drift, in a way that permuted orders do not. What a clock
    gains from the true order is then taken off the score. With `patience`, the test stops once that many
    refits have reached the score (Besag and Clifford's rule). `predict_all` fits the permutations side by
    side; without it, `predict` fits one at a time.
    """
    rng = np.random.default_rng(seed)
    units, folds = exchangeable_units(windows, rng), make_folds(windows)
    design = describe_design(windows.table, folds)
    if reason := _obstacle(windows, units, design):
        return PermutationTest(reason=reason)
    if n == 0:
        return PermutationTest(reason=f"Ask for one with --permutations {FEWEST_PERMUTATIONS} or more.")

    def score(predictions: pd.DataFrame) -> float:
        return float(scores_by_subject(predictions, windows.classes).mean())

    unscored: deque[tuple[Windows, list[Fold]]] = deque()

    def labellings() -> Iterator[tuple[Windows, list[Fold]]]:
        for labelling in itertools.islice(_draws(windows, units, make_folds, rng), n):
            unscored.append(labelling)
            yield labelling

    observed, null, clocks = score(predict(windows, folds)), [], []
    for predictions in predict_all(labellings()) if predict_all else itertools.starmap(predict, labellings()):
        permuted, parts = unscored.popleft()
        null.append(score(predictions))
        if patience and _reached(null, observed) == patience:
            return PermutationTest(patience / len(null), None, len(null), units.name, observed, tuple(null))
        if not units.random_order:
            clocks.append(list(clock_scores(permuted.table, parts).values()))
    if len(null) < n:
        return PermutationTest(reason="The split cannot be made for most permutations of the labels.")
    discount = _advantage(np.array(list(design.clocks.values())), np.array(clocks)) if clocks else 0.0
    p = (1 + _reached(null, observed - discount)) / (1 + n)
    return PermutationTest(p, None, n, units.name, observed, tuple(null), discount)


def _draws(
    windows: Windows, units: Units, make_folds: MakeFolds, rng: np.random.Generator
) -> Iterator[tuple[Windows, list[Fold]]]:
    """Permuted labels and their folds. Skipping those that cannot be split keeps the test exact."""
    names, failures = np.array(windows.classes, object), 0
    while failures < 50:
        permuted = windows.relabelled(names[units.permuted(rng)[0, units.of_window]])
        try:
            folds = make_folds(permuted)
        except UserError:
            failures += 1
        else:
            failures = 0
            yield permuted, folds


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


def _advantage(true: np.ndarray, permuted: np.ndarray) -> float:
    """The most that a clock gains from the true order. A gain within one SD of the permuted ones is noise."""
    gains = true - permuted.mean(axis=0)
    return float(gains[gains > permuted.std(axis=0) + 1e-9].max(initial=0))


def _reached(null: Sequence[float], score: float) -> int:
    return int(np.sum(np.asarray(null) >= score - 1e-12))

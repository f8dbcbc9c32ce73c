"""A permutation test that repeats the split and the fit, with the labels permuted over blocks."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.design import HOPELESS, Design, clock_scores, describe_design
from creativenet.evaluation.uncertainty import ALPHA, scores_by_subject
from creativenet.experiment.exchangeability import Units, exchangeable_units
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

FEWEST_PERMUTATIONS = round(1 / ALPHA) - 1

MakeFolds = Callable[[Windows], list[Fold]]
Predict = Callable[[Windows, list[Fold]], pd.DataFrame]  # fits every fold, and returns the predictions table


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
) -> PermutationTest:
    """Test mean balanced accuracy against `n` refits. It is exact if the order of the blocks was random.

    A fixed order can favour a model that reads drift, in a way that permuted orders do not. What a clock
    gains from the true order is then taken off the score. With `patience`, the test stops once that many
    refits have reached the score (Besag and Clifford's rule).
    """
    rng = np.random.default_rng(seed)
    units, folds = exchangeable_units(windows, rng), make_folds(windows)
    design = describe_design(windows.table, folds)
    if reason := _obstacle(windows, units, design):
        return PermutationTest(reason=reason)
    if n == 0:
        return PermutationTest(reason=f"Ask for one with --permutations {FEWEST_PERMUTATIONS} or more.")

    def score(labelled: Windows, parts: list[Fold]) -> float:
        return float(scores_by_subject(predict(labelled, parts), labelled.classes).mean())

    observed, null, clocks = score(windows, folds), [], []
    for permuted, parts in itertools.islice(_draws(windows, units, make_folds, rng), n):
        null.append(score(permuted, parts))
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

"""Whether chance explains a score: a permutation test that repeats the split and the fit.

Warns
-----
chance
    The audit's test is not significant, or the design allows none. Record more trials or people, in random
    order.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from creativenet.auditing.case import Case, Labelling
from creativenet.auditing.check import Check
from creativenet.errors import UserError
from creativenet.evaluation.design import clock_scores
from creativenet.evaluation.permutations import FEWEST_PERMUTATIONS
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.evaluation.verdict import discount_note, p_equals

_MOST_FAILURES = 50  # permutations in a row that cannot be split


@dataclass(frozen=True)
class PermutationTest:
    p: float | None = None
    reason: str | None = None  # why there is no p
    n: int = 0
    units: str = ""  # what was permuted
    observed: float | None = None
    null: Sequence[float] = ()
    discount: float = 0.0  # taken off `observed`, because the true order of the classes favours a clock


def permutation_test(
    case: Case, n: int, seed: int, earlier: PermutationTest | None = None, patience: int | None = None
) -> PermutationTest:
    """Test the run's score against `n` refits, and those of an `earlier` test, whose draws are continued.

    The test is exact if the order of the blocks was random. A fixed order can favour a model that reads
    drift, in a way that permuted orders do not. What a clock gains from the true order is then taken off
    the score. With `patience`, the test stops once that many refits have reached the score (Besag and
    Clifford's rule).
    """
    labels = case.task.null_labels(case.windows, case.design, np.random.default_rng(seed))
    if labels.reason:
        return PermutationTest(reason=labels.reason)
    if not earlier or earlier.units != labels.units:
        earlier = PermutationTest(reason=f"Ask for one with --permutations {FEWEST_PERMUTATIONS} or more.")
    if n == 0:
        return earlier
    clocks: list[list[float]] = []

    def draws() -> Iterator[Labelling]:
        for windows, folds in itertools.islice(_with_folds(case, labels.draws), earlier.n + n):
            if not labels.random_order:
                clocks.append(list(clock_scores(windows.table, folds).values()))
            yield windows, folds

    def scores(labellings: Iterable[Labelling]) -> Iterator[float]:
        for predictions in case.refitter.predict(case.split, labellings):
            case.on_refit("permutations", n + (not earlier.n))
            yield case.task.tested_score(predictions, case.design)

    # The true labels are fitted again, so that every score comes from the same device and code.
    true = [] if earlier.n else [(case.windows, case.folds)]
    refits = scores(itertools.chain(true, itertools.islice(draws(), earlier.n, None)))
    observed, null = next(refits) if earlier.observed is None else earlier.observed, list(earlier.null)
    if np.isnan(observed):
        return PermutationTest(reason=case.task.group_test(case.predictions, case.design)["reason"])
    for score in refits:
        null.append(float(np.nan_to_num(score)))
        if _reached(null, observed) == patience:
            return PermutationTest(patience / len(null), None, len(null), labels.units, observed, null)
    if len(null) < FEWEST_PERMUTATIONS:
        return PermutationTest(
            reason=f"The labels can be arranged and split in only {len(null) + 1} ways, too few to reach "
            f"p = {ALPHA}."
        )
    discount = _advantage(np.array(list(case.design.clocks.values())), np.array(clocks)) if clocks else 0.0
    p = (1 + _reached(null, observed - discount)) / (1 + len(null))
    return PermutationTest(p, None, len(null), labels.units, observed, null, discount)


def _with_folds(case: Case, draws: Iterator[np.ndarray]) -> Iterator[Labelling]:
    """Skipping the draws that cannot be split keeps the test exact."""
    failures = 0
    for truth in draws:
        permuted = case.task.with_truth(case.windows, truth)
        try:
            # No split looks at a rating's values.
            folds = case.folds if case.task.regression else case.refitter.folds(case.split, permuted)
        except UserError:
            if (failures := failures + 1) == _MOST_FAILURES:
                return
        else:
            failures = 0
            yield permuted, folds


def _advantage(true: np.ndarray, permuted: np.ndarray) -> float:
    """The most that a clock gains from the true order. A gain within one SD of the permuted ones is noise."""
    gains = true - permuted.mean(axis=0)
    return float(gains[gains > permuted.std(axis=0) + 1e-9].max(initial=0))


def _reached(null: Sequence[float], score: float) -> int:
    return int(np.sum(np.asarray(null) >= score - 1e-12))


def check_chance(case: Case, permutation: PermutationTest) -> Check:
    """Passed if the permutation test is significant or, where there is none, the test over subjects.

    Returns
    -------
    Check
        `details["p"]` is the p-value that counted, if there is one.
    """
    test, p = "permutation test", permutation.p
    if p is None:
        test, p = "test over subjects", case.task.group_test(case.predictions, case.design)["p"]
    if p is None:
        at_chance = "The score is no higher than chance. " * (case.run.margin() <= 0)
        return Check("chance", "found", f"{at_chance}No permutation test was run. {permutation.reason}")
    test += " of the partial r" * case.task.regression
    message = f"The {test} is {'not ' * (p > ALPHA)}significant ({p_equals(p)})"
    message += f": these data do not show that the EEG holds the {case.task.noun}." if p > ALPHA else "."
    check = Check("chance", "found" if p > ALPHA else "passed", message, details={"p": p})
    return check.adding(discount_note(vars(permutation)))

"""Intervals and tests of a mean. Their units are subjects and blocks, never windows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from creativenet.evaluation.metrics import clipped, mean_of

ALPHA = 0.05
# With fewer, even a score above chance in every subject happens by chance more than one time in twenty.
FEWEST_SUBJECTS = 5

Interval = tuple[float, float]


def variance_factor(shared_training: bool, n_folds: int) -> float:
    """How much the variance of a mean over subjects grows when their models share training data.

    This is Nadeau and Bengio's correction for k folds, `1 + k / (k - 1)`: a little over 2.
    """
    return 1 + max(n_folds, 2) / (max(n_folds, 2) - 1) if shared_training else 1.0


def mean_interval(values: Sequence[float] | np.ndarray, factor: float = 1.0) -> Interval | None:
    """Student's 95% interval for the mean of the finite `values`, or None if they do not vary."""
    finite = np.asarray(values, float)
    finite = finite[np.isfinite(finite)]
    if len(finite) < 2 or np.ptp(finite) < 1e-12:
        return None
    half = special.stdtrit(len(finite) - 1, 1 - ALPHA / 2) * _standard_error(finite, factor)
    return float(finite.mean() - half), float(finite.mean() + half)


def p_above(values: np.ndarray, level: float, factor: float = 1.0) -> float:
    """The one-sided p-value of Student's test that the mean of `values` exceeds `level`.

    It is never less than the luck of all values falling on one side, which matters when they are all alike.
    """
    margin, error = values.mean() - level, _standard_error(values, factor)
    p = special.stdtr(len(values) - 1, -margin / error) if error > 1e-12 else float(margin <= 1e-12)
    return float(max(p, 0.5 ** (len(values) - (factor > 1))))


def wilson_interval(share: float, n: float, quantile: float = 1.959964) -> Interval:
    pull = quantile**2 / n
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low, high = ((share + pull / 2 + side * half) / (1 + pull) for side in (-1, 1))
    return float(np.clip(low, 0, share)), float(np.clip(high, share, 1))


def over_subjects(
    subjects: Sequence[Mapping[str, Any]], names: Sequence[str], factor: float
) -> dict[str, Any]:
    """The `mean`, `chance` and `intervals` of the scores `names`, from each subject's own."""
    return {
        "mean": {name: mean_of([one[name] for one in subjects]) for name in names},
        "chance": {name: mean_of([one["chance"][name] for one in subjects]) for name in names},
        "intervals": {
            name: clipped(name, mean_interval([one[name] for one in subjects], factor)) for name in names
        },
    }


def _standard_error(values: np.ndarray, factor: float) -> float:
    return float(np.sqrt(factor * values.var(ddof=1) / len(values)))

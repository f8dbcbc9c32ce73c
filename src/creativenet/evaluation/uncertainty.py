"""Intervals and the group test. Their units are subjects and blocks, never windows."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from creativenet.evaluation.design import HOPELESS, Design, subject_scores
from creativenet.evaluation.metrics import codes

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


def block_interval(predictions: pd.DataFrame) -> Interval | None:
    """A 95% interval for one subject's balanced accuracy, or None if a class is tested on one block only.

    The variance between blocks gives the number of independent trials that the windows are worth.
    """
    right = predictions["label"] == predictions["predicted"]
    blocks = right.groupby([predictions["label"], predictions["block"]], observed=True).agg(["sum", "size"])
    recalls, variances = [], []
    for _, part in blocks.groupby(level=0, observed=True):
        if len(part) < 2:
            return None
        hits, sizes = part["sum"].to_numpy(float), part["size"].to_numpy(float)
        recalls.append(hits.sum() / sizes.sum())
        variances.append(np.var(hits - recalls[-1] * sizes, ddof=1) * len(part) / sizes.sum() ** 2)
    value, variance = float(np.mean(recalls)), sum(variances) / len(recalls) ** 2
    windows = len(predictions.drop_duplicates(["recording", "onset_s"]))
    worth = min(value * (1 - value) / variance, windows) if variance > 1e-12 else len(blocks)
    return wilson_interval(value, worth, special.stdtrit(len(blocks) - len(recalls), 1 - ALPHA / 2))


def wilson_interval(share: float, n: float, quantile: float = 1.959964) -> Interval:
    pull = quantile**2 / n
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4)
    low, high = ((share + pull / 2 + side * half) / (1 + pull) for side in (-1, 1))
    return float(np.clip(low, 0, share)), float(np.clip(high, share, 1))


def scores_by_subject(predictions: pd.DataFrame, classes: Sequence[str]) -> np.ndarray:
    """`subject_scores` of a predictions table."""
    subjects, labels = pd.factorize(predictions["subject"])[0], codes(predictions["label"], classes)
    hits, tested = np.zeros((2, subjects.max() + 1, len(classes)))
    np.add.at(tested, (subjects, labels), 1)
    np.add.at(hits, (subjects, labels), labels == codes(predictions["predicted"], classes))
    return subject_scores(hits, tested)


def group_test(predictions: pd.DataFrame, classes: Sequence[str], design: Design | None) -> dict[str, Any]:
    """Whether subjects' balanced accuracy exceeds both chance and the best clock.

    Returns `p`, or None and the `reason` why no valid test exists.
    """
    scores = scores_by_subject(predictions, classes)
    if design is None:
        return {"p": None, "reason": "The folds' training windows are not known, so no test can be chosen."}
    if reason := _obstacle(design, len(scores)):
        return {"p": None, "reason": reason}
    level = max(1 / len(classes), design.clock)
    factor = variance_factor(design.shared_training, predictions["fold"].nunique())
    return {
        "p": p_above(scores, level, factor),
        "reason": None,
        "name": "one-sided t-test over subjects" + (", corrected for shared training data" * (factor > 1)),
        "against": level,
        "n_subjects": len(scores),
    }


def _obstacle(design: Design, n_subjects: int) -> str | None:
    clock = f"the time of a window alone gives {design.clock:.0%} on these folds"
    audit = "'creativenet audit' can test the score by permuting blocks."
    if design.overlap:
        return "Test windows share samples with training windows, so a model can score from memory."
    if design.clock >= HOPELESS and design.single_block:
        return f"A class comes from a single block, so state and time cannot be told apart: {clock}."
    if design.clocks["block"] >= HOPELESS:
        return f"The blocks that are tested were also trained on, so {clock}. {audit}"
    if design.clock >= HOPELESS:
        return f"The classes are not interleaved in time, so drift can pass for them: {clock}."
    if n_subjects < FEWEST_SUBJECTS:
        return f"A test over subjects needs at least {FEWEST_SUBJECTS}; this run has {n_subjects}. {audit}"
    return None


def _standard_error(values: np.ndarray, factor: float) -> float:
    return float(np.sqrt(factor * values.var(ddof=1) / len(values)))

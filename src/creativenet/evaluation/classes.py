"""The scores, intervals and group test of predicted classes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from creativenet.evaluation import metrics
from creativenet.evaluation.design import HOPELESS, Design, subject_scores
from creativenet.evaluation.metrics import clipped, codes
from creativenet.evaluation.uncertainty import (
    ALPHA,
    FEWEST_SUBJECTS,
    Interval,
    mean_interval,
    over_subjects,
    p_above,
    variance_factor,
    wilson_interval,
)


def class_scores(
    predictions: pd.DataFrame, classes: Sequence[str], design: Design | None, ordered: bool
) -> dict[str, Any]:
    """`Task.scores`, and the `confusion` and the scores of all windows `pooled`."""
    subjects = {
        str(subject): _subject(rows, classes, ordered)
        for subject, rows in predictions.groupby("subject", sort=False, observed=True)
    }
    everyone = list(subjects.values())
    names = [name for name in metrics.TITLES if name in everyone[0]]
    factor = variance_factor(design is None or design.shared_training, predictions["fold"].nunique())
    found = over_subjects(everyone, names, factor)
    mean, chance, intervals = found["mean"], found["chance"], found["intervals"]
    if len(everyone) == 1:
        intervals["balanced_accuracy"] = everyone[0]["interval"]
    pooled = metrics.score(predictions, classes, ordered=ordered)
    if any(one["missing_classes"] for one in everyone):  # one answer has to serve for all subjects
        shares = [one["confusion"].sum(axis=1) / one["confusion"].sum() for one in everyone]
        chance["accuracy"] = float(np.mean(shares, axis=0).max())
        # A plain mean over subjects would weigh each class by the number of subjects who have it.
        weighted = weighted_scores(everyone)
        mean["balanced_accuracy"] = float(weighted.mean())
        if len(everyone) > 1:
            intervals["balanced_accuracy"] = clipped("balanced_accuracy", mean_interval(weighted, factor))
    if len(everyone) > 1 and all(len(one["missing_classes"]) == len(classes) - 1 for one in everyone):
        over_all = [name for name in names if name not in ("balanced_accuracy", "accuracy")]
        mean |= {name: pooled[name] for name in over_all}
        intervals |= dict.fromkeys(over_all)
        chance["macro_f1"] = metrics.chance(metrics.confusion_matrix(predictions, classes).sum(1))["macro_f1"]
    confusion = metrics.confusion_matrix(predictions, classes)
    return {"ordered": ordered, **found, "confusion": confusion, "pooled": pooled, "subjects": subjects}


def weighted_scores(subjects: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """One score for each of metrics.json's `subjects`, whose mean is that of the tested classes' recalls."""
    confusions = np.array([one["confusion"] for one in subjects])
    hits, tested = confusions.diagonal(axis1=1, axis2=2), confusions.sum(axis=2)
    return subject_scores(hits[:, tested.any(axis=0)], tested[:, tested.any(axis=0)])


def _subject(rows: pd.DataFrame, classes: Sequence[str], ordered: bool) -> dict[str, Any]:
    scores = metrics.score(rows, classes, ordered=ordered)
    confusion = metrics.confusion_matrix(rows, classes)
    counts = confusion.sum(axis=1)
    return {
        **scores,
        "chance": {name: value for name, value in metrics.chance(counts).items() if name in scores},
        "interval": block_interval(rows),
        "confusion": confusion,
        "missing_classes": [name for name, count in zip(classes, counts, strict=True) if not count],
    }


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


def trial_interval(predictions: pd.DataFrame, score: float) -> Interval:
    """`block_interval` or, where a class has one block, Wilson's over the windows that do not overlap."""
    blocks = predictions.groupby("block", observed=True)["onset_s"]
    fitting = (blocks.max() - blocks.min()) / predictions["duration_s"].iloc[0] + 1
    return block_interval(predictions) or wilson_interval(score, np.minimum(fitting, blocks.size()).sum())


def scores_by_subject(predictions: pd.DataFrame, classes: Sequence[str]) -> np.ndarray:
    """`subject_scores` of a predictions table."""
    subjects, labels = pd.factorize(predictions["subject"])[0], codes(predictions["label"], classes)
    hits, tested = np.zeros((2, subjects.max() + 1, len(classes)))
    np.add.at(tested, (subjects, labels), 1)
    np.add.at(hits, (subjects, labels), labels == codes(predictions["predicted"], classes))
    return subject_scores(hits, tested)


def class_test(predictions: pd.DataFrame, classes: Sequence[str], design: Design) -> dict[str, Any]:
    """Whether subjects' balanced accuracy exceeds both chance and the best clock.

    Returns `p`, or None and the `reason` why no valid test exists.
    """
    scores = scores_by_subject(predictions, classes)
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

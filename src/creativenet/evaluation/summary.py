"""The predictions table to the scores in metrics.json."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from creativenet.evaluation import metrics
from creativenet.evaluation.design import Design, subject_scores
from creativenet.evaluation.levels import score_levels
from creativenet.evaluation.metrics import clipped
from creativenet.evaluation.ranks import compare_groups
from creativenet.evaluation.ratings.design import RatingDesign
from creativenet.evaluation.ratings.summary import summarise_ratings
from creativenet.evaluation.run import is_regression
from creativenet.evaluation.uncertainty import (
    block_interval,
    group_test,
    mean_interval,
    variance_factor,
)
from creativenet.files import plain


def summarise(
    predictions: pd.DataFrame,
    classes: Sequence[str],
    *,
    ordered: bool,
    groups: Mapping[str, str],
    seed: int,
    design: Design | None = None,
) -> dict[str, Any]:
    """Scores per subject and their mean, with chance, 95% intervals and the group test, as plain data.

    `groups` maps subjects to their groups. Without `design`, from `describe_design`, no test is run.
    For a table of predicted ratings, `classes` holds the rating's name, and `design` is `describe_ratings`'.
    """
    levels = score_levels(predictions, classes)
    if is_regression(predictions):
        assert design is None or isinstance(design, RatingDesign)
        return dict(
            plain({**summarise_ratings(predictions, classes[0], groups, seed, design), "levels": levels})
        )
    subjects = {
        str(subject): _subject(rows, classes, ordered, groups.get(str(subject)))
        for subject, rows in predictions.groupby("subject", sort=False, observed=True)
    }
    everyone = list(subjects.values())
    names = [name for name in metrics.TITLES if name in everyone[0]]
    factor = variance_factor(design is None or design.shared_training, predictions["fold"].nunique())
    intervals = {
        name: clipped(name, mean_interval([one[name] for one in everyone], factor)) for name in names
    }
    if len(everyone) == 1:
        intervals["balanced_accuracy"] = everyone[0]["interval"]
    chance = {name: metrics.mean_of([one["chance"][name] for one in everyone]) for name in names}
    mean = {name: metrics.mean_of([one[name] for one in everyone]) for name in names}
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
    balanced = {subject: one["balanced_accuracy"] for subject, one in subjects.items()}
    summary = {
        "classes": list(classes),
        "ordered": ordered,
        "mean": mean,
        "chance": chance,
        "intervals": intervals,
        "test": group_test(predictions, classes, design),
        "design": design,
        "confusion": metrics.confusion_matrix(predictions, classes),
        "pooled": pooled,
        "levels": levels,
        "groups": compare_groups(balanced, groups, seed),
        "subjects": subjects,
    }
    return dict(plain(summary))


def weighted_scores(subjects: Sequence[Mapping[str, Any]]) -> np.ndarray:
    """One score for each of metrics.json's `subjects`, whose mean is that of the tested classes' recalls."""
    confusions = np.array([one["confusion"] for one in subjects])
    hits, tested = confusions.diagonal(axis1=1, axis2=2), confusions.sum(axis=2)
    return subject_scores(hits[:, tested.any(axis=0)], tested[:, tested.any(axis=0)])


def _subject(rows: pd.DataFrame, classes: Sequence[str], ordered: bool, group: str | None) -> dict[str, Any]:
    scores = metrics.score(rows, classes, ordered=ordered)
    confusion = metrics.confusion_matrix(rows, classes)
    counts = confusion.sum(axis=1)
    return {
        **scores,
        "chance": {name: value for name, value in metrics.chance(counts).items() if name in scores},
        "interval": block_interval(rows),
        "confusion": confusion,
        "n_windows": len(rows.drop_duplicates(["recording", "onset_s"])),
        "n_blocks": rows["block"].nunique(),
        "missing_classes": [name for name, count in zip(classes, counts, strict=True) if not count],
        "group": group,
    }

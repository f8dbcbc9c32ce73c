"""The predictions table to the scores in metrics.json."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from creativenet.evaluation import metrics
from creativenet.evaluation.design import Design
from creativenet.evaluation.ranks import compare_groups
from creativenet.evaluation.uncertainty import (
    Interval,
    block_interval,
    group_test,
    mean_interval,
    variance_factor,
)
from creativenet.files import plain

_LIMITS = {
    "kappa": (-1.0, 1.0),
    "diagonality": (-1.0, 1.0),
    "d_prime": (-np.inf, np.inf),
    "itr_bits_per_s": (0.0, np.inf),
}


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

    `groups` maps subjects to their groups. Without `design`, from `describe_design`, no test is made.
    """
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
    if any(one["missing_classes"] for one in everyone):  # one answer has to serve for all subjects
        shares = [one["confusion"].sum(axis=1) / one["confusion"].sum() for one in everyone]
        chance["accuracy"] = float(np.mean(shares, axis=0).max())
    balanced = {subject: one["balanced_accuracy"] for subject, one in subjects.items()}
    summary = {
        "classes": list(classes),
        "ordered": ordered,
        "mean": {name: metrics.mean_of([one[name] for one in everyone]) for name in names},
        "chance": chance,
        "intervals": intervals,
        "test": group_test(predictions, classes, design),
        "design": design,
        "confusion": metrics.confusion_matrix(predictions, classes),
        "pooled": metrics.score(predictions, classes, ordered=ordered),
        "groups": compare_groups(balanced, groups, seed),
        "subjects": subjects,
    }
    return dict(plain(summary))


def clipped(name: str, interval: Interval | None) -> Interval | None:
    """`interval`, kept within the values that the score `name` can take."""
    low, high = _LIMITS.get(name, (0.0, 1.0))
    return None if interval is None else (max(interval[0], low), min(interval[1], high))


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

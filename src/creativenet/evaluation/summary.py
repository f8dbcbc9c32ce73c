"""The predictions table to metrics.json: the scores of its windows, trials, recordings and people."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from creativenet.evaluation import metrics, ratings
from creativenet.evaluation.design import Design
from creativenet.evaluation.ranks import compare_groups
from creativenet.evaluation.run import is_regression
from creativenet.evaluation.task import make_task
from creativenet.files import plain

LEVELS = {"trial": "block", "recording": "recording", "subject": "subject"}  # and the column of each
_NO_DESIGN = {"p": None, "reason": "The folds' training windows are not known, so no test can be chosen."}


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

    `classes` are the task's `names`, and `groups` maps subjects to their groups. Without `design`, from
    `Task.design`, no test is run.
    """
    task = make_task(classes, is_regression(predictions))
    scores = task.scores(predictions, design, ordered)
    for subject, rows in predictions.groupby("subject", sort=False, observed=True):
        scores["subjects"][str(subject)] |= {
            "n_windows": len(rows.drop_duplicates(["recording", "onset_s"])),
            "n_blocks": rows["block"].nunique(),
            "group": groups.get(str(subject)),
        }
    main = {subject: one[task.metric] for subject, one in scores["subjects"].items()}
    summary = {
        "classes": list(classes),
        "test": task.group_test(predictions, design) if design else _NO_DESIGN,
        "design": design,
        "levels": score_levels(predictions, classes),
        "groups": compare_groups(main, groups, seed),
    }
    return dict(plain(summary | scores))


def predictions_by(predictions: pd.DataFrame, classes: Sequence[str], level: str) -> pd.DataFrame | None:
    """The predictions table with one row for each trial, recording or subject.

    Returns
    -------
    DataFrame or None
        The windows' mean probabilities or ratings, the answer that follows, `n_windows`, and every column
        that is constant within each unit. None if some unit holds more than one label: it has no answer.
    """
    codes = ratings.unit_codes(predictions, LEVELS[level])
    if not ratings.is_constant(pd.factorize(predictions["label"])[0], codes):
        return None
    regression = is_regression(predictions)
    outputs = ["predicted", "predicted_by_mean"] if regression else [f"p_{name}" for name in classes]
    if not set(outputs) <= set(predictions):  # answers alone: a vote
        predictions = predictions.assign(**{f"p_{one}": predictions["predicted"] == one for one in classes})
    kept = [
        name
        for name in predictions
        if name in (*outputs, "predicted") or ratings.is_constant(pd.factorize(predictions[name])[0], codes)
    ]
    table = predictions.iloc[np.unique(codes, return_index=True)[1]][kept].reset_index(drop=True)
    table[outputs] = predictions[outputs].astype(float).groupby(codes).mean()
    if not regression:
        table["predicted"] = np.array(classes, object)[table[outputs].to_numpy().argmax(1)]
    once = ~predictions.duplicated(["recording", "onset_s"]).to_numpy()
    table["n_windows"] = np.bincount(codes, once).astype(int)
    return table.drop(columns=["onset_s", "duration_s", "predicted_by_clock"], errors="ignore")


def score_levels(predictions: pd.DataFrame, classes: Sequence[str]) -> dict[str, dict[str, Any] | None]:
    """`levels` in metrics.json: for each level its `n` and main scores, or None where it has no answers."""
    found: dict[str, dict[str, Any] | None] = {}
    for level in LEVELS:
        if (table := predictions_by(predictions, classes, level)) is None:
            found[level] = None
        else:
            scores = _of_ratings(table) if is_regression(table) else _of_classes(table, classes)
            found[level] = {"n": len(table), **scores}
    return found


def _of_classes(table: pd.DataFrame, classes: Sequence[str]) -> dict[str, float]:
    """As for windows, every subject and every class counts equally."""
    right = table["label"] == table["predicted"]
    recalls = right.groupby([table["label"], table["subject"]], observed=True).mean()
    table = table if "fold" in table else table.assign(fold=0)  # a unit that several folds test has none
    areas = [metrics.roc_auc(rows, classes) for _, rows in table.groupby("subject", observed=True)]
    return {
        "balanced_accuracy": recalls.groupby(level=0, observed=True).mean().mean(),
        "accuracy": right.groupby(table["subject"], observed=True).mean().mean(),
        "roc_auc": metrics.mean_of(areas) if np.isfinite(areas).any() else metrics.roc_auc(table, classes),
    }


def _of_ratings(table: pd.DataFrame) -> dict[str, float]:
    """Within each subject, unless each has one rating. Any two values correlate, so r needs three."""
    true = table["label"].to_numpy(float)
    between = ratings.is_constant(true, ratings.unit_codes(table, "subject"))
    parts = [np.arange(len(table))] if between else table.groupby("subject", observed=True).indices.values()
    scores = [
        ratings.score(true[rows], table["predicted"].to_numpy(float)[rows])
        | ({} if len(rows) > 2 else {"pearson_r": np.nan})
        for rows in parts
    ]
    return {name: metrics.mean_of([one[name] for one in scores]) for name in scores[0]}

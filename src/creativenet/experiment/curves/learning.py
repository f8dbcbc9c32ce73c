"""A learning curve: the run's model on its own test windows, trained on fewer blocks or fewer subjects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from creativenet.errors import UserError
from creativenet.evaluation.metrics import clipped
from creativenet.evaluation.task import task_of
from creativenet.evaluation.uncertainty import mean_interval, variance_factor
from creativenet.experiment.plan import Plan
from creativenet.models.contract import Model
from creativenet.settings import Count, Fraction, Settings
from creativenet.splits.fold import Fold

Scores = dict[str, float]  # by subject
_COLUMNS = {"blocks": "block", "subjects": "subject"}


@dataclass(frozen=True)
class LearningCurve(Settings):
    by: Literal["blocks", "subjects"] | None = None  # None: subjects where the split trains on other people
    fractions: Annotated[tuple[Fraction, ...], Field(min_length=1)] = (0.125, 0.25, 0.5, 0.75)
    repeats: Count | None = None  # random subsets for each fraction; None: 3, and 1 for a network

    def repeats_for(self, model: Model) -> int:
        return self.repeats or (1 if model.has_network else 3)


def learning_curve(
    plan: Plan, settings: LearningCurve, full: Scores, score: Callable[[Sequence[Fold]], Scores]
) -> dict[str, Any]:
    """The score at each fraction of the training set.

    `full` holds the run's own scores, and `score` fits the folds that it is given and scores their test sets.
    """
    table, split = plan.windows.table, plan.recipe.split
    by = settings.by or ("blocks" if split.per_subject else "subjects")
    repeats = settings.repeats_for(plan.recipe.model)

    def size(folds: Sequence[Fold]) -> float:
        return float(np.mean([table[_COLUMNS[by]].iloc[fold.development].nunique() for fold in folds]))

    points, skipped = {size(plan.folds): (1.0, full)}, []
    for fraction in sorted(settings.fractions, reverse=True):
        try:
            subsets = [
                [smaller_fold(plan, index, by, fraction, repeat) for index in range(len(plan.folds))]
                for repeat in range(repeats)
            ]
            if (count := size([fold for folds in subsets for fold in folds])) in points:
                raise UserError(f"It leaves as many {by} as a larger fraction does.")
            points[count] = fraction, pd.DataFrame(map(score, subsets), dtype=float).mean().to_dict()
        except UserError as error:
            skipped.append({"fraction": fraction, "reason": str(error)})
    if len(points) < 2:
        raise UserError(
            f"The training sets of split={split.name} cannot be given fewer {by}. {skipped[0]['reason']} A "
            "curve by blocks needs several blocks of each class; one by subjects needs a split such as "
            "split=loso."
        )
    factor, last = variance_factor(not split.per_subject, len(plan.folds)), pd.Series(full, dtype=float)
    return {
        "by": by,
        "repeats": repeats,
        "points": [
            {
                "fraction": fraction,
                "size": count,
                "score": (own := pd.Series(scores, dtype=float)).mean(),
                "interval": clipped(task_of(plan.windows).metric, mean_interval(own.to_numpy(), factor)),
                "gain_interval": mean_interval((last - own).to_numpy(), factor),  # from here to all the data
                "subjects": scores,
            }
            for count, (fraction, scores) in sorted(points.items())
        ],
        "skipped": skipped,
    }


def smaller_fold(plan: Plan, index: int, by: str, fraction: float, repeat: int) -> Fold:
    """The fold with a random `fraction` of its training blocks or subjects. The subsets are nested.

    Each person keeps a block of each class, and people with a single class are drawn class by class.
    """
    table, fold, recipe = plan.windows.split_table, plan.folds[index], plan.recipe
    rows, rng = fold.development, np.random.default_rng([recipe.seed, index, repeat])
    part, column = table.iloc[rows], _COLUMNS[by]
    if by == "blocks":
        strata = [part["subject"], part["label"]]
    else:
        labels = part.groupby("subject")["label"]
        strata = [part["label"].where(labels.transform("nunique") == 1, "")]
    kept = []
    for _, units in part[column].groupby(strata, sort=False):
        order = rng.permutation(pd.unique(units))
        kept += list(order[: max(1, round(fraction * len(order)))])
    rows = rows[part[column].isin(kept).to_numpy()]
    if table["label"].iloc[rows].nunique() < table["label"].nunique():
        raise UserError("The training set would lack a class.")
    inner = next(recipe.split.inner_folds(table, rows, plan.windows.study.sfreq, recipe.seed), Fold(rows))
    if not len(fold.validation) or not recipe.model.validates:
        inner = inner if len(inner.development) == len(rows) else Fold(rows)
    elif not len(inner.validation):
        raise UserError("The training set could not spare a validation set with every class.")
    return replace(fold, train=inner.train, validation=inner.validation)

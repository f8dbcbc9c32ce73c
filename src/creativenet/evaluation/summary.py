"""The predictions table to the scores in metrics.json."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from creativenet.evaluation.design import Design
from creativenet.evaluation.levels import score_levels
from creativenet.evaluation.ranks import compare_groups
from creativenet.evaluation.run import is_regression
from creativenet.evaluation.task import make_task
from creativenet.files import plain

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

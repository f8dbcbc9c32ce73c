"""How the score on a new person grows with their calibration time."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.task import task_of
from creativenet.exhibit import Exhibit
from creativenet.experiment.plan import Recipe
from creativenet.models.contract import Fitted, Job
from creativenet.splits.fold import Fold
from creativenet.splits.leave_one_out import Calibrated

SHARES = (0.25, 0.5, 1.0)  # of the calibration time
LINES = {"adapted": "others, adapted to this person", "alone": "this person alone"}


def calibration_curve(
    recipe: Recipe, job: Job, test: np.ndarray, base: Fitted, adapted: Fitted
) -> Iterator[dict[str, Any]]:
    """Scores on the fold's own test rows. `base` has seen no calibration labels, `adapted` all of them."""
    split, windows, model = recipe.split, job.windows, recipe.model
    if not isinstance(split, Calibrated) or not split.curve:
        return

    def point(line: str, seconds: float, fitted: Fitted, fold: Fold) -> dict[str, Any]:
        task, outputs = task_of(windows), fitted.predict_aligned(windows, test, fold.reference)
        score = task.selection_score(outputs, task.truth(windows)[test], windows.subjects[test])
        key = "pearson_r" if job.setup.regression else "balanced_accuracy"
        return {"line": line, "calibration_s": seconds, key: score}

    if not len(job.fold.reference):  # alignment needs some of the person's data
        yield point("adapted", 0.0, base, job.fold)
    for share in SHARES:
        shorter = replace(split, calibration_s=share * split.calibration_s)
        rows = np.intersect1d(job.fold.calibration, shorter.stretch(windows.table, windows.study.sfreq))
        if len(np.unique(windows.labels[rows])) < len(windows.classes):
            continue
        unused = np.setdiff1d(job.fold.calibration, rows)
        fold = replace(job.fold, calibration=rows, reference=np.setdiff1d(job.fold.reference, unused))
        quiet = replace(job, fold=fold, checkpoint=None, on_epoch=None)
        yield point(
            "adapted", shorter.calibration_s, adapted if share == 1 else model.adapt(base, quiet), fold
        )
        try:
            alone = model.fit(replace(quiet, fold=Fold(rows, reference=fold.reference)))
        except UserError:  # too few windows for this classifier: the line starts later
            continue
        yield point("alone", shorter.calibration_s, alone, fold)


def calibration_section(folds: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The report's section, from each fold's `fold.json`."""
    points = pd.DataFrame([point for fold in folds for point in fold.get("calibration", [])])
    if points.empty:
        return []
    key = "pearson_r" if "pearson_r" in points else "balanced_accuracy"
    name, per = ("Pearson's r", "") if key == "pearson_r" else ("balanced accuracy", " per class")
    scores = points.groupby(["line", "calibration_s"])[key]
    means = scores.mean().unstack()
    caption = "Mean over subjects. Every point is scored on the same test windows."
    lines = [LINES[line] for line in means.index]
    axes = f"calibration time{per} (s)", name
    exhibit = Exhibit(
        "lines",
        f"{'Accuracy' if per else name} against calibration time",
        lines,
        list(means),
        means.to_numpy().tolist(),
        caption,
        *axes,
    )
    table = [
        {
            "trained on": LINES[line],
            f"calibration{per} (s)": seconds,
            name: round(own.mean(), 3),
            "SD": round(own.std(), 3),
            "subjects": len(own),
        }
        for (line, seconds), own in scores
    ]
    text = "Other people's data save calibration time where the adapted model beats the person alone."
    return [{"title": "Calibration", "text": text, "exhibits": [exhibit], "table": table}]

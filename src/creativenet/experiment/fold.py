"""A fold as a task: plain data in, files out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from creativenet.evaluation.tables import write_table
from creativenet.experiment.calibration import calibration_curve
from creativenet.experiment.crossvalidation import fold_predictions
from creativenet.experiment.plan import job_of
from creativenet.experiment.recipe import Recipe
from creativenet.files import write_json
from creativenet.models.contract import Epoch, Fitted, Job
from creativenet.models.weights import WEIGHTS, save_weights, seen_in
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

DONE = "fold.json"  # written last: a fold that has it is finished


@dataclass(frozen=True, eq=False)
class FoldTask:
    recipe: Recipe
    windows: Windows
    fold: Fold
    index: int
    folder: Path
    on_epoch: Callable[[Epoch], None] | None = None


def fold_folder(run: Path, index: int) -> Path:
    return run / "folds" / f"{index:03d}"


def run_fold(task: FoldTask) -> int:
    model, fold, folder = task.recipe.model, task.fold, task.folder
    checkpoint = folder / "last.ckpt"
    job = replace(job_of(task.recipe, task.windows, fold), checkpoint=checkpoint, on_epoch=task.on_epoch)
    base = model.fit(job)
    fitted = model.adapt(base, job) if fold.adapt else base
    write_table(fold_predictions(fitted, task.windows, fold, task.index), folder / "predictions.csv")
    save_weights(folder / WEIGHTS, fitted.state(), about_weights(model.name, fitted, job))
    if fitted.curves:
        write_table(pd.DataFrame(fitted.curves), folder / "curves.csv")
    summary = {
        "fold": task.index,
        "subjects": job.tested,
        "validation_balanced_accuracy": fitted.validation_score,
        "chosen": fitted.chosen,
        "warnings": fitted.caveats,
        "exhibits": fitted.exhibits(job),
        "calibration": list(calibration_curve(task.recipe, job, fold.test, base, fitted)),
    }
    write_json(folder / DONE, summary)
    checkpoint.unlink(missing_ok=True)
    return task.index


def about_weights(name: str, fitted: Fitted, job: Job) -> dict[str, Any]:
    setup, fold = job.setup, job.fold
    return {
        "model": name,
        "datamodule": setup.inputs.name,
        "channels": setup.inputs.spatial(setup.geometry).geometry.channels,
        "classes": setup.classes,
        "saw": seen_in(
            job.windows, np.r_[fold.development, fold.calibration if fold.adapt else fold.train], fitted.saw
        ),
    }

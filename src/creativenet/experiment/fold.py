"""A fold as a task: plain data in, files out."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.run import read_predictions
from creativenet.evaluation.tables import write_table
from creativenet.experiment.calibration import calibration_curve
from creativenet.experiment.crossvalidation import fold_predictions
from creativenet.experiment.folder import LOCK, sweep_up
from creativenet.experiment.groupings import grouping_scores
from creativenet.experiment.plan import job_of
from creativenet.experiment.recipe import parse_recipe
from creativenet.experiment.search.objective import validation_score
from creativenet.experiment.search.space import overlaid, value_of
from creativenet.experiment.search.trial import Trial, best_trial, failure_caveats
from creativenet.experiment.task import Share
from creativenet.files import read_json, write_json
from creativenet.models.contract import Epoch, Fitted, Job
from creativenet.models.weights import WEIGHTS, save_weights, seen_in

DONE = "fold.json"  # written last: a fold that has it is finished
CURVES = "curves.csv"  # grows while the fold trains, which is how any engine's progress is seen
CHECKPOINT = "last.ckpt"


@dataclass(frozen=True, eq=False)
class FoldTask:
    share: Share
    trials: list[Trial] = field(default_factory=list)  # the fold's finished search
    validate: bool = False  # whether a model that needs no validation score gets one, by one more fit


def is_finished(folder: Path) -> bool:
    """A power cut can leave a file empty after its rename, so the files are read, too."""
    try:
        read_json(folder / DONE)
        read_predictions(folder / "predictions.csv")
        return (folder / WEIGHTS).stat().st_size > 0
    except (FileNotFoundError, ValueError, UserError):
        return False


def read_curves(folder: Path) -> list[Epoch]:
    try:
        return list(pd.read_csv(folder / CURVES).to_dict("records"))
    except (OSError, ValueError):
        return []


def run_fold(task: FoldTask) -> int:
    share, folder = task.share, task.share.folder
    with share.holding(folder / LOCK):
        if not is_finished(folder):
            (folder / DONE).unlink(missing_ok=True)
            sweep_up(folder)
            sweep_up(folder / "search")
            try:
                _fit_and_score(task)
            except UserError as error:
                raise UserError(f"{share.title}: {error}") from error
        (folder / CHECKPOINT).unlink(missing_ok=True)
    return share.index


def _fit_and_score(task: FoldTask) -> None:
    share, best = task.share, best_trial(task.trials)
    fold, folder, overrides = share.fold, share.folder, best.values if best else {}
    recipe = parse_recipe(config := overlaid(share.config, overrides))
    model, job = recipe.model, job_of(recipe, share.windows, fold)
    base = model.fit(replace(job, checkpoint=folder / CHECKPOINT, on_epoch=_curve_writer(folder)))
    fitted = model.adapt(base, job) if fold.adapt else base
    score = best.score if best else fitted.validation_score
    if score is None and task.validate and len(fold.validation):
        score = validation_score(model, job)
    predictions = fold_predictions(fitted, share.windows, fold, share.index)
    searched = {key: value_of(config, key) for trial in task.trials for key in trial.values}
    summary = {
        "fold": share.index,
        "subjects": job.tested,
        "validation_balanced_accuracy": score,
        "chosen": {**searched, **fitted.chosen},
        "overrides": overrides,
        "trials": task.trials,
        "warnings": [*fitted.caveats, *failure_caveats(task.trials)],
        "exhibits": fitted.exhibits(job),
        "calibration": list(calibration_curve(recipe, job, fold.test, base, fitted)),
        "groupings": grouping_scores(recipe, job, fold.test, fitted),
    }
    share.run.verify()
    write_table(predictions, folder / "predictions.csv")
    save_weights(folder / WEIGHTS, fitted.state(), about_weights(model.name, fitted, job))
    if fitted.curves:
        write_table(pd.DataFrame(fitted.curves), folder / CURVES)
    else:
        (folder / CURVES).unlink(missing_ok=True)
    write_json(folder / DONE, summary)


def _curve_writer(folder: Path) -> Callable[[Epoch], None]:
    curves = read_curves(folder)

    def on_epoch(epoch: Epoch) -> None:
        curves[:] = [*(earlier for earlier in curves if earlier["epoch"] < epoch["epoch"]), epoch]
        write_table(pd.DataFrame(curves), folder / CURVES)

    return on_epoch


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

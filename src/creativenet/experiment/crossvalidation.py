"""Fit a fold, and score its validation set or its test set."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.ratings import references
from creativenet.evaluation.task import task_of
from creativenet.models.calibration import ProbabilityCalibration
from creativenet.models.contract import Fitted, Job, Model
from creativenet.splits.fold import Fold, no_rows
from creativenet.windows import Windows


def fit_job(model: Model, job: Job) -> Fitted:
    fitted = model.fit(job)
    return model.adapt(fitted, job) if job.fold.adapt else fitted


def stops_early(model: Model) -> bool:
    """Whether it watches the validation set, epoch by epoch, and never trains on it."""
    return model.is_network and model.validates


def sparing_validation(model: Model, job: Job) -> Job:
    """`job`, changed so that `model` does not train on its validation rows, which can then score it."""
    if stops_early(model):
        unwatched = replace(job.trainer, validate=True, patience=None, restore_best=False)
        return job if job.trainer.validate else replace(job, trainer=unwatched)
    job = replace(job, fold=replace(job.fold, validation=no_rows()))
    if model.validates and not (job := next(job.inner_jobs(), job)).fold.validation.size:
        raise UserError(f"The training set is too short to spare model={model.name} a validation set.")
    return job


def validation_score(model: Model, job: Job) -> float:
    """`selection_score` on the job's validation rows, after a fit on its training rows."""
    windows, rows, task = job.windows, job.fold.validation, task_of(job.windows)
    outputs = model.fit(sparing_validation(model, job)).predict_aligned(windows, rows, job.fold.reference)
    if not np.isfinite(outputs).all():
        raise UserError("The model gives NaN for a validation window.")
    return task.selection_score(outputs, task.truth(windows)[rows], windows.subjects[rows])


def fold_predictions(
    fitted: Fitted,
    windows: Windows,
    fold: Fold,
    index: int,
    calibration: ProbabilityCalibration | None = None,
) -> pd.DataFrame:
    """The rows of the predictions table for one fold's test set."""
    windows = windows.learning_from(fold.taught)
    probabilities = fitted.predict_aligned(windows, fold.test, fold.reference)
    if not np.isfinite(probabilities).all():
        raise UserError(
            f"The model of fold {index} gives NaN for a test window. Lower trainer.learning_rate, or look "
            "for flat channels with 'creativenet inspect'."
        )
    if calibration:
        probabilities = calibration(probabilities)
    without_eeg = None if windows.targets is None else references(windows.table, windows.targets, fold)
    return predictions_table(windows, fold.test, probabilities, index, without_eeg)


def predictions_table(
    windows: Windows,
    test: np.ndarray,
    probabilities: np.ndarray,
    index: int,
    without_eeg: Mapping[str, Any] | None,
) -> pd.DataFrame:
    """A model's outputs for the rows `test` of fold `index`. For a rating, `without_eeg` are `references`."""
    rows, sfreq = labelled_table(windows).iloc[test], windows.study.sfreq
    columns = {
        "fold": index,
        **{name: rows[name].to_numpy() for name in ("subject", "session", "recording", "block")},
        "onset_s": rows["start"].to_numpy() / sfreq,
        "duration_s": windows.geometry.n_samples / sfreq,
        "label": rows["label"].to_numpy(),
        **task_of(windows).answers(probabilities),
        **(without_eeg or {}),
        **windows.written_facts(test),
    }
    return pd.DataFrame(columns)


def labelled_table(windows: Windows) -> pd.DataFrame:
    """The window table with `label` as a predictions table has it: the class, or the rating's value."""
    return windows.table if windows.targets is None else windows.table.assign(label=windows.targets)

"""Fit a fold, and score its test set."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.ratings import references
from creativenet.evaluation.task import task_of
from creativenet.models.calibration import ProbabilityCalibration
from creativenet.models.contract import Fitted, Job, Model
from creativenet.splits.fold import Fold
from creativenet.windows import Windows


def fit_job(model: Model, job: Job) -> Fitted:
    fitted = model.fit(job)
    return model.adapt(fitted, job) if job.fold.adapt else fitted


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

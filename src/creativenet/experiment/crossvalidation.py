"""Fit a fold, and score its test part."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.experiment.plan import Recipe, job_of
from creativenet.models.contract import Fitted, Job, Model
from creativenet.splits.fold import Fold
from creativenet.windows import Windows


def cross_validate(
    recipe: Recipe,
    windows: Windows,
    folds: Sequence[Fold],
    choose: Callable[[Recipe, Windows, Fold], Recipe] | None = None,
) -> pd.DataFrame:
    """The predictions table, with nothing written to disk. `choose` tunes the recipe for each fold."""
    tables = []
    for index, fold in enumerate(folds):
        own = choose(recipe, windows, fold) if choose else recipe
        tables.append(fold_predictions(fit_job(own.model, job_of(own, windows, fold)), windows, fold, index))
    return pd.concat(tables, ignore_index=True)


def fit_job(model: Model, job: Job) -> Fitted:
    fitted = model.fit(job)
    return model.adapt(fitted, job) if job.fold.adapt else fitted


def fold_predictions(fitted: Fitted, windows: Windows, fold: Fold, index: int) -> pd.DataFrame:
    probabilities = fitted.predict_aligned(windows, fold.test, fold.reference)
    if not np.isfinite(probabilities).all():
        raise UserError(
            f"The model of fold {index} gives NaN for a test window. Lower trainer.learning_rate, or look "
            "for flat channels with 'creativenet inspect'."
        )
    rows, sfreq = windows.table.iloc[fold.test], windows.study.sfreq
    columns = {
        "fold": index,
        **{name: rows[name].to_numpy() for name in ("subject", "session", "recording", "block")},
        "onset_s": rows["start"].to_numpy() / sfreq,
        "duration_s": windows.geometry.n_samples / sfreq,
        "label": rows["label"].to_numpy(),
        "predicted": np.array(windows.classes)[probabilities.argmax(1)],
        **{f"p_{name}": column for name, column in zip(windows.classes, probabilities.T, strict=True)},
    }
    return pd.DataFrame(columns)

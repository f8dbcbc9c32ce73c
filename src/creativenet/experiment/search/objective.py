"""The score that a search or a sweep optimises. A `Job` has no test rows, so this cannot see any."""

from dataclasses import replace

import numpy as np

from creativenet.errors import UserError
from creativenet.models.contract import Job, Model
from creativenet.models.selection import selection_score
from creativenet.splits.fold import Fold


def stops_early(model: Model) -> bool:
    """Whether it watches the validation set, epoch by epoch, and never trains on it."""
    return model.is_network and model.validates


def validation_score(model: Model, job: Job) -> float:
    """`selection_score` on the job's validation rows, after a fit on its training rows."""
    fold, windows = job.fold, job.windows
    if stops_early(model) and not job.trainer.validate:  # it must not train on the rows that score it
        job = replace(job, trainer=replace(job.trainer, validate=True, patience=None, restore_best=False))
    if not stops_early(model):  # it would train on the validation rows too
        job = replace(job, fold=Fold(fold.train, reference=fold.reference))
        if model.validates and not (job := next(job.inner_jobs(), job)).fold.validation.size:
            raise UserError(f"The training set is too short to spare model={model.name} a validation set.")
    probabilities = model.fit(job).predict_aligned(windows, fold.validation, fold.reference)
    if not np.isfinite(probabilities).all():
        raise UserError("The model gives NaN for a validation window.")
    return selection_score(probabilities, windows, fold.validation)

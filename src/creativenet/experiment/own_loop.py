"""A run's folds for a training loop of the user's own, and a run from the predictions that it made.

Warns
-----
training_not_seen
    The predictions were made outside CreativeNet, so it cannot vouch that no test window was trained on.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from lightning.pytorch import LightningModule

from creativenet.caveats import Caveat
from creativenet.config.stored import portable
from creativenet.datamodules.module import WindowDataModule
from creativenet.errors import UserError
from creativenet.evaluation.run import Run, load_run
from creativenet.experiment.fold_task import FoldTask, write_fold
from creativenet.experiment.plan import Config, job_of, parse_recipe, prepare
from creativenet.experiment.results import write_records, write_results
from creativenet.experiment.run_folder import RECORD, claimed, describe_data
from creativenet.models.contract import Arrays, Fitted, Job
from creativenet.models.networks.network import Network
from creativenet.models.networks.training.callbacks import own_callbacks
from creativenet.models.networks.training.devices import choose_device, choose_precision
from creativenet.models.networks.training.lightning_module import Scoring
from creativenet.models.networks.training.loop import data_of, module_of, trainer_arguments
from creativenet.outputs import output_folder
from creativenet.windows import Source

log = logging.getLogger(__name__)

NOT_SEEN = Caveat(
    "training_not_seen",
    "These predictions were made in a loop of the user's own. CreativeNet did not see the training, so it "
    "cannot vouch that the test windows had no part in training, scaling or selection, nor audit the run.",
)


class DataModules(list[WindowDataModule]):
    """The list that `datamodules` returns, with one `WindowDataModule` for each fold.

    Attributes
    ----------
    config : dict
        The settings that it was made from.
    """

    def __init__(self, config: Config) -> None:
        self.config = portable(config)
        self._output_dir, self._plan = config["output_dir"], prepare(self.config)
        self._jobs = [job_of(self._plan.recipe, self._plan.windows, fold) for fold in self._plan.folds]
        pairs = zip(self._jobs, self._plan.folds, strict=True)
        super().__init__(data_of(replace(job, fold=fold)) for job, fold in pairs)
        for caveat in self._plan.caveats:
            log.warning("%s", caveat)

    def module(self, data: WindowDataModule) -> LightningModule:
        """Seed the random generators, and build the LightningModule that a run would train on one fold.

        Parameters
        ----------
        data : WindowDataModule
            That fold's.

        Returns
        -------
        LightningModule
            A `Learner` with the run's network, loss and optimiser; or your own, if that is the network.
        """
        model, job = self._plan.recipe.model, self._job(data)
        if not isinstance(model, Network) or model.finetune == "head":
            raise UserError(
                "These datamodules were made without a network that Lightning trains. Choose one, as in "
                "model=eegnet, or give network=YourClass."
            )
        return module_of(model.started(job), job, data)

    def trainer_arguments(self) -> dict[str, Any]:
        """Give the arguments with which a `lightning.Trainer` trains as a run does.

        Returns
        -------
        dict
            The `trainer` settings as Lightning names them, with new `callbacks`. One of those scores each
            epoch, stops after `trainer.patience`, and restores the best weights.
        """
        model, settings = self._plan.recipe.model, self._plan.recipe.trainer
        device, scoring = choose_device(settings), Scoring(settings.patience, settings.restore_best)
        return {
            **trainer_arguments(settings),
            "accelerator": device.type,
            "devices": 1 if device.index is None else [device.index],
            "precision": choose_precision(settings, device, getattr(model, "convolves_images", False)),
            "callbacks": [scoring, *own_callbacks(settings).values()],
        }

    def to_run(
        self, predictions: Sequence[Any], name: str = "own", output_dir: Path | str | None = None
    ) -> Run:
        """Score your predictions as a run, with its tests and report, for `compare` to read.

        Parameters
        ----------
        predictions : list
            One entry for each fold, for the windows of its `predict_dataloader` and in that order: an array,
            a tensor, or the batches that `Trainer.predict` returns. It holds probabilities
            (windows, classes), or classes by name or index, or ratings in their own unit.
        name : str
            What tables call your method.
        output_dir : Path or str, optional
            A new or empty folder. By default the `output_dir` of the overrides, or one below `outputs/`.

        Returns
        -------
        Run
            It carries the warning `training_not_seen`, and cannot be audited or exported.
        """
        if len(predictions := list(predictions)) != len(self._jobs):
            raise UserError(
                f"There are {len(self._jobs)} folds, and predictions has {len(predictions)} entries. Give "
                "one for each fold, in their order."
            )
        given = zip(predictions, self._jobs, self._plan.folds, strict=True)
        answers = [_checked(own, job, len(fold.test), index) for index, (own, job, fold) in enumerate(given)]
        config = {
            **self.config,
            "model": {"_target_": "creativenet.Elsewhere", "name": name},
            "baseline": None,
        }
        plan = replace(self._plan, recipe=parse_recipe(config))
        with output_folder(output_dir or self._output_dir, f"{plan.recipe.data.name}_{name}") as folder:
            if (folder / RECORD).is_file():
                raise UserError(
                    f"output_dir={folder} holds a run. Nothing is overwritten, so name a new folder."
                )
            with claimed(folder, config, describe_data(plan)) as place:
                write_records(plan, folder)
                for index, (job, fold) in enumerate(zip(self._jobs, plan.folds, strict=True)):
                    task = FoldTask(place, plan.recipe, plan.windows, fold, index)
                    write_fold(task, job, _Given(answers[index], caveats=[NOT_SEEN]), {})
                write_results(plan, folder, None)
            return load_run(folder)

    def _job(self, data: WindowDataModule) -> Job:
        for job, fold in zip(self._jobs, self._plan.folds, strict=True):
            if fold is getattr(data, "fold", None):
                return job
        raise UserError("module() takes one of these datamodules, as in folds.module(folds[0]).")


@dataclass(eq=False)
class _Given(Fitted):
    """Answers for one fold's test set."""

    answers: np.ndarray

    def predict_aligned(self, windows: Source, rows: np.ndarray, reference_rows: np.ndarray) -> np.ndarray:
        return self.answers

    def state(self) -> Arrays:
        return {}


def _checked(given: Any, job: Job, n_windows: int, index: int) -> np.ndarray:
    """One fold's predictions as `Fitted.predict` gives them."""
    classes, whose = job.setup.classes, f"The predictions for fold {index}"
    if isinstance(given, pd.DataFrame) and not job.setup.regression:
        given = given.rename(columns=lambda name: str(name).removeprefix("p_"))
        if not set(classes) <= set(given):
            raise UserError(
                f"{whose} are a DataFrame, which needs a column for each of {', '.join(classes)}."
            )
        given = given[list(classes)]
    values = _as_array(given, n_windows, whose)
    if values.shape[:1] != (n_windows,):
        raise UserError(
            f"{whose} have the shape {values.shape}, and it has {n_windows} test windows. Predict each "
            "window of its predict_dataloader(), in that order."
        )
    if not job.setup.regression and values.ndim == 1:
        numbers = pd.Index(range(len(classes)) if values.dtype.kind in "iub" else classes).get_indexer(values)
        if (numbers < 0).any():
            raise UserError(
                f"{whose} hold {values[numbers.argmin()]}, which is none of the classes {', '.join(classes)} "
                "and no index of one. Give those, or a column of probabilities for each class."
            )
        return np.eye(len(classes))[numbers]
    values = values.reshape(n_windows, -1)
    if values.shape[1] != len(classes) or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        raise UserError(f"{whose} must be finite numbers, with a column for each of {', '.join(classes)}.")
    if job.windows.targets is None:
        if (values < 0).any() or not np.allclose(values.sum(1), 1, atol=0.02):  # half precision rounds
            raise UserError(f"{whose} are no probabilities, which sum to 1. Apply a softmax to logits.")
        return np.asarray(values / values.sum(1, keepdims=True, dtype=float))
    ratings = job.windows.targets[job.fold.development]
    if abs(ratings.mean()) > ratings.std() and abs(values.mean()) < abs(values.mean() - ratings.mean()):
        log.warning(
            "%s have a mean of %.3g, and its training ratings of %.3g. If they are standardised, as the "
            "batches' are, undo that with the datamodule's rating_scale.",
            *(whose, values.mean(), ratings.mean()),
        )
    return values.astype(float)


def _as_array(given: Any, n_windows: int, whose: str) -> np.ndarray:
    if isinstance(given, torch.Tensor):
        return np.asarray((given.cpu().double() if given.is_floating_point() else given.cpu()).detach())
    if not isinstance(given, list | tuple) or not given:
        return np.asarray(given)
    parts = [_as_array(part, -1, whose) for part in given]
    are_batches = parts[0].ndim == 2 or (parts[0].ndim == 1 and len(parts) != n_windows)
    try:
        if any(isinstance(part, Mapping) for part in given):
            raise ValueError
        return np.concatenate(parts) if are_batches else np.stack(parts)
    except ValueError:
        raise UserError(f"{whose} do not make one array. Give the probabilities or ratings alone.") from None

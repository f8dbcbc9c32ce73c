"""A fold as a task: plain data in, files out.

Warns
-----
no_model_figures
    The data for the figures of what a model uses could not be computed. The scores are not affected.
"""

import logging
import socket
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock

from creativenet.caveats import Caveat
from creativenet.config.overrides import setting
from creativenet.errors import UserError
from creativenet.evaluation.run import read_predictions, read_run_table
from creativenet.evaluation.tables import write_table
from creativenet.evaluation.task import task_of
from creativenet.exhibit import Exhibit
from creativenet.experiment.crossvalidation import fold_predictions, validation_score
from creativenet.experiment.loggers import fold_loggers, fold_scores
from creativenet.experiment.plan import FitTask, Recipe, job_of
from creativenet.experiment.protocols import calibration_curve, grouping_scores
from creativenet.experiment.run_folder import RunFolder
from creativenet.experiment.search_space import Trial, best_trial
from creativenet.files import read_json, sweep_up, write_json
from creativenet.models.contract import Epoch, Fitted, Job
from creativenet.models.networks.training.records import describe_hardware, read_steps, unusable_gpu
from creativenet.models.weights import WEIGHTS, load_weights, save_weights, seen_in
from creativenet.outputs import LOCK
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

log = logging.getLogger(__name__)

LATE_FILES_S = 90.0  # NFS remembers for up to a minute that a file was not there
DONE = "fold.json"  # written last: a fold that has it is finished
CURVES = "curves.csv"  # grows while the fold trains, which is how any engine's progress is seen
CHECKPOINT = "last.ckpt"
HARDWARE = "hardware.json"  # written first, by the process that fits the fold


def fold_folder(run: Path, index: int) -> Path:
    return run / "folds" / f"{index:03d}"


@dataclass(frozen=True, eq=False)
class FoldTask(FitTask):
    """What a worker is given."""

    run: RunFolder
    recipe: Recipe
    windows: Windows
    fold: Fold
    index: int
    trials: list[Trial] = field(default_factory=list)  # the fold's finished search
    validate: bool = False  # whether a model that needs no validation score gets one, by one more fit

    @property
    def folder(self) -> Path:
        return fold_folder(self.run.path, self.index)

    @property
    def title(self) -> str:
        subjects = list(self.windows.by_subject(self.fold.test))
        return f"Fold {self.index}" + f" ({subjects[0]})" * (len(subjects) == 1)

    @contextmanager
    def holding(self, lock: Path) -> Iterator[None]:
        """A task that runs twice, as when a job outlives its command, waits here for its twin."""
        self.run.verify()
        for recording in self.windows.study.recordings:
            if not recording.path.is_file():
                raise UserError(
                    f"{socket.gethostname()} cannot see the cleaned recording {recording.path}. If the cache "
                    "was not cleared, set CREATIVENET_CACHE to a folder that every node has under that path."
                )
        lock.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(lock):
            yield
        lock.unlink(missing_ok=True)  # whoever comes later finds the work done

    def is_finished(self) -> bool:
        """A power cut or a stopped copy can leave any file empty or cut short, so they are all read."""
        folder = self.folder
        try:
            for path in (folder / DONE, *folder.glob(HARDWARE)):
                read_json(path)
            for path in folder.glob(CURVES):
                read_run_table(path)
            load_weights(folder / WEIGHTS, arrays=False)
            return len(read_predictions(folder / "predictions.csv")) == len(self.fold.test)
        except (FileNotFoundError, ValueError, UserError):
            return False

    def await_files(self) -> None:
        """Wait until the files that a worker has written for this fold can be read on this machine."""
        folder, deadline = self.folder, time.monotonic() + LATE_FILES_S
        while not self.is_finished():
            if time.monotonic() > deadline:
                raise UserError(
                    f"A worker finished {folder}, but its files have not appeared here after "
                    f"{LATE_FILES_S:g} s. output_dir must be on storage that every node shares. If it is, "
                    "give the command again."
                )
            for directory in (folder.parents[1], folder.parent, folder):  # listing one makes NFS look again
                with suppress(OSError):
                    list(directory.iterdir())
            time.sleep(0.2)


def read_curves(folder: Path) -> list[Epoch]:
    try:
        return list(pd.read_csv(folder / CURVES).to_dict("records"))
    except (OSError, ValueError):
        return []


def run_fold(task: FoldTask) -> int:
    folder = task.folder
    with task.holding(folder / LOCK), task.recipe.threads():
        if not task.is_finished():
            (folder / DONE).unlink(missing_ok=True)
            sweep_up(folder)
            sweep_up(folder / "search")
            try:
                with fold_loggers(task.recipe.config, task.run, task.index) as loggers:
                    _fit_and_score(task, loggers)
            except UserError as error:
                raise UserError(f"{task.title}: {error}") from error
        (folder / CHECKPOINT).unlink(missing_ok=True)
    return task.index


def _fit_and_score(task: FoldTask, loggers: tuple[Any, ...]) -> None:
    best = best_trial(task.trials)
    fold, folder, recipe = task.fold, task.folder, task.recipe.tuned(best.values if best else {})
    model, job = recipe.model, job_of(recipe, task.windows, fold)
    idle = unusable_gpu(model, job.trainer)
    write_json(folder / HARDWARE, {**describe_hardware(model, job.trainer), "warnings": idle})
    base = model.fit(
        replace(job, checkpoint=folder / CHECKPOINT, on_epoch=_curve_writer(folder), loggers=loggers)
    )
    fitted = model.adapt(base, job) if fold.adapt else base
    score = best.score if best else fitted.validation_score
    if score is None and task.validate and len(fold.validation):
        score = validation_score(model, job)
    searched = {key: setting(recipe.config, key) for trial in task.trials for key in trial.values}
    fitted.chosen, fitted.validation_score = {**searched, **fitted.chosen}, score
    fitted.caveats = [*fitted.caveats, *idle]
    fitted.methods = fitted.methods or model.methods(job.trainer, job.setup.regression)
    more = {
        "calibration": list(calibration_curve(recipe, job, fold.test, base, fitted)),
        "groupings": grouping_scores(recipe, job, fold.test, fitted),
        "probability_calibration": recipe.calibration(job, fitted, fold.test),
    }
    write_fold(task, job, fitted, more, loggers)


def write_fold(
    task: FoldTask, job: Job, fitted: Fitted, more: Mapping[str, Any], loggers: tuple[Any, ...] = ()
) -> None:
    """Score the test set, and write the fold's files. `more` joins its fold.json."""
    folder, calibration = task.folder, more.get("probability_calibration")
    predictions = fold_predictions(fitted, task.windows, task.fold, task.index, calibration)
    exhibits, no_figures = _figure_data(fitted, job)
    summary = {
        "fold": task.index,
        "subjects": job.tested,
        task_of(job.windows).validation_key: fitted.validation_score,
        "chosen": fitted.chosen,
        "methods": fitted.methods,
        "trials": task.trials,
        "overrides": best.values if (best := best_trial(task.trials)) else {},
        "warnings": [*fitted.caveats, *no_figures],
        "exhibits": exhibits,
        **more,
    }
    task.run.verify()
    write_table(predictions, folder / "predictions.csv")
    save_weights(folder / WEIGHTS, fitted.state(), about_weights(task.recipe.model.name, fitted, job))
    if fitted.curves:
        try:
            write_table(pd.DataFrame(fitted.curves), folder / CURVES)
        except PermissionError:
            log.warning("%s is open in another program, so it lacks the last epochs.", folder / CURVES)
    else:
        (folder / CURVES).unlink(missing_ok=True)
    for logger in loggers:
        logger.log_metrics(
            fold_scores(predictions), max((int(row["step"]) for row in read_steps(folder)), default=0)
        )
    write_json(folder / DONE, summary)


def _figure_data(fitted: Fitted, job: Job) -> tuple[list[Exhibit], list[Caveat]]:
    """A figure must never cost a fold, whatever stops it: a gradient that a device lacks, or its memory."""
    try:
        return fitted.exhibits(job), []
    except Exception as error:
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0][:200]}"
        message = f"The figures of what the model uses could not be computed ({cause}). No score is affected."
        return [], [Caveat("no_model_figures", message)]


def _curve_writer(folder: Path) -> Callable[[Epoch], None]:
    curves = read_curves(folder)

    def on_epoch(epoch: Epoch) -> None:
        curves[:] = [*(earlier for earlier in curves if earlier["epoch"] < epoch["epoch"]), epoch]
        with suppress(PermissionError):  # Excel has it open. The next epoch writes every row again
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

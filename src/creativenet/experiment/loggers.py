"""Where a run's curves and scores go, beside the CSV and JSON files that every run writes.

A `Logger` of ours lives in the command's process. One of Lightning's, such as TensorBoard's, is made for each
fold, in the process that fits it.
"""

import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pandas as pd

from creativenet.config.overrides import flatten
from creativenet.config.stored import shareable
from creativenet.errors import UserError
from creativenet.evaluation.metrics import mean_of
from creativenet.evaluation.ratings import score
from creativenet.evaluation.run import Run, is_regression
from creativenet.experiment.plan import Config
from creativenet.experiment.run_folder import RunFolder
from creativenet.models.contract import Epoch
from creativenet.settings import Settings, instantiate, locate


class Log:
    """Hears of a run's events, in the process of the command. Workers know nothing of it."""

    needs_validation = False  # whether a model without epochs gets a validation score, by one more fit

    def fold_advanced(self, index: int, curves: Sequence[Epoch]) -> None:
        """`curves` are all the epochs so far. Another thread calls this, perhaps after `fold_finished`."""

    def trial_finished(self, row: Mapping[str, Any]) -> None:
        """`row` is the trial's in trials.csv."""

    def fold_finished(self, index: int) -> None:
        """Also called for the folds that an earlier command finished."""

    def run_finished(self, run: Run) -> None:
        pass


@dataclass(frozen=True)
class Logger(Settings):
    """The default sends nothing anywhere."""

    name: str = "csv"

    def suited(self, config: Config) -> Config:
        """`config` as this logger needs the run to have it."""
        return config

    @contextmanager
    def open(self, folder: RunFolder, config: Config) -> Iterator[Log]:
        yield Log()


def run_logger(config: Mapping[str, Any]) -> Logger:
    """What the command's own process reports to. A Lightning logger leaves it nothing to do."""
    if not _is_lightning(config):
        logger = instantiate(config, "logger")
        if not hasattr(logger, "open"):
            raise UserError(
                f"logger: {config['_target_']} is not a subclass of lightning.pytorch.loggers.Logger."
            )
        return logger
    target, arguments = _arguments(config)
    try:
        inspect.signature(target).bind_partial(**arguments)
    except TypeError as error:
        raise UserError(f"logger: {target.__name__} does not take these settings ({error}).") from None
    return Logger()


@contextmanager
def fold_loggers(config: Config, run: RunFolder, index: int) -> Iterator[tuple[Any, ...]]:
    """The Lightning logger that `config["logger"]` names, if it names one, with the config logged.

    It writes below the run's folder unless it has a `save_dir`, and its version is the fold.
    """
    if not _is_lightning(config["logger"]):
        yield ()
        return
    from creativenet.models.networks.training.components import accepted, call  # imports PyTorch

    target, arguments = _arguments(config["logger"])
    # Where other runs log to the same place, the fold's number alone would not tell them apart.
    shared = "save_dir" in arguments or "id" in inspect.signature(target).parameters
    prefix = arguments.pop("version", None) or (shared and f"{run.path.name}-{run.id[:6]}")
    version = f"{prefix}-fold-{index:03d}" if prefix else f"fold-{index:03d}"
    offered = {"save_dir": str(run.path), "version": version, "run_name": version, "default_hp_metric": False}
    logger = call(target, "logger", **accepted(target, offered) | arguments)
    logger.log_hyperparams({**flatten(shareable(config)), "fold": index})
    status = "failed"
    try:
        yield (logger,)
        status = "success"
    finally:
        logger.save()
        logger.finalize(status)


def fold_scores(predictions: pd.DataFrame) -> dict[str, float]:
    """What a logger is told of a fold's test set, once its training is over."""
    if is_regression(predictions):
        people = [
            score(*rows[["label", "predicted"]].to_numpy(float).T)
            for _, rows in predictions.groupby("subject")
        ]
        means = {f"test/{name}": mean_of([one[name] for one in people]) for name in people[0]}
        return {name: value for name, value in means.items() if math.isfinite(value)}
    right = predictions["predicted"] == predictions["label"]
    balanced = right.groupby(predictions["label"]).mean().mean()
    return {"test/accuracy": float(right.mean()), "test/balanced_accuracy": float(balanced)}


def _arguments(config: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    from creativenet.models.networks.training.components import accepted, resolve

    target, arguments = resolve(dict(config), "logger")
    if not accepted(target, {"name": None}):  # every choice of the group has a name
        arguments.pop("name", None)
    return target, arguments


def _is_lightning(config: Mapping[str, Any]) -> bool:
    target = locate(str(config.get("_target_", "")), "logger._target_")
    if not inspect.isclass(target) or issubclass(target, Logger):
        return False
    from lightning.pytorch import loggers  # Lightning takes seconds to import

    return issubclass(target, loggers.Logger)

"""From the `trainer` settings to Lightning's Trainer."""

import contextlib
import inspect
import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from creativenet.errors import UserError, nearest
from creativenet.models.networks.training.components import built, call
from creativenet.models.training import TrainerSettings

LOG_EVERY_N_STEPS = 10
_ONE_DEVICE = "Each fit uses one device, and folds run side by side: see the engine group."
_NO_TEST = "The Trainer never sees test windows, so that no callback can."
_RESERVED = {
    "logger": "Use the logger group, as in logger=tensorboard.",
    "default_root_dir": "It is the fold's folder, below output_dir.",
    "barebones": "Early stopping needs the logging that it turns off.",
    "num_nodes": _ONE_DEVICE,
    "strategy": _ONE_DEVICE,
    "limit_test_batches": _NO_TEST,
    "limit_predict_batches": _NO_TEST,
}


def trainer_arguments(settings: TrainerSettings) -> dict[str, Any]:
    """The arguments that the user chooses, with new objects for any `_target_` among them."""
    known = inspect.signature(Trainer.__init__).parameters
    for name, value in settings.options.items():
        if name not in known or name == "self":
            raise UserError(
                f"trainer.options.{name} is no argument of Lightning's Trainer. {nearest(name, list(known))}"
            )
        if name in {own.name for own in fields(settings)}:
            raise UserError(f"trainer.options.{name} has a key of its own. Set trainer.{name} instead.")
        if name in _RESERVED and value != known[name].default:
            raise UserError(f"Lightning's {name}={value} cannot be set. {_RESERVED[name]}")
    profiler = settings.profiler
    if isinstance(profiler, str) and "." in profiler:
        profiler = {"_target_": profiler}
    return {
        "max_epochs": settings.max_epochs,
        "max_steps": settings.step_limit or -1,
        "fast_dev_run": settings.fast_dev_run,
        "limit_train_batches": settings.limit_train_batches,
        "accumulate_grad_batches": settings.accumulate_grad_batches,
        "gradient_clip_val": settings.gradient_clip_val,
        "deterministic": settings.deterministic,
        "profiler": built(profiler, "trainer.profiler"),
        **{
            name: built(value, f"trainer.options.{name}")
            for name, value in settings.options.items()
            if name not in _RESERVED
        },
    }


def make_trainer(
    settings: TrainerSettings,
    device: torch.device,
    precision: Any,
    root: Path,
    callbacks: Sequence[Callback] = (),
    loggers: Sequence[Logger] = (),
    validates: bool = True,
) -> Trainer:
    """A Trainer for one fit on one device.

    Parameters
    ----------
    root : Path
        Where Lightning writes. Under Slurm it also resumes from any `hpc_ckpt` there, so it is never the
        working folder.
    """

    def has(kind: type) -> bool:
        return any(isinstance(callback, kind) for callback in callbacks)

    arguments = {
        "enable_progress_bar": has(ProgressBar),
        "enable_model_summary": has(ModelSummary),
        "enable_checkpointing": has(Checkpoint),
        "enable_autolog_hparams": False,
        "num_sanity_val_steps": 0,
        "log_every_n_steps": LOG_EVERY_N_STEPS,
        **trainer_arguments(settings),
        **({} if validates else {"limit_val_batches": 0}),
    }
    plugins: Any = arguments.pop("plugins", None) or []
    trainer: Any = call(
        _Trainer,
        "trainer",
        accelerator=device.type,
        devices=1 if device.index is None else [device.index],
        precision=precision,
        default_root_dir=root,
        callbacks=list(callbacks),
        logger=list(loggers) or False,
        # Without this, Lightning would take a Slurm job's tasks for the ranks of one fit.
        plugins=[LightningEnvironment(), *(plugins if isinstance(plugins, list) else [plugins])],
        **arguments,
    )
    if not validates:
        trainer.limit_val_batches = 0  # which fast_dev_run has overruled
    if settings.profiler:  # or its report would go to a log that workers do not show
        trainer.profiler.dirpath = trainer.profiler.dirpath or root
        trainer.profiler.filename = trainer.profiler.filename or "profile"
    return trainer


class _Trainer(Trainer):
    """Leaves Ctrl-C to the caller. Lightning would end the process, with no word on how to continue."""

    def fit(self, *args: object, **kwargs: object) -> None:
        on_main = threading.current_thread() is threading.main_thread()
        handler = signal.getsignal(signal.SIGINT)
        try:
            super().fit(*args, **kwargs)  # type: ignore[arg-type]
        except (
            MisconfigurationException
        ) as error:  # as when a module that optimises manually is to be clipped
            raise UserError(
                f"Lightning cannot train this module with these trainer settings: {error}"
            ) from None
        except SystemExit:
            if not self.interrupted or self.received_sigterm:
                raise
            if on_main:
                signal.signal(signal.SIGINT, handler)
            raise KeyboardInterrupt from None


_Trainer.__name__ = "Trainer"  # as messages name it


@contextlib.contextmanager
def contained() -> Iterator[None]:
    """Keep Lightning's banners and tips from repeating for every fold, and undo its global switches."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    for name in ("lightning.pytorch.callbacks.model_summary", "lightning.pytorch.callbacks.early_stopping"):
        logging.getLogger(name).setLevel(logging.INFO)  # they speak only when asked to
    deterministic = torch.are_deterministic_algorithms_enabled()
    warn_only = torch.is_deterministic_algorithms_warn_only_enabled()
    benchmark = torch.backends.cudnn.benchmark
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        warnings.filterwarnings("ignore", "This DataLoader will create")
        try:
            yield
        finally:
            if torch.are_deterministic_algorithms_enabled() != deterministic:
                torch.use_deterministic_algorithms(deterministic, warn_only=warn_only)
            torch.backends.cudnn.benchmark = benchmark

"""One network's training, from the `trainer` settings to a fit of Lightning's Trainer.

Warns
-----
fast_dev_run
    Training stopped after its first batches, so the scores mean nothing. Remove `trainer.fast_dev_run`.
"""

import contextlib
import copy
import inspect
import logging
import signal
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelSummary, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from creativenet.caveats import Caveat
from creativenet.datamodules.module import Sampler, WindowDataModule
from creativenet.errors import UserError, nearest
from creativenet.evaluation.task import task_of
from creativenet.files import fingerprint, whole_file
from creativenet.models.contract import Job, Model
from creativenet.models.networks.fitted import FittedNetwork
from creativenet.models.networks.training.callbacks import (
    Resuming,
    Rewinding,
    StepLog,
    callbacks_of_fit,
    own_callbacks,
    refuse_validation_monitors,
)
from creativenet.models.networks.training.components import (
    built,
    call,
    drops_smoothing,
    extras_of,
    make_optimizer,
    make_scheduler,
    resolve,
    with_counts,
)
from creativenet.models.networks.training.devices import (
    choose_device,
    choose_precision,
    keeping_generators,
    reusing_memory,
)
from creativenet.models.networks.training.lightning_module import (
    Learner,
    Scoring,
    network_of,
    unused,
    without_added_layers,
)
from creativenet.models.networks.training.records import KEPT_CHECKPOINT
from creativenet.models.training import LearningSettings, TrainerSettings
from creativenet.splits.fold import Fold

log = logging.getLogger(__name__)

ADAPT_RATE = 0.3  # of the learning rate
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
FAST_DEV_RUN = Caveat(
    "fast_dev_run",
    "trainer.fast_dev_run stopped training after its first batches. The run shows that the code works, and "
    "its scores mean nothing. Remove that key to train.",
)


def data_of(job: Job, sampler: Sampler | None = None) -> WindowDataModule:
    setup = job.setup
    return WindowDataModule(
        job.windows, job.fold, setup.inputs, job.trainer, job.seed, setup.align_method, sampler
    )


def module_of(
    fitted: FittedNetwork, job: Job, data: WindowDataModule, loss: Callable[..., Any] | None = None
) -> LightningModule:
    """The LightningModule that trains `fitted` on `data`, which from now on serves its representation.

    Unless `fitted` has been trained before, its scales are set from the training set.
    """
    fitted.place(data.device)  # a ResNet's memory format decides how it rounds
    data.representation, data.is_scaled = fitted.representation, False
    if fitted.data_state:
        data.load_state_dict(fitted.data_state)
    elif fit_scales := getattr(fitted.module, "fit_scales", None):  # a network may have scales of its own
        fit_scales(torch.cat([data.inputs(rows) for rows in data.scale_batches]))
    module: Any = fitted.module.train()
    for name in fitted.in_eval_mode:
        module.get_submodule(name).training = False
    if fitted.trains_itself:
        return module
    settings = {own.name: getattr(job.trainer, own.name) for own in fields(LearningSettings)}
    settings["label_smoothing"] *= not job.setup.regression
    return Learner(module, loss or with_counts(job.trainer.loss, data.n_values), seed=job.seed, **settings)


def train(
    fitted: FittedNetwork, job: Job, sampler: Sampler | None = None, loss: Callable[..., Any] | None = None
) -> TrainerSettings:
    """Train `fitted` in place on `job.fold.train`, and select on its validation set if it has one.

    With `trainer.validate=false`, it trains on the validation set too. Returns the settings `as_trained`.

    Parameters
    ----------
    sampler : callable, optional
        Gives an epoch's batches of rows from a random generator. By default they are class-balanced.
    loss : callable, optional
        In place of `trainer.loss`.
    """
    settings, data = job.trainer, data_of(job, sampler)
    data.device = device = choose_device(settings)
    module = module_of(fitted, job, data, loss)
    scoring = Scoring(settings.patience, settings.restore_best, job.on_epoch)
    own = without_added_layers(module, data.inputs(data.train_rows[:2])) if fitted.trains_itself else None
    try:
        with own or contextlib.nullcontext():
            _fit(module, data, job, scoring, choose_precision(settings, device, fitted.convolves_images))
    finally:
        data.teardown()
    fitted.place(device)  # Lightning leaves it on the CPU
    fitted.module.zero_grad()
    fitted.curves = scoring.curves
    fitted.rating_scale = module.rating_scale if type(module) is Learner else data.rating_scale
    fitted.data_state = data.state_dict() | {"rating_scale": fitted.rating_scale}
    if scoring.best_epoch:
        last = next(epoch for epoch in reversed(scoring.curves) if "validation_loss" in epoch)
        kept = scoring.best_epoch if scoring.best else last
        fitted.validation_score = kept[task_of(job.windows).validation_key]
    caveats = [FAST_DEV_RUN] * bool(settings.fast_dev_run) + (unused(module, settings) if own else [])
    fitted.caveats = list(dict.fromkeys([*fitted.caveats, *caveats]))
    return settings.as_trained(len(scoring.curves), data.epoch_size, bool(scoring.best_epoch))


def fine_tune(fitted: FittedNetwork, job: Job) -> FittedNetwork:
    """A copy, trained briefly on the calibration rows. They are too few to spare any for validation."""
    rate = job.trainer.learning_rate * (1 if fitted.trains_itself else ADAPT_RATE)
    settings = replace(job.trainer, max_epochs=job.trainer.adapt_epochs, learning_rate=rate)
    fold = Fold(job.fold.calibration, reference=job.fold.reference)
    tuned = replace(fitted, module=copy.deepcopy(fitted.module))
    train(tuned, replace(job, fold=fold, trainer=settings, checkpoint=None, on_epoch=None))
    return replace(tuned, curves=fitted.curves, rating_scale=fitted.rating_scale)


def check_training(model: Model, job: Job) -> None:
    """Build once all that the `trainer` settings name, so that a mistake shows before any fold starts."""
    settings = job.trainer
    with contained(), tempfile.TemporaryDirectory() as root:
        callbacks = own_callbacks(settings)
        if not settings.validate:
            refuse_validation_monitors(callbacks)
        make_trainer(settings, torch.device("cpu"), "32-true", Path(root), list(callbacks.values()))
        if settings.loss:
            resolve(settings.loss, "trainer.loss")
        optimizer = make_optimizer(settings, torch.nn.Linear(1, 1, bias=False))
        if settings.schedule != "constant":
            make_scheduler(settings, optimizer, steps=100, epochs=10, validates=True)
    if drops_smoothing(settings):
        log.warning("trainer.loss has no argument label_smoothing, so trainer.label_smoothing is not used.")
    changes_step = settings.loss or settings.gradient_clip_val or settings.batch_columns or settings.options
    if model.is_network and (changes_step or settings.precision != "auto" or settings.optimizer != "adamw"):
        with keeping_generators():
            _try_step(model.started(job), job)  # type: ignore[attr-defined]


def _try_step(fitted: FittedNetwork, job: Job) -> None:
    """Take one small step on the CPU, in the precision that the run will have, and throw the result away."""
    settings, cpu = job.trainer, torch.device("cpu")
    on_gpu = settings.accelerator in ("gpu", "cuda") or (
        settings.accelerator == "auto" and torch.cuda.device_count()
    )
    halves = settings.precision == "auto" and fitted.convolves_images and on_gpu
    precision = "bf16-mixed" if halves else choose_precision(settings, cpu, fitted.convolves_images)
    small = replace(settings, batch_size=4, cache_inputs_mb=0, loader_workers=0, profiler=None)
    data = data_of(job := replace(job, trainer=small))
    module = module_of(fitted, job, data)
    unread = (
        type(module) is Learner and "columns" not in extras_of(module.criterion) and not settings.callbacks
    )
    if settings.batch_columns and unread:
        log.warning("Nothing reads trainer.batch_columns. Give trainer.loss a parameter called columns.")
    with contained(), tempfile.TemporaryDirectory() as root, contextlib.suppress(_Stepped):
        callbacks, loggers = [_OneStep()], [StepLog(Path(root))]
        make_trainer(small, cpu, precision, Path(root), callbacks, loggers).fit(module, datamodule=data)


class _Stepped(Exception):
    """Ends a trial. A shorter fit would give a scheduler another length."""


class _OneStep(Callback):
    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step:
            raise _Stepped


def _fit(module: LightningModule, data: WindowDataModule, job: Job, scoring: Scoring, precision: str) -> None:
    """Leaves the network with its best weights. The Trainer is given `data` alone, so no test window."""
    settings, validates = job.trainer, bool(len(data.validation_rows))
    folder = job.checkpoint.parent if job.checkpoint else None
    shapes = {name: np.shape(tensor) for name, tensor in network_of(module).state_dict().items()}
    identity = fingerprint(shapes, data.train_rows, job.seed, settings.max_epochs, settings.learning_rate)
    resuming = Resuming(job.checkpoint, identity, settings.checkpoint_every_s)
    with contained(), reusing_memory(), contextlib.ExitStack() as stack:
        root = folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="creativenet-")))
        root.mkdir(parents=True, exist_ok=True)
        callbacks = [resuming, scoring, Rewinding(root), *callbacks_of_fit(settings, folder, validates)]
        is_read = folder or settings.callbacks or type(module) is not Learner
        loggers = [*(job.loggers if folder else ()), StepLog(root)] if is_read else []
        trainer = make_trainer(settings, data.device, precision, root, callbacks, loggers, validates)
        trainer.fit(module, datamodule=data, ckpt_path=resuming.usable(), weights_only=True)
        if folder and settings.keep_checkpoint:
            with whole_file(folder / KEPT_CHECKPOINT) as partial:
                trainer.save_checkpoint(partial, weights_only=False)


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
        except MisconfigurationException as error:  # as when manual optimisation is to be clipped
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

"""One network's training, through Lightning.

Warns
-----
fast_dev_run
    Training stopped after its first batches, so the scores mean nothing. Remove `trainer.fast_dev_run`.
"""

import contextlib
import copy
import logging
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Callback

from creativenet.caveats import Caveat
from creativenet.datamodules.augmentation import augmentation
from creativenet.datamodules.module import (
    WindowBatches,
    WindowDataModule,
    balanced_draws,
    in_batches,
    spread_out,
)
from creativenet.files import fingerprint, whole_file
from creativenet.models.contract import Job
from creativenet.models.networks.fitted import FittedNetwork
from creativenet.models.networks.training.arguments import contained, make_trainer
from creativenet.models.networks.training.callbacks import (
    Resuming,
    Rewinding,
    StepLog,
    callbacks_of_fit,
    own_callbacks,
    refuse_validation_monitors,
)
from creativenet.models.networks.training.components import (
    drops_smoothing,
    make_loss,
    make_optimizer,
    make_scheduler,
)
from creativenet.models.networks.training.devices import (
    choose_device,
    choose_precision,
    reusing_memory,
    room_for_signals,
)
from creativenet.models.networks.training.lightning_module import Learner, RatingLearner, Scoring
from creativenet.models.networks.training.records import KEPT_CHECKPOINT
from creativenet.models.selection import selection_score, validation_key
from creativenet.models.training import TrainerSettings
from creativenet.splits.fold import Fold, no_rows

log = logging.getLogger(__name__)

Draw = Callable[[np.random.Generator], list[np.ndarray]]  # an epoch's batches of rows
FEWEST_STEPS = 8  # an epoch over a few windows repeats them, or validation would judge an untrained network
ADAPT_RATE = 0.3  # of the learning rate
FAST_DEV_RUN = Caveat(
    "fast_dev_run",
    "trainer.fast_dev_run stopped training after its first batches. The run shows that the code works, and "
    "its scores mean nothing. Remove that key to train.",
)


def train(
    fitted: FittedNetwork,
    job: Job,
    draw: Draw | None = None,
    kind: type[Learner] = Learner,
    fit_scales: bool = True,
) -> None:
    """Train `fitted` in place on `job.fold.train`, stopping on its validation set if it has one.

    With `trainer.validate=false`, it trains on the validation set too.

    Parameters
    ----------
    draw : callable, optional
        Gives an epoch's batches of rows from a random generator. By default they are class-balanced.
    kind : type
        The LightningModule.
    fit_scales : bool
        Whether to set the representation's scales from the training set first.
    """
    settings, device = job.trainer, choose_device(job.trainer)
    if not settings.validate:
        job = replace(job, fold=replace(job.fold, train=job.fold.development, validation=no_rows()))
    fitted.place(device)
    references = fitted.references(job)
    if fit_scales:
        fitted.fit_scales(job, references)
    validation = spread_out(job.fold.validation, job.windows.labels, settings.max_validation_windows)
    draw = draw or _class_draw(job)
    data = WindowDataModule(
        WindowBatches(
            job.windows,
            fitted.spatial,
            {name: arrays["whitening"] for name, arrays in references.items()},
            fitted.standardised(job.windows.targets) if job.setup.regression else None,
        ),
        fitted.representation,
        lambda epoch: draw(np.random.default_rng([job.seed, epoch])),
        lambda epoch: augmentation(
            settings.augment,
            settings.augment_probability,
            fitted.spatial.geometry,
            [job.seed, epoch],
            settings.noise_on_device,
        ),
        in_batches(validation, settings.batch_size),
        settings.loader_workers,
    )
    # Holding pays only where a window is drawn more than once.
    rows = np.union1d(job.fold.train, validation)
    n_draws = sum(map(len, data.draw(0))) * settings.max_epochs
    if settings.cache_inputs_mb and not settings.augment and n_draws > len(rows):
        data.hold(rows, device, settings.cache_inputs_mb * 1e6, getattr(fitted.module, "precompute", None))
    data.hold_signals(rows, device, room_for_signals(settings, device), n_draws)
    given = fitted.module.train(), settings, job.seed, job.on_epoch or (lambda epoch: None)
    if job.setup.regression:
        learner: Learner = RatingLearner(
            *given, lambda said: selection_score(said, job.windows, validation[: len(said)])
        )
    else:
        learner = kind(*given)
    try:
        _fit(learner, data, job, device, choose_precision(settings, device, fitted.convolves_images))
    finally:
        data.release()
    fitted.place(device)  # Lightning leaves it on the CPU
    fitted.module.zero_grad()
    fitted.curves = learner.curves
    if learner.best_epoch:
        last = next(epoch for epoch in reversed(learner.curves) if "validation_loss" in epoch)
        kept = learner.best_epoch if learner.best else last
        fitted.validation_score = kept.get(validation_key(job.setup.regression), learner.rank(kept)[0])
    if settings.fast_dev_run and FAST_DEV_RUN not in fitted.caveats:
        fitted.caveats.append(FAST_DEV_RUN)


def fine_tune(fitted: FittedNetwork, job: Job) -> FittedNetwork:
    """A copy, trained briefly on the calibration rows. They are too few to spare any for validation."""
    settings = replace(
        job.trainer,
        max_epochs=job.trainer.adapt_epochs,
        learning_rate=job.trainer.learning_rate * ADAPT_RATE,
    )
    fold = Fold(job.fold.calibration, reference=job.fold.reference)
    tuned = replace(fitted, module=copy.deepcopy(fitted.module), caveats=list(fitted.caveats))
    train(tuned, replace(job, fold=fold, trainer=settings, checkpoint=None, on_epoch=None), fit_scales=False)
    return replace(tuned, curves=fitted.curves)


def check_training(settings: TrainerSettings) -> None:
    """Build once all that `settings` name, so that a mistake shows before any fold starts."""
    with contained(), tempfile.TemporaryDirectory() as root:
        callbacks = own_callbacks(settings)
        if not settings.validate:
            refuse_validation_monitors(callbacks)
        make_trainer(settings, torch.device("cpu"), "32-true", Path(root), list(callbacks.values()))
        optimizer = make_optimizer(settings, torch.nn.Linear(1, 1, bias=False), make_loss(settings))
        make_scheduler(settings, optimizer, steps=100, epochs=10, validates=True)
    if drops_smoothing(settings):
        log.warning("trainer.loss has no argument label_smoothing, so trainer.label_smoothing is not used.")


def _fit(learner: Learner, data: WindowDataModule, job: Job, device: torch.device, precision: str) -> None:
    """Leaves the network with its best weights. The Trainer is given `data` alone, so no test window."""
    settings, validates = job.trainer, bool(data.validation)
    folder = job.checkpoint.parent if job.checkpoint else None
    shapes = {name: tensor.shape for name, tensor in learner.network.state_dict().items()}
    identity = fingerprint(shapes, job.fold.train, job.seed, settings.max_epochs, settings.learning_rate)
    resuming = Resuming(job.checkpoint, identity, settings, job.seed)
    with contained(), reusing_memory(), contextlib.ExitStack() as stack:
        root = folder or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="creativenet-")))
        root.mkdir(parents=True, exist_ok=True)
        callbacks: list[Callback] = [resuming, Scoring(), Rewinding(root)]
        callbacks += callbacks_of_fit(settings, folder, validates)
        loggers = [*(job.loggers if folder else ()), StepLog(root)] if folder or settings.callbacks else []
        trainer = make_trainer(settings, device, precision, root, callbacks, loggers, validates)
        trainer.fit(learner, datamodule=data, ckpt_path=resuming.usable(), weights_only=True)
        if learner.best:
            learner.network.load_state_dict(learner.best)
        if folder and settings.keep_checkpoint:
            with whole_file(folder / KEPT_CHECKPOINT) as partial:
                trainer.save_checkpoint(partial, weights_only=False)


def _class_draw(job: Job) -> Draw:
    rows, labels, settings = job.fold.train, job.windows.labels, job.trainer
    most, size = settings.draws_per_epoch, settings.batch_size
    if most is not None and settings.grow_beyond_windows:
        count = size * round(most / size * max(1, len(rows) / settings.grow_beyond_windows) ** 0.5) or most
    elif most is not None:
        count = min(most, max(len(rows), FEWEST_STEPS * size))
    elif settings.balance_all_windows:
        _, counts = np.unique(labels[rows], return_counts=True)
        count = int(counts.max()) * len(counts)
    else:
        return lambda rng: in_batches(rng.permutation(rows), size)
    return lambda rng: in_batches(balanced_draws(rows, labels, count, rng), size)

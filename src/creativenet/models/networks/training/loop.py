"""One network's training, through Lightning."""

import contextlib
import copy
import logging
import pickle
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from creativenet.datamodules.augmentation import augmentation
from creativenet.datamodules.module import WindowBatches, WindowDataModule
from creativenet.datamodules.sampling import balanced_draws, in_batches, spread_out
from creativenet.files import whole_file
from creativenet.models.contract import Epoch, Job
from creativenet.models.networks.fitted import FittedNetwork
from creativenet.models.networks.training.devices import choose_device, choose_precision, reusing_memory
from creativenet.models.networks.training.lightning_module import Learner
from creativenet.splits.fold import Fold

Draw = Callable[[np.random.Generator], list[np.ndarray]]  # an epoch's batches of rows
FEWEST_STEPS = 8  # an epoch over a few windows repeats them, or validation would judge an untrained network
ADAPT_RATE = 0.3  # of the learning rate


def train(
    fitted: FittedNetwork,
    job: Job,
    draw: Draw | None = None,
    kind: type[Learner] = Learner,
    fit_scales: bool = True,
) -> None:
    """Train `fitted` in place on `job.fold.train`, stopping on its validation part if it has one."""
    settings, device = job.trainer, choose_device(job.trainer)
    fitted.place(device)
    references = fitted.references(job)
    if fit_scales:
        fitted.fit_scales(job, references)
    validation = spread_out(job.fold.validation, job.windows.labels, settings.max_validation_windows)
    data = WindowDataModule(
        WindowBatches(
            job.windows, fitted.spatial, {name: arrays["whitening"] for name, arrays in references.items()}
        ),
        fitted.representation,
        lambda epoch: (draw or _class_draw(job))(np.random.default_rng([job.seed, epoch])),
        lambda epoch: augmentation(
            settings.augment, settings.augment_probability, fitted.spatial.geometry, [job.seed, epoch]
        ),
        in_batches(validation, settings.batch_size),
        settings.loader_workers,
    )
    saved_at = time.monotonic()

    def on_epoch(epoch: Epoch) -> None:
        nonlocal saved_at
        last = trainer.should_stop or epoch["epoch"] == settings.max_epochs
        if job.checkpoint and not last and time.monotonic() - saved_at >= settings.checkpoint_every_s:
            with whole_file(job.checkpoint) as partial:
                trainer.save_checkpoint(partial, weights_only=False)
            saved_at = time.monotonic()
        if job.on_epoch:
            job.on_epoch(epoch)

    learner = kind(fitted.module.train(), settings, job.seed, on_epoch)
    with _quiet(), reusing_memory():
        trainer = _Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            precision=choose_precision(settings, device, fitted.convolves_images),
            max_epochs=settings.max_epochs,
            limit_val_batches=None if len(validation) else 0,
            barebones=True,
            # Without this, Lightning would take a Slurm job's tasks for the ranks of one fit.
            plugins=[LightningEnvironment()],
        )
        trainer.fit(learner, datamodule=data, ckpt_path=_usable(job.checkpoint), weights_only=True)
    if learner.best:
        fitted.module.load_state_dict(learner.best)
    fitted.place(device)  # Lightning leaves it on the CPU
    fitted.module.zero_grad()
    fitted.curves = learner.curves
    if best := learner.best_epoch:
        final = best if learner.best else learner.curves[-1]
        fitted.validation_score = final["validation_balanced_accuracy"]


def fine_tune(fitted: FittedNetwork, job: Job) -> FittedNetwork:
    """A copy, trained briefly on the calibration rows. They are too few to spare any for validation."""
    settings = replace(
        job.trainer, max_epochs=job.trainer.adapt_epochs, learning_rate=job.trainer.learning_rate * ADAPT_RATE
    )
    fold = Fold(job.fold.calibration, reference=job.fold.reference)
    tuned = replace(fitted, module=copy.deepcopy(fitted.module))
    train(tuned, replace(job, fold=fold, trainer=settings, checkpoint=None, on_epoch=None), fit_scales=False)
    return replace(tuned, curves=fitted.curves)


def _class_draw(job: Job) -> Draw:
    rows, most, size = job.fold.train, job.trainer.draws_per_epoch, job.trainer.batch_size
    if most is None:
        return lambda rng: in_batches(rng.permutation(rows), size)
    count = min(most, max(len(rows), FEWEST_STEPS * size))
    return lambda rng: in_batches(balanced_draws(rows, job.windows.labels, count, rng), size)


def _usable(checkpoint: Path | None) -> Path | None:
    """A damaged checkpoint costs only time: the fit starts again, and ends the same."""
    if checkpoint:
        with contextlib.suppress(OSError, RuntimeError, EOFError, pickle.UnpicklingError):
            torch.load(checkpoint, "cpu", weights_only=True)
            return checkpoint
    return None


class _Trainer(Trainer):
    """Leaves Ctrl-C to the caller. Lightning would end the process, with no word on how to continue."""

    def fit(self, *args: object, **kwargs: object) -> None:
        on_main = threading.current_thread() is threading.main_thread()
        handler = signal.getsignal(signal.SIGINT)
        try:
            super().fit(*args, **kwargs)  # type: ignore[arg-type]
        except SystemExit:
            if not self.interrupted or self.received_sigterm:
                raise
            if on_main:
                signal.signal(signal.SIGINT, handler)
            raise KeyboardInterrupt from None


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Lightning's banners and tips would repeat for every fold."""
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        yield

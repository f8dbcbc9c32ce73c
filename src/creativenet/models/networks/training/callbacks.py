"""The callbacks of every fit, the user's own, and the log that grows while it trains."""

import base64
import contextlib
import copy
import json
import pickle
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import Checkpoint, EarlyStopping, ModelCheckpoint, StochasticWeightAveraging
from lightning.pytorch.loggers import Logger

from creativenet.errors import UserError, nearest
from creativenet.files import whole_file, write_text
from creativenet.models.networks.training.components import call, resolve
from creativenet.models.networks.training.devices import generator_states, set_generator_states
from creativenet.models.networks.training.records import STEPS, read_steps
from creativenet.models.training import TrainerSettings

PICKLED = "_pickled_"  # in the config of a callback that was given as an object
_GIVEN: dict[str, tuple[Callback, list[Callback]]] = {}  # by that text: the object, and its `copies_`


class Resuming(Callback):
    """Keeps the checkpoint from which a stopped fit continues, and ends as an undisturbed one.

    It saves at the start of an epoch. Lightning's ModelCheckpoint saves at the end of one, before a scheduler
    has reacted to the validation loss.

    Parameters
    ----------
    path : Path or None
        The checkpoint. Without one, nothing is saved.
    identity : str
        What tells this fit from another that uses the same path, as the networks of a blend do.
    every_s : float
        The least time between two checkpoints.
    """

    def __init__(self, path: Path | None, identity: str, every_s: float) -> None:
        self.path, self.identity, self.every_s = path, identity, every_s
        self.generators: dict[str, Any] | None = None  # as the loaded checkpoint left them
        self.saved_at, self.saved_epoch = time.monotonic(), 0

    def usable(self) -> Path | None:
        """A damaged checkpoint costs only time: the fit starts again, and ends the same."""
        if self.path:
            with contextlib.suppress(OSError, RuntimeError, EOFError, pickle.UnpicklingError):
                if torch.load(self.path, "cpu", weights_only=True).get("fit", self.identity) == self.identity:
                    return self.path
        return None

    def on_save_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(fit=self.identity, generators=generator_states(trainer.strategy.root_device))

    def on_load_checkpoint(self, trainer: Trainer, pl_module: Any, checkpoint: dict[str, Any]) -> None:
        self.generators = checkpoint.get("generators")

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        # Make the first epoch after a checkpoint an ordinary one. Lightning would keep the batches that its
        # workers fetched before it knew the epoch, and with max_steps it would skip the epoch's first hooks.
        for loop in (trainer.fit_loop, trainer.fit_loop.epoch_loop, trainer.fit_loop.epoch_loop.val_loop):
            loop.on_iteration_done()
        self.saved_epoch = trainer.current_epoch

    def on_train_epoch_start(self, trainer: Trainer, pl_module: Any) -> None:
        if self.generators:
            set_generator_states(self.generators, trainer.strategy.root_device)
            self.generators = None
        due = time.monotonic() - self.saved_at >= self.every_s
        if self.path and due and trainer.current_epoch > self.saved_epoch:
            with whole_file(self.path) as partial:
                trainer.save_checkpoint(partial, weights_only=False)
            self.saved_at = time.monotonic()


class Monitors(Callback):
    """Refuses a callback that waits for a value which nothing logs. ModelCheckpoint would only warn."""

    def __init__(self, callbacks: dict[str, Callback]) -> None:
        self.wanted = {
            name: own.monitor
            for name, own in callbacks.items()
            if isinstance(own, ModelCheckpoint | EarlyStopping)
            and own.monitor
            and getattr(own, "strict", True)
        }

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        if "validation_loss" not in trainer.callback_metrics and trainer.limit_val_batches:
            return
        for name, monitor in self.wanted.items():
            if monitor not in trainer.callback_metrics:
                raise UserError(
                    f"callbacks.{name}.monitor={monitor} is not logged. "
                    f"{nearest(monitor, list(trainer.callback_metrics))}"
                )


class Unwatched(Callback):
    """Without validation, as in fine-tuning, a module's own monitors must not wait for a score."""

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        for own in (*trainer.early_stopping_callbacks, *trainer.lr_scheduler_configs):
            own.strict = False  # type: ignore[attr-defined]


def callback_config(callback: Any) -> dict[str, Any]:
    """A callback object as a config holds it, so that workers, a resumed run and an audit get it too.

    Unlike an estimator, a callback need not keep the arguments that it was made with. So it is pickled.
    """
    if not isinstance(callback, Callback):
        raise UserError(
            "callbacks= needs instances of lightning.pytorch.Callback, as in callbacks=[EarlyStopping(...)], "
            f"not {callback!r:.60}."
        )
    template = copy.copy(callback)
    vars(template).pop("copies_", None)
    try:  # by name where that works, since those bytes are the same in the process that resumes a run
        pickled = pickle.dumps(template)
    except (pickle.PicklingError, AttributeError):
        pickled = cloudpickle.dumps(template)
    except TypeError as error:
        raise UserError(
            f"callbacks=: each fit needs a copy of {type(callback).__name__}, and Python {error}."
        ) from None
    text = base64.b64encode(pickled).decode()
    _GIVEN[text] = template, vars(callback).setdefault("copies_", [])
    return {"_target_": f"{type(callback).__module__}.{type(callback).__name__}", PICKLED: text}


def _copied(config: Mapping[str, Any], key: str) -> Any:
    """In the process that was given the object, its functions keep the variables that they enclose."""
    if config[PICKLED] in _GIVEN:
        return copy.deepcopy(_GIVEN[config[PICKLED]][0])
    try:
        return pickle.loads(base64.b64decode(config[PICKLED]))
    except (pickle.UnpicklingError, ImportError, AttributeError, ValueError, EOFError) as error:
        raise UserError(
            f"{key}: cannot rebuild {config['_target_']} ({error}). Define its class in a module that is "
            "installed, or whose folder is on PYTHONPATH."
        ) from None


def _built(config: dict[str, Any], key: str) -> Any:
    target, arguments = resolve(config, key)
    if target is ModelCheckpoint and "filename" not in arguments:
        arguments.setdefault("enable_version_counter", False)  # a repeated epoch replaces its own file
    return call(target, key, **arguments)


def own_callbacks(settings: TrainerSettings) -> dict[str, Callback]:
    """New instances of the `callbacks` group, by name."""
    callbacks = {}
    for name, config in settings.callbacks.items():
        if config is None:
            continue
        callbacks[name] = callback = (_copied if PICKLED in config else _built)(config, f"callbacks.{name}")
        if not isinstance(callback, Callback):
            raise UserError(
                f"callbacks.{name}: {config['_target_']} is not a subclass of lightning.pytorch.Callback. "
                "Import it from lightning.pytorch, not from pytorch_lightning."
            )
        if isinstance(callback, StochasticWeightAveraging) and settings.restore_best and settings.validate:
            raise UserError(
                f"callbacks.{name} averages the weights, and the best epoch's would then replace the "
                "average. Set trainer.restore_best=false."
            )
    return callbacks


def refuse_validation_monitors(callbacks: dict[str, Callback]) -> None:
    for name, callback in callbacks.items():
        if _monitors_validation(callback):
            raise UserError(
                f"callbacks.{name} monitors a validation score, and trainer.validate=false computes none. "
                f"Set trainer.validate=true, or callbacks.{name}.monitor=train_loss."
            )


def callbacks_of_fit(settings: TrainerSettings, folder: Path | None, validates: bool) -> list[Callback]:
    """The user's callbacks, as far as they apply to one fit.

    Parameters
    ----------
    folder : Path or None
        The fold's folder. A search trial or an audit's refit has none, and keeps no checkpoints.
    validates : bool
        Whether the fit has a validation set. Adapting to a new person has none.
    """
    own = {
        name: callback
        for name, callback in own_callbacks(settings).items()
        if (folder or not isinstance(callback, Checkpoint))
        and (validates or not _monitors_validation(callback))
    }
    for name, callback in own.items():
        config = settings.callbacks[name] or {}
        if folder and config.get(PICKLED) in _GIVEN:
            _GIVEN[config[PICKLED]][1].append(callback)
        if folder and isinstance(callback, ModelCheckpoint):  # each fold has a folder to itself
            given = Path(config.get("dirpath") or callback.dirpath or "checkpoints").expanduser()
            shared = given / folder.parents[1].name / folder.name
            callback.dirpath = str(shared if given.is_absolute() else folder / given)
    early = [callback for callback in own.values() if not isinstance(callback, EarlyStopping)]
    late = [callback for callback in own.values() if isinstance(callback, EarlyStopping)]
    return [*early, *[Monitors(own)] * bool(own), *late, *[Unwatched()] * (not validates and not folder)]


def _monitors_validation(callback: Callback) -> bool:
    return str(getattr(callback, "monitor", "")).startswith(("val", "best_epoch"))


class StepLog(Logger):
    """Appends a line of JSON to `steps.jsonl` in `folder` for each set of values that Lightning logs."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return ""

    @property
    def save_dir(self) -> str:
        return str(self.folder)

    def log_hyperparams(self, *args: Any, **kwargs: Any) -> None:
        """The run's config.yaml has them."""

    def log_metrics(self, metrics: Mapping[str, Any], step: int | None = None) -> None:
        row = {"step": step, **{name: float(value) for name, value in metrics.items()}}
        if "epoch" in metrics:
            row["epoch"] = int(metrics["epoch"]) + 1  # as in curves.csv
        with (self.folder / STEPS).open("a", encoding="utf-8") as file:
            file.write(json.dumps(row) + "\n")


class Rewinding(Callback):
    """Drops the lines that a stopped fit wrote after its checkpoint."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.lines = folder, 0

    def state_dict(self) -> dict[str, Any]:
        return {"lines": len(read_steps(self.folder))}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.lines = state_dict["lines"]

    def on_train_start(self, trainer: Trainer, pl_module: Any) -> None:
        kept = read_steps(self.folder)[: self.lines]
        write_text(self.folder / STEPS, "".join(json.dumps(row) + "\n" for row in kept))

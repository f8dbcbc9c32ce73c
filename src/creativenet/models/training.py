"""The `trainer` settings."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Literal

from pydantic import Field

from creativenet.datamodules.augmentation import check_augmentations
from creativenet.errors import UserError, nearest
from creativenet.settings import Count, NonNegative, Positive, Settings, parse

Component = str | dict[str, Any]  # a short or dotted name, or a mapping with `_target_` and arguments
OPTIMIZERS = {"adamw": "AdamW", "sgd": "SGD"}
SCHEDULES = ("cosine", "constant")


@dataclass(frozen=True)
class TrainerSettings(Settings):
    """How a network learns. docs/training.md describes each key."""

    max_epochs: Count | Literal[-1] = 10
    draws_per_epoch: Annotated[int, Field(ge=2)] | None = 256  # None: every window
    batch_size: Annotated[int, Field(ge=2)] = 32
    optimizer: Component = "adamw"
    learning_rate: Positive = 1e-3
    weight_decay: NonNegative = 0.01
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    schedule: Component = "cosine"
    patience: Count | None = 4  # epochs without a better validation score; None: never stop early
    restore_best: bool = True
    max_validation_windows: Count | None = 128
    adapt_epochs: Count = 2
    augment: tuple[str, ...] = ()
    augment_probability: Annotated[float, Field(ge=0, le=1)] = 0.5
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    devices: int | str | tuple[int, ...] = 1
    precision: Literal["auto", "32", "32-true", "16-mixed", "bf16-mixed", 32] = "auto"
    loader_workers: Annotated[int, Field(ge=0)] = 0
    checkpoint_every_s: NonNegative = 30.0
    budget: str | None = None  # the choice that has scaled the numbers above; a record, not a setting
    validate: bool = True  # False: train on the validation set too, for the whole budget
    balance_all_windows: bool = False  # with draws_per_epoch=None, repeat the windows of rarer classes
    noise_on_device: bool = False  # False: the `noise` augmentation takes NumPy's random numbers
    loss: Component | None = None
    label_smoothing: Annotated[float, Field(ge=0, lt=1)] = 0.0
    keep_checkpoint: bool = False
    callbacks: dict[str, dict[str, Any] | None] = field(default_factory=dict)
    # With this many training windows or fewer, an epoch has draws_per_epoch samples. Beyond, it grows.
    grow_beyond_windows: Count | None = None
    cache_inputs_mb: NonNegative = 0.0
    # Lightning's own, under its names and with its meanings.
    fast_dev_run: bool | Annotated[int, Field(ge=0)] = False
    max_steps: Count | Literal[-1] | None = None
    limit_train_batches: Count | Annotated[float, Field(gt=0, le=1)] | None = None
    accumulate_grad_batches: Count = 1
    gradient_clip_val: NonNegative | None = None
    deterministic: bool | Literal["warn"] | None = None
    profiler: Component | None = None
    options: dict[str, Any] = field(default_factory=dict)  # any other argument of its Trainer

    def __post_init__(self) -> None:
        check_augmentations(self.augment)
        if self.devices not in (1, "1", "auto") and not (
            isinstance(self.devices, tuple) and len(self.devices) == 1
        ):
            raise UserError(
                f"trainer.devices={self.devices} is not one device. Each fit uses one, and folds run side "
                "by side instead: use engine.workers=N for the GPUs of this machine, or engine=ray or "
                "engine=slurm."
            )
        _check_component("trainer.optimizer", self.optimizer, tuple(OPTIMIZERS))
        _check_component("trainer.schedule", self.schedule, SCHEDULES)
        _check_component("trainer.loss", self.loss)
        _check_component("trainer.profiler", self.profiler, ("simple", "advanced", "pytorch"))
        for name, callback in self.callbacks.items():
            _check_component(f"callbacks.{name}", callback)
        if self.max_epochs == -1 and self.step_limit is None:
            raise UserError("trainer.max_epochs=-1 sets no end to training. Set trainer.max_steps too.")

    @property
    def step_limit(self) -> int | None:
        return None if self.max_steps == -1 else self.max_steps

    def describe(self) -> str:
        """A clause for the methods paragraph."""
        everything = "all training windows" + ", with classes balanced" * self.balance_all_windows
        samples = (
            f"up to {self.draws_per_epoch} class-balanced samples" if self.draws_per_epoch else everything
        )
        epochs = f"up to {self.max_epochs} epochs" if self.max_epochs > 0 else "epochs"
        callbacks = [_class_name(callback) for callback in self.callbacks.values() if callback]
        optimizer = _class_name(self.optimizer)
        clauses = {
            f"trained with {OPTIMIZERS.get(optimizer, optimizer)} (learning rate {self.learning_rate:g}, "
            f"batches of {self.batch_size}) for {epochs} of {samples}": True,
            f"growing as the square root of the windows beyond {self.grow_beyond_windows}": (
                self.draws_per_epoch and self.grow_beyond_windows
            ),
            f"on the {self.budget} budget": self.budget not in (None, "default"),
            f"for at most {self.step_limit} steps": self.step_limit,
            f"with each epoch's batches limited to {self.limit_train_batches}": self.limit_train_batches,
            f"with gradients summed over {self.accumulate_grad_batches} batches": (
                self.accumulate_grad_batches > 1
            ),
            f"with gradients clipped at {self.gradient_clip_val}": self.gradient_clip_val,
            f"with the schedule {_class_name(self.schedule)}": self.schedule not in SCHEDULES,
            f"with the loss {_class_name(self.loss or '')}": self.loss,
            f"with label smoothing of {self.label_smoothing:g}{' if it takes any' * bool(self.loss)}": (
                self.label_smoothing
            ),
            f"stopped after {self.patience} epochs without a better validation score": (
                self.validate and self.patience
            ),
            "with the best weights restored": self.validate and self.restore_best,
            f"augmented by {', '.join(self.augment)}": self.augment,
            f"with the callbacks {', '.join(callbacks)}": callbacks,
        }
        return ", ".join(clause for clause, applies in clauses.items() if applies)


def parse_trainer(values: Mapping[str, Any], callbacks: Mapping[str, Any] | None = None) -> TrainerSettings:
    """The settings that a config's `trainer` and `callbacks` groups make.

    An argument of Lightning's Trainer that has no key here, as in `+trainer.min_epochs=3`, joins `options`.
    An optimiser's own `lr` and `weight_decay` take the place of the trainer's.
    `validate=auto` keeps a validation set only if early stopping, a callback or a scheduler may watch it.
    """
    values = dict(values)
    values["options"] = dict(values.get("options") or {})
    if foreign := values.keys() - {own.name for own in fields(TrainerSettings)}:
        from lightning.pytorch import Trainer  # Lightning takes seconds to import

        for name in sorted(foreign & inspect.signature(Trainer.__init__).parameters.keys()):
            values["options"][name] = values.pop(name)
    if isinstance(values.get("optimizer"), Mapping):
        values["optimizer"] = optimizer = dict(values["optimizer"])
        for theirs, ours in (("lr", "learning_rate"), ("weight_decay", "weight_decay")):
            if theirs in optimizer:
                values[ours] = optimizer.pop(theirs)
    values["callbacks"] = {**_by_name(callbacks), **_by_name(values.get("callbacks"))}
    if values.get("validate") == "auto":
        watching = values.get("patience"), values.get("restore_best"), any(values["callbacks"].values())
        values["validate"] = any(watching) or values.get("schedule", SCHEDULES[0]) not in SCHEDULES
    return parse(TrainerSettings, values, "trainer")


def _by_name(callbacks: Any) -> dict[str, Any]:
    """Callbacks may come by name, as a list, or as a single one."""
    if isinstance(callbacks, list | tuple):
        return {str(index): callback for index, callback in enumerate(callbacks)}
    if callbacks and not isinstance(callbacks, Mapping):
        raise UserError(f"callbacks={callbacks} names no class. Write callbacks={{NAME:{{_target_:CLASS}}}}.")
    return {"0": callbacks} if callbacks and "_target_" in callbacks else dict(callbacks or {})


def _check_component(key: str, value: Component | None, short_names: tuple[str, ...] = ()) -> None:
    if isinstance(value, dict) and "_target_" not in value:
        raise UserError(f"{key} has no _target_. Add the dotted name of its class.")
    if isinstance(value, str) and value not in short_names and "." not in value:
        hint = f"{nearest(value, short_names)} Or give" if short_names else "Give"
        raise UserError(f"{key}={value} is not valid. {hint} the dotted name of a class.")


def _class_name(component: Component) -> str:
    return str(component["_target_"] if isinstance(component, dict) else component).rpartition(".")[2]

"""The `trainer` settings."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Annotated, Any, Literal

from pydantic import Field

from creativenet.datamodules.sampling import BatchSettings
from creativenet.errors import UserError, nearest
from creativenet.settings import Count, NonNegative, Positive, Settings, parse

Component = str | dict[str, Any]  # a short or dotted name, or a mapping with `_target_` and arguments
OPTIMIZERS = {"adamw": "AdamW", "sgd": "SGD"}
SCHEDULES = ("cosine", "constant")
# The keys whose place a user's LightningModule takes.
OWN_MODULE_DECIDES = (
    "optimizer",
    "learning_rate",
    "weight_decay",
    "momentum",
    "schedule",
    "loss",
    "label_smoothing",
)


@dataclass(frozen=True)
class LearningSettings(Settings):
    """The keys of `trainer` that the LightningModule reads."""

    optimizer: Component = "adamw"
    """`adamw`, `sgd`, the dotted name of a class, or a mapping with `_target_` and its arguments. It is given
    the parameters, `learning_rate`, and `weight_decay` if it has one; its own `lr` and `weight_decay` replace
    those keys. A network with a method `parameter_groups(learning_rate)` chooses its groups.
    """
    learning_rate: Positive = 1e-3
    """The optimiser's learning rate, which `schedule` varies."""
    weight_decay: NonNegative = 0.01
    """The optimiser's weight decay."""
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    """For `optimizer=sgd`."""
    schedule: Component = "cosine"
    """`cosine`, with a warm-up over a tenth of the steps; `constant`; the dotted name of a class; or a
    mapping with `_target_` and its arguments. It is given the optimiser, and any `T_max`, `total_steps` or
    `max_lr` that you leave out. Lightning's `interval`, `frequency` and `monitor` go in the same mapping, and
    default to `epoch` (`step` for `OneCycleLR` and `CyclicLR`), 1 and `validation_loss`.
    """
    patience: Count | None = 4
    """Stop after this many epochs without a better validation score. `null` never stops early."""
    restore_best: bool = True
    """Test the weights with the best balanced accuracy on the validation set, in place of the last. The loss
    breaks ties.
    """
    label_smoothing: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Goes to any loss that has this argument; with another, the run says that it is not used."""

    def __post_init__(self) -> None:
        _check_component("trainer.optimizer", self.optimizer, tuple(OPTIMIZERS))
        _check_component("trainer.schedule", self.schedule, SCHEDULES)


@dataclass(frozen=True)
class TrainerSettings(BatchSettings, LearningSettings):
    """How a network learns."""

    max_epochs: Count | Literal[-1] = 10
    """The most epochs. -1 leaves the end to `max_steps`."""
    adapt_epochs: Count = 2
    """With `split=calibrated`, the epochs on the new person's calibration data, at 0.3 of the learning rate.
    """
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    """The kind of device. `gpu` makes an unusable GPU an error, and `cpu` silences the warning about it."""
    devices: int | str | tuple[int, ...] = 1
    """`[2]` names a GPU. A fit uses one device; an `engine` runs folds side by side."""
    precision: Literal["auto", "32", "32-true", "16-mixed", "bf16-mixed", 32] = "auto"
    """`auto` is half precision for ResNets where the hardware has it, and otherwise 32 bits. Test windows are
    always scored in float32.
    """
    checkpoint_every_s: NonNegative = 30.0
    """The least time between the checkpoints from which a stopped run continues."""
    budget: str | None = None
    """Records which choice of `trainer` has scaled the other keys. It cannot be set."""
    loss: Component | None = None
    """The dotted name of a module or function, or a mapping with `_target_` and its arguments. It is given a
    batch's logits and class numbers, and `outputs` and `columns` if it has such parameters. Its own weights,
    if any, are trained. `null` is cross-entropy, or squared error for a rating. `validation_loss` stays the
    class-balanced cross-entropy, or the squared error.
    """
    keep_checkpoint: bool = False
    """Keep each fold's `model.ckpt`: a Lightning checkpoint with the fitted weights under `network.`, and the
    datamodule's scales.
    """
    callbacks: dict[str, dict[str, Any] | None] = field(default_factory=dict)
    """Lightning callbacks by name, each with a `_target_`. They join those of the `callbacks` group."""
    fast_dev_run: bool | Annotated[int, Field(ge=0)] = False
    """As in Lightning: stop after the first batches. The results carry the warning `fast_dev_run`."""
    max_steps: Count | Literal[-1] | None = None
    """As in Lightning. Training ends here or at `max_epochs`, whichever is first, and the last step is
    validated.
    """
    limit_train_batches: Count | Annotated[float, Field(gt=0, le=1)] | None = None
    """As in Lightning: the number or the fraction of each epoch's batches that is used."""
    accumulate_grad_batches: Count = 1
    """As in Lightning: the batches whose gradients make one step."""
    gradient_clip_val: NonNegative | None = None
    """As in Lightning: the value at which gradients are clipped."""
    deterministic: bool | Literal["warn"] | None = None
    """As in Lightning: use deterministic algorithms only. It is switched back after the fit."""
    profiler: Component | None = None
    """`simple`, `advanced`, `pytorch`, or a `_target_`. The report is `fit-profile.txt` in each fold's
    folder.
    """
    options: dict[str, Any] = field(default_factory=dict)
    """Any other argument of Lightning's `Trainer`; `+trainer.min_epochs=3` is the same as
    `trainer.options.min_epochs=3`. `strategy` and `num_nodes` are refused, because a fit uses one device.
    """

    def __post_init__(self) -> None:
        BatchSettings.__post_init__(self)
        LearningSettings.__post_init__(self)
        if self.devices not in (1, "1", "auto") and not (
            isinstance(self.devices, tuple) and len(self.devices) == 1
        ):
            raise UserError(
                f"trainer.devices={self.devices} is not one device. Each fit uses one, and folds run side "
                "by side instead: use engine.workers=N for the GPUs of this machine, or engine=ray or "
                "engine=slurm."
            )
        _check_component("trainer.loss", self.loss)
        _check_component("trainer.profiler", self.profiler, ("simple", "advanced", "pytorch"))
        for name, callback in self.callbacks.items():
            _check_component(f"callbacks.{name}", callback)
        if self.max_epochs == -1 and self.step_limit is None:
            raise UserError("trainer.max_epochs=-1 sets no end to training. Set trainer.max_steps too.")

    @property
    def step_limit(self) -> int | None:
        return None if self.max_steps == -1 else self.max_steps

    def for_people(self, count: int) -> "TrainerSettings":
        """For one model in place of `count` personal ones: its epochs grow with the square root of that."""
        if count == 1:
            return self
        return replace(
            self,
            draws_per_epoch=self.draws_per_epoch and round(self.draws_per_epoch * count**0.5),
            grow_beyond_windows=self.grow_beyond_windows and self.grow_beyond_windows * count,
        )

    def as_trained(self, epochs: int, samples: int, validated: bool) -> "TrainerSettings":
        """The settings that `describe` a fit of so many `epochs`, each of so many `samples`."""
        could_stop = self.max_epochs == -1 or self.max_epochs > (self.patience or 0) + 1
        return replace(
            self,
            max_epochs=epochs,
            draws_per_epoch=self.draws_per_epoch and samples,
            grow_beyond_windows=None,
            validate=validated,
            patience=self.patience if could_stop else None,
        )

    def describe(self, own_steps: bool = False) -> str:
        """A clause for the methods paragraph. With `own_steps`, the network is a user's LightningModule."""
        everything = "all training windows" + ", with classes balanced" * self.balance_all_windows
        samples = f"{self.draws_per_epoch} class-balanced samples" if self.draws_per_epoch else everything
        epochs = f"{self.max_epochs} epochs" if self.max_epochs > 0 else "epochs"
        callbacks = [_class_name(callback) for callback in self.callbacks.values() if callback]
        optimizer = _class_name(self.optimizer)
        how = f"with {OPTIMIZERS.get(optimizer, optimizer)} (learning rate {self.learning_rate:g}, "
        how, ours = ("by its own steps and optimisers (", False) if own_steps else (how, True)
        clauses = {
            f"trained {how}batches of {self.batch_size}) for {epochs} of {samples}": True,
            f"with each training window's {' and '.join(self.batch_columns)} known": self.batch_columns,
            f"growing as the square root of the windows beyond {self.grow_beyond_windows}": (
                self.draws_per_epoch and self.grow_beyond_windows
            ),
            f"on the {self.budget} budget": self.budget not in (None, "default"),
            f"with a limit of {self.step_limit} steps": self.step_limit,
            f"with each epoch's batches limited to {self.limit_train_batches}": self.limit_train_batches,
            f"with gradients summed over {self.accumulate_grad_batches} batches": (
                self.accumulate_grad_batches > 1
            ),
            f"with gradients clipped at {self.gradient_clip_val}": self.gradient_clip_val,
            f"with the schedule {_class_name(self.schedule)}": ours and self.schedule not in SCHEDULES,
            f"with the loss {_class_name(self.loss or '')}": ours and self.loss,
            f"with label smoothing of {self.label_smoothing:g}{' if it takes any' * bool(self.loss)}": (
                ours and self.label_smoothing
            ),
            f"with early stopping after {self.patience} epochs without a better validation score": (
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

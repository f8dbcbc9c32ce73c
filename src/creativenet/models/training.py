"""The `trainer` settings."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Annotated, Any, Literal

from pydantic import Field

from creativenet.errors import UserError, nearest
from creativenet.settings import Count, NonNegative, Positive, Settings, parse

Component = str | dict[str, Any]  # a short or dotted name, or a mapping with `_target_` and arguments
OPTIMIZERS = {"adamw": "AdamW", "sgd": "SGD"}
SCHEDULES = ("cosine", "constant")


@dataclass(frozen=True)
class TrainerSettings(Settings):
    """How a network learns."""

    max_epochs: Count | Literal[-1] = 10
    """The most epochs. -1 leaves the end to `max_steps`."""
    draws_per_epoch: Annotated[int, Field(ge=2)] | None = 256
    """The class-balanced samples of an epoch. It has fewer where there are fewer windows, down to 8 batches,
    unless `grow_beyond_windows` is set. `null` takes every window.
    """
    batch_size: Annotated[int, Field(ge=2)] = 32
    """Windows in each batch."""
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
    max_validation_windows: Count | None = 128
    """The most windows that a validation scores, evenly spaced in each class. `null` takes all."""
    adapt_epochs: Count = 2
    """With `split=calibrated`, the epochs on the new person's calibration data, at 0.3 of the learning rate.
    """
    augment: tuple[str, ...] = ()
    """Changes to the training signals, as in `[noise,time_mask]`. `noise` adds white noise at 0.2 of each
    channel's standard deviation; `amplitude` scales each channel by 0.7 to 1.4; `channel_dropout` silences a
    tenth of the channels; `time_mask` fades out an eighth of the window; `frequency_shift` shifts all
    frequencies by up to 1 Hz. `phase_surrogate`, `time_reverse` and `sign_flip` keep the power and destroy
    the waveform, so they are not for evoked responses.
    """
    augment_probability: Annotated[float, Field(ge=0, le=1)] = 0.5
    """The probability with which each augmentation changes a window."""
    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    """The kind of device. `gpu` makes an unusable GPU an error, and `cpu` silences the warning about it."""
    devices: int | str | tuple[int, ...] = 1
    """`[2]` names a GPU. A fit uses one device; an `engine` runs folds side by side."""
    precision: Literal["auto", "32", "32-true", "16-mixed", "bf16-mixed", 32] = "auto"
    """`auto` is half precision for ResNets where the hardware has it, and otherwise 32 bits. Test windows are
    always scored in float32.
    """
    loader_workers: Annotated[int, Field(ge=0)] = 0
    """Processes that read batches ahead, for a fast GPU. They live as long as the fit."""
    checkpoint_every_s: NonNegative = 30.0
    """The least time between the checkpoints from which a stopped run continues."""
    budget: str | None = None
    """Records which choice of `trainer` has scaled the other keys. It cannot be set."""
    validate: bool = True
    """`false` trains on the validation set too, for the whole budget. It also takes `auto`, which does so
    unless `patience`, `restore_best`, a callback, a scheduler or `groupings` needs that set. A search's
    trials always keep it apart.
    """
    balance_all_windows: bool = True
    """With `draws_per_epoch=null`, repeat the windows of rarer classes until all classes are as large."""
    noise_on_device: bool = True
    """Sample the `noise` augmentation on the training device. `false` uses NumPy, which is slower but the
    same on every device.
    """
    loss: Component | None = None
    """The dotted name of a module or function, or a mapping with `_target_` and its arguments. It is given a
    batch's logits and class numbers, and its parameters, if any, are trained. `null` is cross-entropy, or
    squared error for a rating. For classes, `validation_loss` stays the class-balanced cross-entropy.
    """
    label_smoothing: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """Goes to any loss that has this argument; with another, the run says that it is not used."""
    keep_checkpoint: bool = False
    """Keep each fold's `model.ckpt`: a Lightning checkpoint with the fitted weights under `network.`, and the
    datamodule's scales.
    """
    callbacks: dict[str, dict[str, Any] | None] = field(default_factory=dict)
    """Lightning callbacks by name, each with a `_target_`. They join those of the `callbacks` group."""
    grow_beyond_windows: Count | None = None
    """If set, an epoch has `draws_per_epoch` samples however few the training windows, and grows with the
    square root of their number beyond this many. With `null`, an epoch is no longer than the training set.
    """
    cache_inputs_mb: NonNegative = 0.0
    """Compute each training window's input once and keep it on the device, if all fit in this many MB and
    `augment` is empty.
    """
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
    cache_signals_mb: NonNegative = 8192.0
    """Keep a fold's training and validation signals on the GPU, if they fit in this many MB and in a quarter
    of its free memory. Otherwise, and on a CPU, each batch is read from the cache. The batches are the same.
    """

    def __post_init__(self) -> None:
        if self.augment:
            from creativenet.datamodules.augmentation import check_augmentations  # imports PyTorch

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

"""The optimiser, scheduler and loss that the `trainer` settings name."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.optim import lr_scheduler

from creativenet.errors import UserError
from creativenet.models.training import OPTIMIZERS, Component, LearningSettings, TrainerSettings
from creativenet.settings import locate

Loss = Callable[..., torch.Tensor]
WARM_UP = 0.1  # of the steps


def resolve(component: Component, key: str) -> tuple[Any, dict[str, Any]]:
    """The class or function that `component` names, and its arguments with any `_target_` in them built."""
    values = {"_target_": component} if isinstance(component, str) else component
    arguments = {
        name: built(value, f"{key}.{name}")
        for name, value in values.items()
        if name not in ("_target_", "_partial_")
    }
    name = str(values["_target_"])
    name = f"torch.optim.{OPTIMIZERS[name]}" if name in OPTIMIZERS else name
    return locate(name, f"{key}._target_"), arguments


def built(value: Any, key: str) -> Any:
    """`value`, with an object in the place of each mapping that has a `_target_`."""
    if isinstance(value, list):
        return [built(item, key) for item in value]
    if not isinstance(value, dict) or "_target_" not in value:
        return value
    target, arguments = resolve(value, key)
    return partial(target, **arguments) if value.get("_partial_") else call(target, key, **arguments)


def call(target: Any, key: str, /, *positional: Any, **arguments: Any) -> Any:
    """`target(...)`. If it refuses the arguments, the error names the config key."""
    from lightning.fabric.utilities.exceptions import MisconfigurationException

    name = getattr(target, "__name__", target)
    try:
        return target(*positional, **arguments)
    except (TypeError, ValueError, MisconfigurationException) as error:
        raise UserError(f"{key}: {name} does not take these settings ({error}).") from None
    except ImportError as error:
        raise UserError(f"{key}: {name} needs a package that is not installed ({error}).") from None


def accepted(target: Any, offered: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the `offered` arguments that `target` has a parameter for."""
    return {name: value for name, value in offered.items() if name in inspect.signature(target).parameters}


def drops_smoothing(settings: TrainerSettings) -> bool:
    """Whether `label_smoothing` is set, perhaps by default, and the user's loss cannot take it."""
    if not (settings.loss and settings.label_smoothing):
        return False
    return not accepted(resolve(settings.loss, "trainer.loss")[0], {"label_smoothing": None})


def with_counts(loss: Component | None, n_values: Mapping[str, int]) -> Component | None:
    """`loss`, with `n_values` among its arguments if it has that parameter."""
    if loss is None or not accepted(resolve(loss, "trainer.loss")[0], {"n_values": None}):
        return loss
    return {"n_values": dict(n_values), **({"_target_": loss} if isinstance(loss, str) else loss)}


def extras_of(loss: Loss | None) -> list[str]:
    """Which of `outputs` and `columns` a loss asks for, after the logits and the labels."""
    with suppress(TypeError, ValueError):  # it is None, or a built-in without a signature
        names = list(inspect.signature(getattr(loss, "forward", loss)).parameters)[2:]  # type: ignore[arg-type]
        return [name for name in names if name in ("outputs", "columns")]
    return []


def make_loss(component: Component, label_smoothing: float) -> Loss:
    """The function or module that `trainer.loss` names."""
    target, arguments = resolve(component, "trainer.loss")
    if label_smoothing:
        arguments = accepted(target, {"label_smoothing": label_smoothing}) | arguments
    if not inspect.isclass(target):
        return partial(target, **arguments)
    for name in arguments.keys() & {"weight", "pos_weight"}:  # torch's losses want these as tensors
        if isinstance(arguments[name], list):
            arguments[name] = torch.tensor(arguments[name], dtype=torch.float32)
    loss: Loss = call(target, "trainer.loss", **arguments)
    return loss


def make_optimizer(
    settings: LearningSettings, network: nn.Module, loss: Loss | None = None, fused: bool = True
) -> torch.optim.Optimizer:
    """Over the parameters of `network` and of `loss`.

    A network with a method `parameter_groups(learning_rate)` chooses its own groups.
    """
    rate, choice = settings.learning_rate, settings.optimizer
    grouped: Any = getattr(network, "parameter_groups", None)
    groups = list(grouped(rate)) if grouped else [{"params": list(network.parameters())}]
    if isinstance(loss, nn.Module) and (learnt := list(loss.parameters())):
        groups.append({"params": learnt})
    if choice == "adamw":
        return torch.optim.AdamW(groups, rate, weight_decay=settings.weight_decay, fused=fused)
    if choice == "sgd":
        return torch.optim.SGD(
            groups, rate, settings.momentum, weight_decay=settings.weight_decay, fused=fused
        )
    target, arguments = resolve(choice, "trainer.optimizer")
    offered = {"weight_decay": settings.weight_decay}
    if target is torch.optim.SGD:
        offered["momentum"] = settings.momentum
    optimizer = call(target, "trainer.optimizer", groups, lr=rate, **accepted(target, offered) | arguments)
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise UserError(f"trainer.optimizer: {target.__name__} is not a subclass of torch.optim.Optimizer.")
    return optimizer


def make_scheduler(
    settings: LearningSettings, optimizer: torch.optim.Optimizer, steps: int, epochs: int, validates: bool
) -> dict[str, Any]:
    """Lightning's description of the scheduler, for any `schedule` but `constant`.

    Parameters
    ----------
    steps, epochs : int
        The length of the fit, for a scheduler's `T_max` or `total_steps` where they are not given.
    validates : bool
        Whether there is a validation loss to monitor.
    """
    if settings.schedule == "cosine":

        def factor(step: int) -> float:
            return min(1, (step + 1) / (WARM_UP * steps)) * (1 + math.cos(math.pi * step / steps)) / 2

        return {"scheduler": lr_scheduler.LambdaLR(optimizer, factor), "interval": "step"}
    target, arguments = resolve(settings.schedule, "trainer.schedule")
    cyclic = target in (lr_scheduler.OneCycleLR, lr_scheduler.CyclicLR)
    defaults = {"interval": "step" if cyclic else "epoch", "frequency": 1, "monitor": "validation_loss"}
    config: dict[str, Any] = {name: arguments.pop(name, default) for name, default in defaults.items()}
    if config["interval"] not in ("step", "epoch"):
        raise UserError(f"trainer.schedule.interval={config['interval']} is not valid. Use step or epoch.")
    if not validates and config["monitor"].startswith("val"):
        config["monitor"] = "train_loss"
        arguments |= accepted(target, {"mode": "min"})
    length = steps if config["interval"] == "step" else epochs
    offered = {
        "T_max": length,
        "total_steps": length,
        "max_lr": [own["lr"] for own in optimizer.param_groups],
    }
    config["scheduler"] = call(target, "trainer.schedule", optimizer, **accepted(target, offered) | arguments)
    if not isinstance(config["scheduler"], lr_scheduler.ReduceLROnPlateau):
        del config["monitor"]
    return config

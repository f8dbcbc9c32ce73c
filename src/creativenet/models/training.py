"""The `trainer` settings."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field

from creativenet.datamodules.augmentation import check_augmentations
from creativenet.errors import UserError
from creativenet.settings import Count, NonNegative, Positive, Settings


@dataclass(frozen=True)
class TrainerSettings(Settings):
    max_epochs: Count = 10
    draws_per_epoch: Annotated[int, Field(ge=2)] | None = 256  # class-balanced; None: every window once
    batch_size: Annotated[int, Field(ge=2)] = 32
    optimizer: Literal["adamw", "sgd"] = "adamw"
    learning_rate: Positive = 1e-3
    weight_decay: NonNegative = 0.01
    momentum: Annotated[float, Field(ge=0, lt=1)] = 0.9
    schedule: Literal["cosine", "constant"] = "cosine"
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

    def describe(self) -> str:
        draws = (
            f"{self.draws_per_epoch} class-balanced draws" if self.draws_per_epoch else "all training windows"
        )
        ending = [
            f"stopped after {self.patience} epochs without a better validation score"
            if self.patience
            else "",
            "with the best weights restored" if self.restore_best else "",
            f"augmented by {', '.join(self.augment)}" if self.augment else "",
        ]
        start = (
            f"trained with {'SGD' if self.optimizer == 'sgd' else 'AdamW'} (learning rate "
            f"{self.learning_rate:g}, batches of {self.batch_size}) for up to {self.max_epochs} epochs of "
            f"{draws}"
        )
        return ", ".join(filter(None, [start, *ending]))

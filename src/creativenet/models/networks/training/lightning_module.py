"""The one LightningModule: loss, optimiser, early stopping and the best weights."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import nn
from torch.nn import functional

from creativenet.errors import UserError
from creativenet.models.contract import Epoch
from creativenet.models.training import TrainerSettings

WARM_UP = 0.1  # of the steps


class Learner(LightningModule):
    """Sums stay on the device and are read once an epoch, so that no step waits for the GPU."""

    def __init__(
        self, network: nn.Module, settings: TrainerSettings, seed: int, on_epoch: Callable[[Epoch], None]
    ) -> None:
        super().__init__()
        self.network, self.settings, self.seed, self.on_epoch = network, settings, seed, on_epoch
        self.curves: list[Epoch] = []
        self.best: dict[str, torch.Tensor] = {}
        self._losses: list[torch.Tensor] = []
        self._scored: list[torch.Tensor] = []

    @property
    def best_epoch(self) -> Epoch | None:
        """By balanced accuracy; the loss breaks the ties that a small validation part gives."""
        scored = [epoch for epoch in self.curves if "validation_loss" in epoch]
        return max(
            scored,
            key=lambda epoch: (epoch["validation_balanced_accuracy"], -epoch["validation_loss"]),
            default=None,
        )

    def loss(self, outputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        return functional.cross_entropy(outputs, labels)

    def on_train_epoch_start(self) -> None:
        # Each epoch has its own seed, so a resumed fit continues exactly as an undisturbed one.
        torch.manual_seed(self.seed * 100_003 + self.current_epoch)

    def training_step(self, batch: tuple[torch.Tensor, torch.Tensor], batch_idx: int) -> torch.Tensor:
        loss = self.loss(self.network(batch[0]), batch[1])
        self._losses.append(loss.detach())
        return loss

    def validation_step(self, batch: tuple[torch.Tensor, torch.Tensor], batch_idx: int) -> None:
        logits, labels = self.network(batch[0]).float(), batch[1]
        losses = functional.cross_entropy(logits, labels, reduction="none")
        self._scored.append(torch.stack([labels.float(), losses, (logits.argmax(1) == labels).float()], 1))

    def on_train_epoch_end(self) -> None:
        epoch: Epoch = {
            "epoch": self.current_epoch + 1,
            "train_loss": torch.stack(self._losses).mean().item(),
        }
        if self._scored:
            scored = torch.cat(self._scored).cpu()
            loss, accuracy = torch.stack(
                [scored[scored[:, 0] == label, 1:].mean(0) for label in scored[:, 0].unique()]
            ).mean(0)
            epoch |= {
                "validation_loss": loss.item(),
                "validation_balanced_accuracy": round(accuracy.item(), 6),
            }
        self._losses, self._scored = [], []
        if not all(map(math.isfinite, epoch.values())):
            raise UserError(
                f"The loss became NaN or infinite in epoch {epoch['epoch']}. Lower trainer.learning_rate "
                f"(now {self.settings.learning_rate:g}), or set trainer.precision=32."
            )
        self.curves.append(epoch)
        best, patience = self.best_epoch, self.settings.patience
        if best is epoch and self.settings.restore_best:
            self.best = {name: tensor.clone() for name, tensor in self.network.state_dict().items()}
        if best and patience and epoch["epoch"] - best["epoch"] >= patience:
            self.trainer.should_stop = True
        self.on_epoch(epoch)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(curves=self.curves, best=self.best)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curves, self.best = checkpoint["curves"], checkpoint["best"]

    def configure_optimizers(self) -> Any:
        settings = self.settings
        sgd = partial(torch.optim.SGD, momentum=settings.momentum)
        kind: Any = sgd if settings.optimizer == "sgd" else torch.optim.AdamW
        optimizer = kind(
            self.parameters(), settings.learning_rate, weight_decay=settings.weight_decay, fused=True
        )
        if settings.schedule == "constant":
            return optimizer
        steps = self.trainer.estimated_stepping_batches

        def factor(step: int) -> float:
            return min(1, (step + 1) / (WARM_UP * steps)) * (1 + math.cos(math.pi * step / steps)) / 2

        return [optimizer], [
            {"scheduler": torch.optim.lr_scheduler.LambdaLR(optimizer, factor), "interval": "step"}
        ]

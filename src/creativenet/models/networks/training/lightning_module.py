"""The one LightningModule: the steps, what they log, and the best weights.

The LightningModule for a rating.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from torch import nn
from torch.nn import functional

from creativenet.errors import UserError
from creativenet.models.contract import Epoch
from creativenet.models.networks.training.components import WARM_UP, make_loss, make_optimizer, make_scheduler
from creativenet.models.training import TrainerSettings

__all__ = ["WARM_UP", "Learner", "Scoring"]


class Learner(LightningModule):
    """Trains `network`, which callbacks find as `pl_module.network`.

    It logs `train_loss_step` and `learning_rate` by step, and by epoch `train_loss`, `validation_loss`
    (also as `val_loss`), `validation_balanced_accuracy` and `best_epoch`.
    Sums stay on the device and are read once an epoch, so that no step waits for the GPU.
    """

    def __init__(
        self, network: nn.Module, settings: TrainerSettings, seed: int, on_epoch: Callable[[Epoch], None]
    ) -> None:
        super().__init__()
        self.network, self.settings, self.seed, self.on_epoch = network, settings, seed, on_epoch
        self.criterion = make_loss(settings)
        self.curves: list[Epoch] = []
        self.best: dict[str, torch.Tensor] = {}
        self._losses: list[torch.Tensor] = []
        self._scored: list[torch.Tensor] = []
        self._validation: Epoch = {}  # this epoch's latest
        self._candidate: dict[str, torch.Tensor] = {}  # the weights that it scored, if they are the best

    @property
    def best_epoch(self) -> Epoch | None:
        return max(
            (epoch for epoch in self.curves if "validation_loss" in epoch), key=self.rank, default=None
        )

    def rank(self, scores: Epoch) -> tuple[float, ...]:
        """Higher is better: balanced accuracy, then the loss, for a small validation set gives ties."""
        return scores["validation_balanced_accuracy"], -scores["validation_loss"]

    def forward(self, inputs: torch.Tensor) -> Any:
        return self.network(inputs)

    def loss(self, outputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        return self.criterion(outputs, labels)

    def on_train_epoch_start(self) -> None:
        # Each epoch has its own seed, so a resumed fit continues exactly as an undisturbed one.
        torch.manual_seed(self.seed * 100_003 + self.current_epoch)

    def training_step(self, batch: tuple[torch.Tensor, torch.Tensor], batch_idx: int) -> torch.Tensor:
        loss = self.loss(self.network(batch[0]), batch[1])
        self._losses.append(loss.detach())
        # Logging costs a tenth of a small network's step, so it is left out where nobody would read it.
        every = self.trainer.log_every_n_steps  # type: ignore[attr-defined]
        if self.settings.callbacks or (self.global_step + 1) % max(every, 1) == 0:
            rate = self.trainer.optimizers[0].param_groups[-1]["lr"]
            self.log_dict({"train_loss_step": self._losses[-1], "learning_rate": rate}, batch_size=1)
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.global_step == self.trainer.max_steps:
            self.trainer.should_stop = True  # Lightning then validates, even in the middle of an epoch

    def validation_step(self, batch: tuple[torch.Tensor, torch.Tensor], batch_idx: int) -> torch.Tensor:
        logits, labels = self.network(batch[0]).float(), batch[1]
        losses = functional.cross_entropy(logits, labels, reduction="none")
        self._scored.append(torch.stack([labels.float(), losses, (logits.argmax(1) == labels).float()], 1))
        return logits

    def validation_scores(self, scored: torch.Tensor) -> Epoch:
        """From the rows that `validation_step` gathered. Each class counts alike."""
        loss, accuracy = torch.stack(
            [scored[scored[:, 0] == label, 1:].mean(0) for label in scored[:, 0].unique()]
        ).mean(0)
        return {"validation_loss": loss.item(), "validation_balanced_accuracy": round(accuracy.item(), 6)}

    def close_validation(self) -> None:
        scored, self._scored = self._scored, []
        if self.trainer.sanity_checking or not scored:
            return
        self._validation, best = self.validation_scores(torch.cat(scored).cpu()), self.best_epoch
        if self.settings.restore_best and (best is None or self.rank(self._validation) > self.rank(best)):
            self._candidate = {name: tensor.clone() for name, tensor in self.network.state_dict().items()}
        self.log_dict(self._validation)
        self.log("val_loss", self._validation["validation_loss"], logger=False)

    def close_epoch(self) -> None:
        epoch: Epoch = {
            "epoch": self.current_epoch + 1,
            "train_loss": torch.stack(self._losses).mean().item(),
            **self._validation,
        }
        if not all(map(math.isfinite, epoch.values())):
            raise UserError(
                f"The loss became NaN or infinite in epoch {epoch['epoch']}. Lower trainer.learning_rate "
                f"(now {self.settings.learning_rate:g}), or set trainer.precision=32."
            )
        self.curves.append(epoch)
        best = self.best_epoch
        if best is epoch:
            self.best = self._candidate
        self._losses, self._validation, self._candidate = [], {}, {}
        self.log("train_loss", epoch["train_loss"])
        if best:
            self.log("best_epoch", float(best["epoch"]), logger=False)

    def on_train_epoch_end(self) -> None:
        self.on_epoch(self.curves[-1])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(curves=self.curves, best=self.best)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.curves, self.best = checkpoint["curves"], checkpoint["best"]

    def configure_callbacks(self) -> list[Callback]:
        """For a Trainer of the user's own. Ours has `Scoring` already, ahead of all others."""
        present = any(isinstance(own, Scoring) for own in self.trainer.callbacks)  # type: ignore[attr-defined]
        return [] if present else [Scoring()]

    def configure_optimizers(self) -> Any:
        trainer = self.trainer
        optimizer = make_optimizer(self.settings, self.network, self.criterion)
        steps = int(trainer.estimated_stepping_batches)
        trainer.fit_loop.setup_data()
        epochs = math.ceil(steps / math.ceil(trainer.num_training_batches / trainer.accumulate_grad_batches))
        scheduler = make_scheduler(self.settings, optimizer, steps, epochs, trainer.limit_val_batches != 0)
        return {"optimizer": optimizer, "lr_scheduler": scheduler} if scheduler else optimizer


class Scoring(Callback):
    """Has the `Learner` log its scores before other callbacks look: its own hooks come after theirs."""

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.close_validation()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.close_epoch()


class RatingLearner(Learner):
    """Trains one output on standardised ratings, by squared error unless `trainer.loss` names another.

    The best epoch is that with the least squared error on the validation set. `correlate` takes that set's
    outputs (windows, 1), and gives `validation_pearson_r`.
    """

    def __init__(
        self,
        network: nn.Module,
        settings: TrainerSettings,
        seed: int,
        on_epoch: Callable[[Epoch], None],
        correlate: Callable[[np.ndarray], float],
    ) -> None:
        loss = settings.loss or "torch.nn.functional.mse_loss"
        super().__init__(network, replace(settings, loss=loss, label_smoothing=0.0), seed, on_epoch)
        self.correlate = correlate

    def rank(self, scores: Epoch) -> tuple[float, ...]:
        return (-scores["validation_loss"],)

    def loss(self, outputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        return self.criterion(outputs[:, 0].float(), labels)

    def validation_step(self, batch: tuple[torch.Tensor, torch.Tensor], batch_idx: int) -> torch.Tensor:
        outputs = self.network(batch[0]).float()
        self._scored.append(torch.stack([batch[1], outputs[:, 0]], 1))
        return outputs

    def validation_scores(self, scored: torch.Tensor) -> Epoch:
        return {
            "validation_loss": functional.mse_loss(scored[:, 1], scored[:, 0]).item(),
            "validation_pearson_r": round(self.correlate(scored[:, 1:].double().numpy()), 6),
        }

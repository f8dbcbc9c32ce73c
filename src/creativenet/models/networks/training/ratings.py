"""The LightningModule for a rating."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import nn
from torch.nn import functional

from creativenet.models.contract import Epoch
from creativenet.models.networks.training.lightning_module import Learner
from creativenet.models.training import TrainerSettings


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

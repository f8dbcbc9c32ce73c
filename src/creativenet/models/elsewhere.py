"""The model of a run whose predictions were made in a loop of the user's own."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from creativenet.datamodules.inputs import KINDS
from creativenet.errors import UserError
from creativenet.models.contract import Fitted, Job, Model, Setup
from creativenet.models.training import TrainerSettings


@dataclass(frozen=True)
class Elsewhere(Model):
    @property
    def accepts(self) -> tuple[str, ...]:
        return tuple(KINDS)

    def fit(self, job: Job) -> Fitted:
        raise self._refusal()

    def restore(self, state: Mapping[str, np.ndarray], setup: Setup) -> Fitted:
        raise self._refusal()

    def describe(self, trainer: TrainerSettings) -> str:
        return f"{self.name}, trained outside CreativeNet, which made the folds and did not see the training"

    def _refusal(self) -> UserError:
        return UserError(
            f"{self.name} was trained in a loop of your own, so CreativeNet has its predictions and no "
            "model to fit or export. Give your LightningModule as network=, and it can do both."
        )

"""Networks from elsewhere: any of braindecode's, or the user's own module."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Literal

import numpy as np
import torch
from torch import nn

from creativenet.datamodules.inputs import KINDS
from creativenet.datamodules.tensors import Representation
from creativenet.errors import UserError, nearest
from creativenet.models.contract import Job, Setup
from creativenet.models.networks.fitted import FittedNetwork
from creativenet.models.networks.network import Network
from creativenet.models.networks.pretrained import Pretrained, is_checkpoint
from creativenet.models.networks.training.components import accepted
from creativenet.models.training import TrainerSettings
from creativenet.settings import Positive, locate


@dataclass(frozen=True)
class Braindecode(Network):
    architecture: str = "ShallowFBCSPNet"
    """Any network of braindecode with one output for each window, such as `Deep4Net`."""
    options: dict[str, Any] = field(default_factory=dict)
    """Further arguments of its constructor."""
    backbone_lr_factor: Positive = 0.1
    """For a pretrained checkpoint: the backbone's learning rate, as a fraction of `trainer.learning_rate`."""
    rate_hz: Positive | None = None
    """For a pretrained checkpoint: the rate to which windows are resampled. `null` takes the checkpoint's."""
    unit_uv: Positive | Literal["quantile"] | None = None
    """For a pretrained checkpoint: the amplitude by which windows are divided. `quantile` divides each
    channel by the 95th percentile of its absolute values. It is known for CBraMod, LaBraM and BIOT.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        self._class()

    @property
    def accepts(self) -> tuple[str, ...]:
        return ("series",)

    @property
    def earlier_weights(self) -> list[str]:
        return [] if is_checkpoint(self.weights) else super().earlier_weights

    def build(self, shape: torch.Size, n_classes: int, representation: Representation) -> nn.Module:
        kind, geometry = self._class(), representation.geometry
        places = [np.r_[position or [np.nan] * 3, np.zeros(9)] for position in geometry.positions]
        given = {
            "n_chans": shape[0],
            "n_times": shape[1],
            "n_outputs": n_classes,
            "sfreq": geometry.sfreq,
            "chs_info": [
                {"ch_name": name, "kind": 2, "loc": loc}
                for name, loc in zip(geometry.channels, places, strict=True)
            ],
        }
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            return kind(**accepted(kind.__init__, given) | self.options)

    def check(self, setup: Setup) -> None:
        return self._pretrained().check(setup) if is_checkpoint(self.weights) else super().check(setup)

    def started(self, job: Job) -> FittedNetwork:
        return self._pretrained().started(job) if is_checkpoint(self.weights) else super().started(job)

    def restore(self, state: Mapping[str, np.ndarray], setup: Setup) -> FittedNetwork:
        return (self._pretrained().restore if "network.options" in state else super().restore)(state, setup)

    def describe(self, trainer: TrainerSettings) -> str:
        return (self._pretrained().describe if is_checkpoint(self.weights) else super().describe)(trainer)

    def title(self) -> str:
        return f"braindecode's {self.architecture}"

    def _pretrained(self) -> Pretrained:
        return Pretrained(**{own.name: getattr(self, own.name) for own in fields(self)}, kind=self._class())

    def _class(self) -> Any:
        known = braindecode_models()
        if self.architecture not in known:
            raise UserError(f"Unknown model.architecture. {nearest(self.architecture, known)}")
        return known[self.architecture]


def braindecode_models() -> dict[str, Any]:
    import mne

    with warnings.catch_warnings(), mne.use_log_level("error"):
        warnings.simplefilter("ignore")  # it asks MNE for a montage by a deprecated name
        from braindecode.models.util import models_dict
    return dict(models_dict)


@dataclass(frozen=True)
class OwnNetwork(Network):
    """`network` names a class or function that takes `shape`, `n_classes` and the `options`."""

    network: str | None = None
    """The dotted name of a class or function that takes `shape`, `n_classes` and the `options`, and gives a
    `torch.nn.Module` with one logit for each class. A LightningModule is trained by its own steps. A
    parameter `n_values` gets the number of values in each of `trainer.batch_columns`.
    """
    options: dict[str, Any] = field(default_factory=dict)
    """Its further arguments."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.network:
            raise UserError(
                "model=custom needs your module's dotted name, as in model.network=mylab.TinyNet."
            )
        locate(self.network, "model.network")

    @property
    def accepts(self) -> tuple[str, ...]:
        return tuple(KINDS)

    def build(
        self, shape: torch.Size, n_classes: int, representation: Representation, n_values: Any = None
    ) -> nn.Module:
        make = locate(str(self.network), "model.network")
        return make(
            shape=tuple(shape), n_classes=n_classes, **accepted(make, {"n_values": n_values}) | self.options
        )

    def title(self) -> str:
        return str(self.network)

"""A network with all that stands between it and the recordings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn

from creativenet.datamodules.sampling import in_batches
from creativenet.datamodules.signals import BATCH, whitening
from creativenet.datamodules.spatial import Spatial
from creativenet.datamodules.tensors import Representation
from creativenet.errors import UserError
from creativenet.models.contract import Arrays, Fitted, Setup, nested
from creativenet.models.networks.training.devices import full_float32
from creativenet.windows import Source

RATING_SCALE, N_VALUES = "rating_scale", "n_values"  # stored beside the weights


def logits_of(outputs: Any) -> torch.Tensor:
    """The logits (windows, classes), or the ratings (windows, 1), among what a network returned."""
    logits = outputs.get("logits") if isinstance(outputs, Mapping) else outputs
    logits = logits[0] if isinstance(logits, tuple | list) else logits
    if not isinstance(logits, torch.Tensor):
        raise UserError(
            f"The network returned a {type(outputs).__name__} without logits. Return a tensor, a tuple that "
            "begins with it, or a dict that has it as 'logits'."
        )
    return logits[:, None] if logits.ndim == 1 else logits


def answers_of(logits: torch.Tensor, rating_scale: tuple[float, float]) -> torch.Tensor:
    """Probabilities, or from a single output the rating in its own unit."""
    offset, scale = rating_scale
    return offset + scale * logits.double() if logits.shape[1] == 1 else logits.double().softmax(1)


@dataclass(eq=False)
class FittedNetwork(Fitted):
    setup: Setup
    spatial: Spatial
    representation: Representation
    module: nn.Module
    convolves_images: bool = False
    trains_itself: bool = False  # whether `module` is a LightningModule with steps of its own
    in_eval_mode: tuple[str, ...] = ()  # the layers that such a module keeps so while it trains
    rating_scale: tuple[float, float] = (0.0, 1.0)  # rating = offset + scale * output
    data_state: dict[str, Any] = field(default_factory=dict)  # of its datamodule, for fine-tuning

    @property
    def device(self) -> torch.device:
        return next(self.module.parameters()).device

    def parts(self) -> nn.ModuleDict:
        return nn.ModuleDict({"representation": self.representation, "network": self.module})

    def place(self, device: torch.device) -> None:
        self.representation.to(device)
        self.module.to(device)
        if self.convolves_images:
            self.module.to(memory_format=torch.channels_last)

    def state(self) -> Arrays:
        state = {name: tensor.cpu().numpy() for name, tensor in self.parts().state_dict().items()}
        state |= nested(N_VALUES, {name: np.array(n) for name, n in (self.setup.n_values or {}).items()})
        return state | ({RATING_SCALE: np.array(self.rating_scale)} if self.setup.regression else {})

    def reference(self, source: Source, rows: np.ndarray) -> Arrays:
        return {"whitening": whitening(self.spatial, source, rows, self.setup.align_method)}

    def signals(
        self, source: Source, rows: np.ndarray, reference: Arrays | None = None
    ) -> Iterator[torch.Tensor]:
        """Batches on the network's device, after the spatial transform and the alignment."""
        for batch in in_batches(rows, BATCH):
            signals = torch.from_numpy(self.spatial.read(source, batch)).to(self.device)
            yield torch.tensor(reference["whitening"], device=self.device) @ signals if reference else signals

    def logits(self, signals: torch.Tensor) -> torch.Tensor:
        """Of a batch of `signals`, as the network gives them outside training."""
        return logits_of(self.module.eval()(self.representation(signals)))

    def outputs(self, source: Source, rows: np.ndarray, reference: Arrays | None = None) -> torch.Tensor:
        """Always in float32, so that a saved model gives the same on any machine."""
        with torch.no_grad(), full_float32(self.device):
            return torch.cat([self.logits(batch) for batch in self.signals(source, rows, reference)]).cpu()

    def predict(self, source: Source, rows: np.ndarray, reference: Arrays | None = None) -> np.ndarray:
        return answers_of(self.outputs(source, rows, reference), self.rating_scale).numpy()

"""A network with all that stands between it and the recordings, and what its decision rests on."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn

from creativenet.datamodules.sampling import in_batches, spread_out
from creativenet.datamodules.signals import BATCH, AlignedSignals, whitening
from creativenet.datamodules.spatial import Spatial
from creativenet.datamodules.tensors import Representation
from creativenet.errors import UserError
from creativenet.exhibit import Exhibit
from creativenet.models.contract import Arrays, Fitted, Job, Setup, nested
from creativenet.models.networks.training.devices import full_float32
from creativenet.windows import Geometry, Source

RATING_SCALE, N_VALUES = "rating_scale", "n_values"  # stored beside the weights
TOP_HZ = 50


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

    def exhibits(self, job: Job) -> list[Exhibit]:
        windows, fold, device = job.windows, job.fold, self.device
        rows = spread_out(fold.validation if len(fold.validation) else fold.train, windows.labels, 16)
        signals = AlignedSignals.on(windows, self.spatial, fold.reference, self.setup.align_method)[rows]
        if device.type == "mps":  # PyTorch lacks some gradients of complex numbers on Apple's GPUs
            self.place(torch.device("cpu"))
        try:
            labels = torch.from_numpy(windows.labels[rows]).to(self.device)
            return attribution(self.logits, signals.to(self.device), labels, self.spatial.geometry)
        finally:
            self.place(device)


def attribution(
    model: Callable[[torch.Tensor], torch.Tensor],
    signals: torch.Tensor,
    labels: torch.Tensor,
    geometry: Geometry,
) -> list[Exhibit]:
    """Gradient times input in the frequency domain, from `signals` (windows, channels, samples).

    That is the change in the true class's logit, less the mean logit, when one channel's amplitude in one
    1 Hz band grows. For a rating, it is the change in the one output.
    """
    length = signals.shape[-1]
    hertz = (torch.fft.rfftfreq(2 * length, 1 / geometry.sfreq).round().long()).to(signals.device)
    top = min(TOP_HZ, int(hertz[-1]) - 1)
    gains = torch.ones(*signals.shape[:2], top + 2, device=signals.device, requires_grad=True)
    with (
        torch.enable_grad(),
        torch.backends.cudnn.flags(enabled=False),
    ):  # cuDNN's LSTM has no gradient in eval
        spectrum = (
            torch.fft.rfft(torch.cat([signals, signals.flip(-1)], -1)) * gains[..., hertz.clamp(max=top + 1)]
        )
        logits = model(torch.fft.irfft(spectrum)[..., :length])
        margins = logits if logits.shape[1] == 1 else logits.gather(1, labels[:, None]) - logits.mean(1, True)
        (slope,) = torch.autograd.grad(margins.sum(), gains)
    values = slope.abs().mean(0)[:, 1 : top + 1].cpu().numpy()
    values = np.nan_to_num(values / max(values.sum(), 1e-30))
    caption = (
        "How much the decision changes when one channel's amplitude at one frequency grows, as a share of "
        "all such changes. It shows what the network is sensitive to, not what differs between the classes."
    )
    frequencies, channels = list(range(1, top + 1)), geometry.channels
    shown = "Attribution", channels, frequencies, values.tolist(), caption, "frequency (Hz)"
    if len(channels) <= 4:
        return [Exhibit("lines", *shown, "share")]
    scalp = "Attribution by channel", ["all frequencies"], channels, [values.sum(1).tolist()]
    return [Exhibit("image", *shown, "channel"), Exhibit("scalp", *scalp)]

"""A network with everything that stands between it and the recordings.

Which channels and frequencies a network's decision rests on.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import nn

from creativenet.datamodules.module import in_batches, spread_out
from creativenet.datamodules.spatial import Spatial
from creativenet.datamodules.tensors import Representation
from creativenet.exhibit import Exhibit
from creativenet.models.contract import Arrays, Fitted, Job, Setup
from creativenet.windows import Geometry, Source

TOP_HZ = 50


def attribution(
    model: nn.Module, signals: torch.Tensor, labels: torch.Tensor, geometry: Geometry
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


BATCH = 32
RIDGE = 1e-3  # of the mean eigenvalue: a reference or an interpolated channel leaves an empty direction
SCALE_WINDOWS = 128
RATING_SCALE = "rating_scale"


@dataclass(eq=False)
class FittedNetwork(Fitted):
    setup: Setup
    spatial: Spatial
    representation: Representation
    module: nn.Module
    convolves_images: bool = False
    rating_scale: tuple[float, float] = (
        0.0,
        1.0,
    )  # rating = offset + scale * output. At first, the mean and SD

    @property
    def device(self) -> torch.device:
        return next(self.module.parameters()).device

    def parts(self) -> nn.ModuleDict:
        return nn.ModuleDict({"representation": self.representation, "network": self.module})

    def place(self, device: torch.device) -> None:
        self.parts().to(device)
        if self.convolves_images:
            self.module.to(memory_format=torch.channels_last)

    def state(self) -> Arrays:
        state = {name: tensor.cpu().numpy() for name, tensor in self.parts().state_dict().items()}
        return state | ({RATING_SCALE: np.array(self.rating_scale)} if self.setup.regression else {})

    def standardised(self, ratings: np.ndarray | None) -> np.ndarray:
        """`ratings` as the network's output should give them."""
        return ((np.asarray(ratings) - self.rating_scale[0]) / self.rating_scale[1]).astype(np.float32)

    def reference(self, source: Source, rows: np.ndarray) -> Arrays:
        """Euclidean alignment (He and Wu 2020): the inverse square root of the mean covariance."""
        total = torch.zeros((), dtype=torch.float64)
        for signals in self.signals(source, rows):
            centred = signals - signals.mean(-1, keepdim=True)
            total = total + (centred @ centred.mT).sum(0).cpu()
        mean = total.numpy() / (len(rows) * self.setup.geometry.n_samples)
        values, vectors = np.linalg.eigh(
            mean if self.setup.align_method == "whiten" else np.diag(np.diag(mean))
        )
        return {
            "whitening": (vectors / np.sqrt(values + RIDGE * values.mean() + 1e-20) @ vectors.T).astype("f4")
        }

    def references(self, job: Job) -> dict[str, Arrays]:
        return {
            name: self.reference(job.windows, rows)
            for name, rows in job.windows.by_domain(job.fold.reference).items()
        }

    def signals(
        self, source: Source, rows: np.ndarray, reference: Arrays | None = None
    ) -> Iterator[torch.Tensor]:
        """Batches on the network's device, after the spatial transform and the alignment."""
        for batch in in_batches(rows, BATCH):
            signals = torch.from_numpy(self.spatial.read(source, batch)).to(self.device)
            yield torch.tensor(reference["whitening"], device=self.device) @ signals if reference else signals

    def sample(self, job: Job, rows: np.ndarray, references: dict[str, Arrays]) -> Iterator[torch.Tensor]:
        """`signals` of several subjects, in the order of `by_domain`."""
        for domain, own in job.windows.by_domain(rows).items():
            yield from self.signals(job.windows, own, references.get(domain))

    def fit_scales(self, job: Job, references: dict[str, Arrays]) -> None:
        rows = spread_out(job.fold.train, job.windows.labels, SCALE_WINDOWS)
        self.representation.fit(map(self.representation.compute, self.sample(job, rows, references)))
        if own := getattr(self.module, "fit_scales", None):  # a network may set scales of its own
            own(torch.cat([self.representation(batch) for batch in self.sample(job, rows, references)]))

    def recentre(self, job: Job) -> None:
        """Fit the offset of predicted ratings on training windows, and shrink them if they vary too much.

        Short training can leave the last layer several SDs off. Predictions are never stretched, because
        the fit to training windows flatters them.
        """
        rows = spread_out(job.fold.train, job.windows.labels, 2 * SCALE_WINDOWS)
        true = np.asarray(job.windows.targets)[rows]
        said = self.predict_aligned(job.windows, rows, job.fold.reference)[:, 0]
        gain = float(np.clip(np.cov(true, said, ddof=0)[0, 1] / (said.var() or 1), 0.05, 1))
        mean, sd = self.rating_scale
        self.rating_scale = float(true.mean() + gain * (mean - said.mean())), gain * sd

    def outputs(self, source: Source, rows: np.ndarray, reference: Arrays | None = None) -> torch.Tensor:
        """Always in float32, so that a saved model gives the same on any machine."""
        self.module.eval()
        with torch.no_grad():
            return torch.cat(
                [self.module(self.representation(batch)) for batch in self.signals(source, rows, reference)]
            ).cpu()

    def predict(self, source: Source, rows: np.ndarray, reference: Arrays | None = None) -> np.ndarray:
        outputs, (mean, sd) = self.outputs(source, rows, reference).double(), self.rating_scale
        return (mean + sd * outputs if self.setup.regression else outputs.softmax(1)).numpy()

    def exhibits(self, job: Job) -> list[Exhibit]:
        pool = job.fold.validation if len(job.fold.validation) else job.fold.train
        groups = job.windows.by_domain(spread_out(pool, job.windows.labels, 16))
        rows = np.concatenate(list(groups.values()))
        signals = torch.cat(list(self.sample(job, rows, self.references(job))))
        labels = torch.from_numpy(job.windows.labels[rows]).to(self.device)
        return attribution(
            nn.Sequential(self.representation, self.module).eval(), signals, labels, self.spatial.geometry
        )

"""Windows as images: one wavelet scalogram per channel, stacked (Shemyakina 2023)."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated

import matplotlib
import numpy as np
import torch
from pydantic import Field
from torch.nn import functional

from creativenet.datamodules.inputs import Inputs
from creativenet.datamodules.representation.tensors import Representation
from creativenet.datamodules.wavelets import RowSums, WaveletTransform
from creativenet.errors import UserError, nearest
from creativenet.exhibit import Exhibit
from creativenet.settings import Count, Positive
from creativenet.windows import Geometry

IMAGENET_MEAN, IMAGENET_STD = np.array([0.485, 0.456, 0.406]), np.array([0.229, 0.224, 0.225])
LIMIT_QUANTILE = 0.995


@dataclass(frozen=True)
class Scalogram(Inputs):
    kind = "image"

    name: str = "scalogram"
    channels: tuple[str, ...] | None = ("Fz", "Pz")
    csd: bool = True
    wavelet: str = "morlet"
    """`morlet` is MATLAB's analytic Morlet. Any continuous wavelet of PyWavelets works too, such as
    `cmor1.5-1.0` or `mexh`.
    """
    low_hz: Positive = 3.0
    """The lowest frequency."""
    high_hz: Positive = 30.0
    """The highest frequency, from which the others are counted down."""
    voices_per_octave: Count = 40
    """The number of frequencies in each octave."""
    size_px: Annotated[int, Field(ge=32, le=2048)] = 224
    """The side of the square image."""
    limit: Positive | None = None
    """The magnitude at the top of the colour scale, in µV (µV/cm² with CSD). `null` takes the 99.5th
    percentile of the training set.
    """
    colormap: str | None = None
    """A Matplotlib name, such as `jet`. `null` is grey."""

    def __post_init__(self) -> None:
        if self.low_hz >= self.high_hz:
            raise UserError(
                f"datamodule.low_hz={self.low_hz:g} must lie below datamodule.high_hz={self.high_hz:g}."
            )
        if self.colormap and self.colormap not in matplotlib.colormaps:
            raise UserError(
                f"Unknown datamodule.colormap={self.colormap}. {nearest(self.colormap, ['jet', 'viridis'])}"
            )

    @property
    def frequencies(self) -> np.ndarray:
        """In Hz, from the top of the image down."""
        steps = int(self.voices_per_octave * math.log2(self.high_hz / self.low_hz) + 1e-9)
        return self.high_hz * 2.0 ** (-np.arange(steps + 1) / self.voices_per_octave)

    def representation(self, geometry: Geometry) -> "ScalogramImage":
        if self.high_hz >= geometry.sfreq / 2:
            raise UserError(
                f"datamodule.high_hz={self.high_hz:g} must lie below half the sampling rate "
                f"({geometry.sfreq / 2:g} Hz)."
            )
        return ScalogramImage(geometry, self)

    def describe(self) -> str:
        return (
            f"{self.size_px} x {self.size_px} images of {self.wavelet} scalograms ({self.low_hz:g} to "
            f"{self.high_hz:g} Hz, {self.voices_per_octave} voices per octave) of {super().describe()}"
        )


class ScalogramImage(Representation):
    """(windows, 3, size, size), normalised as ImageNet is.

    Until it has a limit, each image uses its own peak.
    """

    limit: torch.Tensor
    palette: torch.Tensor

    def __init__(self, geometry: Geometry, settings: Scalogram) -> None:
        super().__init__(geometry)
        self.settings = settings
        # In a long window the envelope moves faster than the pixels: take several columns for each.
        columns = math.ceil(geometry.n_samples / geometry.sfreq * settings.high_hz / settings.size_px)
        self.transform = WaveletTransform(
            settings.wavelet,
            settings.frequencies,
            geometry.sfreq,
            geometry.n_samples,
            columns * settings.size_px,
        )
        self.n_rows = len(geometry.channels) * len(settings.frequencies)
        self.resize_rows = RowSums(_row_weights(self.n_rows, settings.size_px))
        colours = matplotlib.colormaps[settings.colormap or "gray"].resampled(256)(np.arange(256))[:, :3]
        self.register_buffer("limit", torch.tensor(settings.limit or 0.0))
        self.register_buffer("palette", torch.tensor((colours - IMAGENET_MEAN) / IMAGENET_STD).float(), False)

    def compute(self, signals: torch.Tensor) -> torch.Tensor:
        """(windows, channels, frequencies, columns)."""
        return self.transform(signals)

    def fit(self, computed: Iterable[torch.Tensor]) -> None:
        if self.settings.limit is None:
            sample = torch.cat([batch[..., ::4, ::8].flatten() for batch in computed])
            self.limit.copy_(sample.kthvalue(math.ceil(LIMIT_QUANTILE * len(sample))).values)

    def scale(self, computed: torch.Tensor) -> torch.Tensor:
        size, stacked, limit = self.settings.size_px, computed.flatten(1, 2), self.limit
        if computed.device.type == "cpu" and not computed.requires_grad and limit > 0:
            has_width = stacked.shape[1:] == (self.n_rows, size)
            image = self.resize_rows(stacked)[:, None] if has_width else _resized(stacked, size)
            top = max(float(limit), 1e-12)
            level = image.clamp_(max=top)
        else:  # nothing here reads a value, for which a GPU would have to wait
            image = _resized(stacked, size)
            limit = torch.where(limit > 0, limit, image.amax((2, 3), keepdim=True))
            level, top = (image / limit.clamp(min=1e-12)).clamp_(max=1), 1.0
        if self.settings.colormap is None:
            black, white = self.palette[0, :, None, None], self.palette[-1, :, None, None]
            return torch.addcmul(black, level, (white - black) / top)
        place = level[:, 0].nan_to_num() / top * 255
        index = place.round().int()
        colours = functional.embedding(index, self.palette)
        if place.requires_grad:  # a look-up has no gradient, and attribution needs one
            slope = functional.embedding(index, torch.gradient(self.palette, dim=0)[0])
            colours = colours + (place - place.detach())[..., None] * slope
        return colours.permute(0, 3, 1, 2)

    def example(self, computed: np.ndarray, title: str) -> Exhibit:
        geometry, every = self.geometry, max(1, computed.shape[-1] // 112)
        times = (
            (np.arange(computed.shape[-1]) + 0.5) / computed.shape[-1] * geometry.n_samples / geometry.sfreq
        )
        return Exhibit(
            "image",
            f"{title}, {geometry.channels[0]}",
            self.settings.frequencies[::-2].tolist(),
            (geometry.start_s + times[::every]).tolist(),
            computed[0, ::-2, ::every].round(4).tolist(),
            x_label="time (s)",
            y_label="frequency (Hz)",
        )


def _resized(images: torch.Tensor, size: int) -> torch.Tensor:
    """(windows, rows, columns) to (windows, 1, size, size), bilinearly and without aliasing."""
    return functional.interpolate(images[:, None], (size, size), mode="bilinear", antialias=True)


def _row_weights(rows: int, height: int) -> np.ndarray:
    """The matrix (height, rows) by which `_resized` multiplies an image that keeps its width."""
    step = rows / height
    distances = np.abs(np.arange(rows) + 0.5 - step * (np.arange(height)[:, None] + 0.5))
    weights = (1 - distances / max(1, step)).clip(0)
    return weights / weights.sum(1, keepdims=True)

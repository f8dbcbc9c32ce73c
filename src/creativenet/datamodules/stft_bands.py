"""Windows as band power over time: (windows, bands, frames, channels) (Chung 2023)."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch

from creativenet.datamodules.inputs import Inputs
from creativenet.datamodules.representation import Bands, band_masks
from creativenet.datamodules.tensors import Representation
from creativenet.errors import UserError
from creativenet.exhibit import Exhibit
from creativenet.settings import Count, Positive
from creativenet.windows import Geometry

CHUNG_BANDS: Bands = {"delta": (1, 4), "theta": (4, 8), "alpha": (8, 13), "beta": (13, 30), "gamma": (30, 50)}
CPU_CHUNK = 1 << 18  # values of frames or spectra at a time, so that they stay in the processor's cache


@dataclass(frozen=True)
class StftBands(Inputs):
    kind = "frames"

    name: str = "stft_bands"
    bands: Bands = field(default_factory=CHUNG_BANDS.copy)
    """Each as `name: [low, high]` in Hz, as in `{alpha:[8,13],beta:[13,30]}`."""
    frame_s: Positive = 0.1
    """The length of a Hamming frame."""
    hop_s: Positive = 0.01
    """The time from one frame to the next."""
    n_fft: Count | Literal["auto"] | None = "auto"
    """The length of the FFT. `auto` is 512 up to 512 Hz, and above that keeps the bins 0.98 Hz apart. `null`
    pads nothing.
    """
    stop_s: Positive | None = None
    """Keep the frames centred from the event to this time. `null` keeps them to the window's end."""
    baseline: bool = True
    """Where windows start before their event, divide by the mean power there."""
    zscore_time: bool = False
    """Standardise each band and channel over a window's frames. This cancels the effect of `baseline`."""

    def representation(self, geometry: Geometry) -> "BandTensor":
        return BandTensor(geometry, self)

    def describe(self) -> str:
        return (
            f"log power of {super().describe()} in {len(self.bands)} bands "
            f"({self.frame_s:g} s Hamming frames every {self.hop_s:g} s)"
        )


class BandTensor(Representation):
    """Power in dB, averaged over each band's bins. `times` are the kept frames' centres, from the event."""

    basis: torch.Tensor
    pooling: torch.Tensor
    mean: torch.Tensor
    spread: torch.Tensor

    def __init__(self, geometry: Geometry, settings: StftBands) -> None:
        super().__init__(geometry)
        self.settings = settings
        self.frame = round(settings.frame_s * geometry.sfreq)
        self.hop = max(1, round(settings.hop_s * geometry.sfreq))
        starts = np.arange(0, geometry.n_samples - self.frame + 1, self.hop)
        centres = np.round(geometry.start_s + (starts + self.frame / 2) / geometry.sfreq, 9)
        self.onset = int((centres < 0).sum())
        self.times = centres[(centres >= 0) & (centres <= (settings.stop_s or np.inf))]
        if self.frame < 2 or len(self.times) < 2:
            raise UserError(
                f"datamodule.frame_s={settings.frame_s:g} and datamodule.hop_s={settings.hop_s:g} give "
                "fewer than two frames after the event. Change them, datamodule.stop_s or "
                "data.windows.length_s."
            )
        automatic = 512 if geometry.sfreq <= 512 else round(geometry.sfreq * 512 / 500)
        n_fft = max(automatic if settings.n_fft == "auto" else settings.n_fft or 0, self.frame)
        masks = band_masks(settings.bands, n_fft, geometry.sfreq, "datamodule.bands")
        bins = np.flatnonzero(masks.any(0))
        # Short frames and few bins: a matrix product beats a padded FFT.
        waves = np.hamming(self.frame)[:, None] * np.exp(
            -2j * np.pi * np.outer(np.arange(self.frame), bins) / n_fft
        )
        self.register_buffer("basis", torch.tensor(np.stack([waves.real, waves.imag])).float(), False)
        self.register_buffer("pooling", torch.tensor(masks[:, bins].T / masks.sum(1)).float(), False)
        self.register_buffer("mean", torch.zeros(len(masks), 1, len(geometry.channels)))
        self.register_buffer("spread", torch.ones_like(self.mean))

    def compute(self, signals: torch.Tensor) -> torch.Tensor:
        n_values = signals.shape[1] * (signals.shape[2] // self.hop) * max(self.basis.shape[1:])
        chunk = max(1, CPU_CHUNK // n_values)
        if signals.device.type == "cpu" and len(signals) > chunk:
            return torch.cat([self._bands(part) for part in signals.split(chunk)])
        return self._bands(signals)

    def _bands(self, signals: torch.Tensor) -> torch.Tensor:
        frames = signals.unfold(-1, self.frame, self.hop).contiguous()
        power = (frames @ self.basis[0]).square() + (frames @ self.basis[1]).square() + 1e-12
        if self.settings.baseline and self.onset:
            power = power / power[:, :, : self.onset].mean(2, keepdim=True)
        bands = (10 * power.log10() @ self.pooling).permute(0, 3, 2, 1)
        if self.settings.zscore_time:
            bands = (bands - bands.mean(2, keepdim=True)) / (bands.std(2, keepdim=True) + 1e-6)
        return bands[:, :, self.onset : self.onset + len(self.times)]

    def fit(self, computed: Iterable[torch.Tensor]) -> None:
        spread, mean = torch.std_mean(torch.cat(list(computed)), (0, 2))
        self.mean.copy_(mean[:, None])
        self.spread.copy_(spread.clamp(min=1e-6)[:, None])

    def scale(self, computed: torch.Tensor) -> torch.Tensor:
        return (computed - self.mean) / self.spread

    def example(self, computed: np.ndarray, title: str) -> Exhibit:
        unit = "z over time" if self.settings.zscore_time else "dB"
        return Exhibit(
            "lines",
            title,
            list(self.settings.bands),
            self.times.tolist(),
            computed.mean(-1).tolist(),
            x_label="time (s)",
            y_label=f"mean power ({unit})",
        )

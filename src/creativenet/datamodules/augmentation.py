"""Changes to training windows that should leave the mental state as it was.

They act on signals (windows, channels, samples), before the representation, so they serve every network.
Each does what one of braindecode's transforms does, but in float32 on the signals' device, and without
waiting for it. Only the few numbers that steer a change are drawn on the host.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch

from creativenet.errors import UserError, nearest
from creativenet.windows import Geometry

Augmentation = Callable[[torch.Tensor], torch.Tensor]


@dataclass(frozen=True)
class _Source:
    """What an augmentation needs beside the signals."""

    rng: np.random.RandomState
    sfreq: float

    def uniform(self, like: torch.Tensor, low: float, high: float, *shape: int) -> torch.Tensor:
        """Numbers of shape (windows, *shape), on the device of `like`."""
        return _sent(self.rng.uniform(low, high, (len(like), *shape)).astype(np.float32), like)


def _sent(values: np.ndarray, like: torch.Tensor) -> torch.Tensor:
    return torch.from_numpy(values).to(like.device, non_blocking=like.is_cuda)


def _noise(signals: torch.Tensor, source: _Source) -> torch.Tensor:
    seed, generator = int(source.rng.randint(2**31 - 1)), None
    with suppress(RuntimeError):  # a device with no generator of its own takes the global one
        generator = torch.Generator(signals.device).manual_seed(seed)
    return signals + torch.empty_like(signals).normal_(0, 0.2, generator=generator)


def _amplitude(signals: torch.Tensor, source: _Source) -> torch.Tensor:
    return signals * source.uniform(signals, 0.7, 1.4, signals.shape[1], 1)


def _channel_dropout(signals: torch.Tensor, source: _Source) -> torch.Tensor:
    return signals * torch.sigmoid(1000 * (source.uniform(signals, 0, 1, signals.shape[1], 1) - 0.1))


def _time_mask(signals: torch.Tensor, source: _Source) -> torch.Tensor:
    samples = signals.shape[-1]
    length, steepness = max(1, samples // 8), 1000 / samples
    since = torch.arange(samples, device=signals.device) - source.uniform(signals, 0, samples - length, 1, 1)
    return signals * (torch.sigmoid(-steepness * since) + torch.sigmoid(steepness * (since - length)))


def _frequency_shift(signals: torch.Tensor, source: _Source) -> torch.Tensor:
    """The real part of the analytic signal, turned at a rate of up to 1 Hz."""
    samples = signals.shape[-1]
    padded = 2 ** math.ceil(math.log2(samples))
    spectrum = -1j * torch.fft.rfft(signals, padded)
    spectrum[..., 0] = spectrum[..., -1] = 0
    hilbert = torch.fft.irfft(spectrum, padded)[..., :samples]
    times = torch.arange(samples, device=signals.device) / source.sfreq
    angle = 2 * math.pi * source.uniform(signals, -1, 1, 1, 1) * times
    return signals * angle.cos() - hilbert * angle.sin()


def _phase_surrogate(signals: torch.Tensor, source: _Source) -> torch.Tensor:
    """A random phase for each frequency, the same in all channels."""
    samples = signals.shape[-1]
    angle = source.uniform(signals, 0, 2 * math.pi, 1, (samples - 1) // 2)
    angle = torch.nn.functional.pad(angle, (1, 1 - samples % 2))  # the mean and the Nyquist term stay real
    shifted: torch.Tensor = torch.fft.irfft(
        torch.fft.rfft(signals) * torch.complex(angle.cos(), angle.sin()), samples
    )
    return shifted


AUGMENTATIONS: dict[str, Callable[[torch.Tensor, _Source], torch.Tensor]] = {
    "noise": _noise,
    "amplitude": _amplitude,
    "channel_dropout": _channel_dropout,
    "time_mask": _time_mask,
    "frequency_shift": _frequency_shift,
    "phase_surrogate": _phase_surrogate,
    "time_reverse": lambda signals, _: signals.flip(-1),
    "sign_flip": lambda signals, _: -signals,
}


def check_augmentations(names: Sequence[str]) -> None:
    for name in names:
        if name not in AUGMENTATIONS:
            raise UserError(f"trainer.augment: unknown augmentation '{name}'. {nearest(name, AUGMENTATIONS)}")


def augmentation(
    names: Sequence[str], probability: float, geometry: Geometry, seed: Sequence[int]
) -> Augmentation:
    """A function that applies each of `names` to a window with `probability`."""
    if not names:
        return lambda signals: signals
    source = _Source(np.random.RandomState(list(seed)), geometry.sfreq)

    def augment(signals: torch.Tensor) -> torch.Tensor:
        # Noise has a size, and masks go to zero: work in each channel's own standard deviation.
        deviation, mean = torch.std_mean(signals, -1, keepdim=True)
        signals = (signals - mean) / (deviation + 1e-12)
        for name in names:
            if len(chosen := np.flatnonzero(source.rng.uniform(size=len(signals)) < probability)):
                rows = _sent(chosen, signals)
                signals.index_copy_(0, rows, AUGMENTATIONS[name](signals.index_select(0, rows), source))
        return signals * deviation + mean

    return augment

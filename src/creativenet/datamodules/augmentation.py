"""Changes to training windows that should leave the mental state as it was.

They act on signals (windows, channels, samples), before the representation, so they serve every network.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch

from creativenet.errors import UserError, nearest
from creativenet.windows import Geometry

Augmentation = Callable[[torch.Tensor], torch.Tensor]

# Name -> braindecode's transform and its arguments for a given window shape.
AUGMENTATIONS: dict[str, tuple[str, Callable[[Geometry], dict[str, object]]]] = {
    "noise": ("GaussianNoise", lambda _: {"std": 0.2}),
    "amplitude": ("AmplitudeScale", lambda _: {"interval": (0.7, 1.4)}),
    "channel_dropout": ("ChannelsDropout", lambda _: {"p_drop": 0.1}),
    "time_mask": ("SmoothTimeMask", lambda shape: {"mask_len_samples": max(1, shape.n_samples // 8)}),
    "frequency_shift": ("FrequencyShift", lambda shape: {"sfreq": shape.sfreq, "max_delta_freq": 1.0}),
    "phase_surrogate": ("FTSurrogate", lambda _: {}),
    "time_reverse": ("TimeReverse", lambda _: {}),
    "sign_flip": ("SignFlip", lambda _: {}),
}


def check_augmentations(names: Sequence[str]) -> None:
    for name in names:
        if name not in AUGMENTATIONS:
            raise UserError(f"trainer.augment: unknown augmentation '{name}'. {nearest(name, AUGMENTATIONS)}")


def augmentation(
    names: Sequence[str], probability: float, geometry: Geometry, seed: Sequence[int]
) -> Augmentation:
    """Applies each of `names` to a window with `probability`."""
    if not names:
        return lambda signals: signals
    from braindecode import augmentation as library

    rng = np.random.RandomState(list(seed))
    transforms = [
        getattr(library, kind)(probability=probability, random_state=rng, **arguments(geometry))
        for kind, arguments in map(AUGMENTATIONS.__getitem__, names)
    ]

    def augment(signals: torch.Tensor) -> torch.Tensor:
        # braindecode's noise has an absolute size, and masks go to zero: work in each channel's own spread.
        spread, mean = torch.std_mean(signals, -1, keepdim=True)
        signals = (signals - mean) / (spread + 1e-12)
        for transform in transforms:
            signals = transform(signals)
        return signals * spread + mean

    return augment

"""Steadier probabilities, from the past alone."""

import math

import numpy as np

from creativenet.errors import UserError


class Smoother:
    """An exponential moving average with the time constant `smooth_s`, over steps that may be uneven."""

    def __init__(self, smooth_s: float | None) -> None:
        if smooth_s is not None and not 0 <= smooth_s < math.inf:
            raise UserError(f"--smooth {smooth_s:g} is not a time. Give seconds, or 0 for no smoothing.")
        self._smooth_s = smooth_s
        self._last: tuple[float, np.ndarray] | None = None

    def __call__(self, time_s: float, probabilities: np.ndarray) -> np.ndarray:
        if self._smooth_s and self._last:
            kept = math.exp(-(time_s - self._last[0]) / self._smooth_s)
            probabilities = kept * self._last[1] + (1 - kept) * probabilities
        self._last = time_s, probabilities
        return probabilities

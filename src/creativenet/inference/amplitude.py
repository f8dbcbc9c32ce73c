"""Noticing a signal in the wrong unit, for which a model would still give confident answers.

Warns
-----
amplitude
    The signal is over 20 times larger or smaller than in training, which is usually a wrong unit. Set
    `data.read.unit` or `data.read.scale`.
"""

import logging

import numpy as np

from creativenet.caveats import Caveat
from creativenet.windows import Windows

FAR = 20.0  # people and caps differ by less; units differ by 1000


def typical_amplitude(signals: np.ndarray) -> float:
    """The median standard deviation of (windows, channels, samples)."""
    return float(np.median(signals.std(-1)))


def amplitude_of(windows: Windows, rows: np.ndarray) -> float:
    return typical_amplitude(windows.read(rows[:: max(1, len(rows) // 32)]))


def amplitude_caveats(owner: str, amplitude_v: float, trained_v: float) -> list[Caveat]:
    message = (
        f"{owner} has a typical amplitude of {amplitude_v * 1e6:.3g} µV, and the training data had "
        f"{trained_v * 1e6:.3g} µV, so these predictions mean little. Check the electrodes; fix a wrong "
        "unit with data.read.scale=FACTOR."
    )
    far = trained_v and not trained_v / FAR < amplitude_v < trained_v * FAR
    return [Caveat("amplitude", message)] if far else []


def check_amplitude(owner: str, amplitude_v: float, trained_v: float) -> None:
    for caveat in amplitude_caveats(owner, amplitude_v, trained_v):
        logging.getLogger(__name__).warning("Warning (%s): %s", caveat.code, caveat.message)

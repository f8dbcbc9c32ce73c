"""When a muscle is active, from the envelope of its EMG."""

import itertools
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage, signal

from creativenet.recordings.events import Marker
from creativenet.settings import Positive, Settings

_HIGH_PASS_HZ = 20.0
_MAINS_HZ = (50.0, 60.0)


@dataclass(frozen=True)
class EmgSettings(Settings):
    threshold: Annotated[float, Field(gt=1)] = 3.0
    """A muscle is on while its 50 ms RMS above 20 Hz exceeds this multiple of its quiet level."""
    shortest_s: Positive = 0.15
    """Briefer pauses are bridged, and then briefer bursts are dropped."""

    def periods(self, emg: np.ndarray, sfreq: float) -> list[Marker]:
        """Spans named `on` and `off` that cover (samples,) without a gap."""
        power = _muscle_band(emg, sfreq) ** 2
        settled = _mean_over(power, 0.25 * sfreq)
        # Stretches of digital silence are padding or a loose lead, and say nothing about the quiet level.
        alive = _mean_over(np.diff(emg, prepend=emg[0]) != 0, 0.25 * sfreq) > 0.1
        quiet = np.percentile(settled[alive], 5) if alive.any() else np.inf
        active = _mean_over(power, 0.05 * sfreq) > self.threshold**2 * quiet
        for state in (False, True):
            for start, stop in _runs(active):
                if active[start] == state and stop - start < self.shortest_s * sfreq:
                    active[start:stop] = not state
        return [
            Marker(start / sfreq, (stop - start) / sfreq, "on" if active[start] else "off")
            for start, stop in _runs(active)
        ]


def envelope(values: np.ndarray, length: int) -> np.ndarray:
    """The standard deviation of each `length` samples, for drawing."""
    return values[: len(values) // length * length].reshape(-1, length).std(axis=1)


def _muscle_band(emg: np.ndarray, sfreq: float) -> np.ndarray:
    """Without movement artefact or mains hum. The notches are wide, because a narrow one rings."""
    stages = [signal.butter(2, _HIGH_PASS_HZ, "high", fs=sfreq, output="sos")]
    stages += [signal.tf2sos(*signal.iirnotch(hz, 5, sfreq)) for hz in _MAINS_HZ if hz < 0.45 * sfreq]
    # Forwards only: a zero-phase filter would spread a burst to before its onset.
    return signal.sosfilt(np.vstack(stages), emg - emg[0])


def _mean_over(values: np.ndarray, samples: float) -> np.ndarray:
    return ndimage.uniform_filter1d(values.astype(float), max(round(samples), 1))


def _runs(states: np.ndarray) -> list[tuple[int, int]]:
    edges = [0, *(np.flatnonzero(np.diff(states)) + 1).tolist(), len(states)]
    return list(itertools.pairwise(edges))

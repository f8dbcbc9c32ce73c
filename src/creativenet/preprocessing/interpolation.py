"""Spherical-spline interpolation of bad channels (Perrin et al. 1989)."""

from dataclasses import dataclass

import numpy as np

from creativenet.preprocessing.electrodes import (
    good_rows,
    names,
    placed,
    positions,
    rows_of,
    samples,
    set_aside,
)
from creativenet.preprocessing.step import Log, Raw, Step

_FEWEST_SOURCES = 3
_USUAL_CENTRE = np.array([0.0, 0.0, 0.04])  # of a head, in MNE's head frame


@dataclass(frozen=True)
class Interpolate(Step):
    """Replaces every bad EEG channel. One that has no position, or too few neighbours, stops being EEG."""

    def describe(self) -> str:
        return "completed by spherical-spline interpolation of bad channels"

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        bad = [row for row in rows_of(raw, "eeg") if raw.ch_names[row] in raw.info["bads"]]
        sources = placed(raw, good_rows(raw))
        targets = placed(raw, bad) if len(sources) >= _FEWEST_SOURCES else []
        if targets:
            points = centred(positions(raw, sources + targets))
            weights = spline_weights(points[: len(sources)], points[len(sources) :])
            samples(raw)[targets] = weights @ samples(raw)[sources]
            raw.info["bads"] = [name for name in raw.info["bads"] if name not in names(raw, targets)]
        dropped = names(raw, [row for row in bad if row not in targets])
        log: Log = {"interpolated": names(raw, targets), "dropped": dropped}
        if dropped:
            set_aside(raw, dropped)
            log["fallback"] = (
                f"Bad channels were dropped, for want of positions to interpolate from: {', '.join(dropped)}."
            )
        return raw, log


def centred(points: np.ndarray) -> np.ndarray:
    """(channels, 3), from the centre of the sphere that fits them. A few, or a strip, define no sphere."""
    solution = np.linalg.lstsq(np.c_[2 * points, np.ones(len(points))], (points**2).sum(axis=1))[0][:3]
    plausible = len(points) >= 8 and np.linalg.norm(solution - _USUAL_CENTRE) < 0.05
    return np.asarray(points - (solution if plausible else _USUAL_CENTRE))


def spline_weights(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(targets, sources), from centred positions. MNE's public route would copy the recording each time."""
    from mne.channels.interpolation import _make_interpolation_matrix

    return np.asarray(_make_interpolation_matrix(sources, targets))

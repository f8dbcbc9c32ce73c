"""Marking bad EEG channels, and replacing them by spherical splines (Perrin et al. 1989)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from creativenet.preprocessing.step import (
    Log,
    Raw,
    Seed,
    Step,
    good_rows,
    mark,
    names,
    pieces,
    placed,
    positions,
    rows_of,
    runs,
    samples,
    usable,
)
from creativenet.preprocessing.steps.filters import BandPass, check_band
from creativenet.recordings.channels import set_aside
from creativenet.recordings.head_model import centred
from creativenet.settings import Count, Fraction, NonNegative, Positive

_FEWEST_SOURCES = 3


@dataclass(frozen=True)
class Interpolate(Step):
    """Replaces every bad EEG channel by spherical splines. One that has no position, or too few neighbours,
    stops being EEG.

    This also happens after the last step, for channels that a file or a step marked bad.
    """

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


def spline_weights(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(targets, sources), from centred positions. MNE's public route would copy the recording each time."""
    from mne.channels.interpolation import _make_interpolation_matrix

    return np.asarray(_make_interpolation_matrix(sources, targets))


_FLAT_V = 1e-12  # far below any amplifier's step, far above what a filter's rounding leaves of a constant
_MOST_PIECES = 60  # enough to estimate a share of the time; keeps the cost apart from the length


@dataclass(frozen=True)
class FlatChannels(Step):
    """A channel is bad if it is flat for `duration_s`, or throughout a shorter recording."""

    duration_s: Positive | None = 5.0
    """How long a channel may be flat; `null` turns the step off. Put it before any filter. Where all
    channels are flat, the span becomes `BAD_flat`.
    """

    @property
    def idle(self) -> bool:
        return self.duration_s is None

    def describe(self) -> str:
        return f"checked for channels that are flat for {self.duration_s:g} s"

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        rows, good = good_rows(raw), usable(raw)
        length = max(min(round((self.duration_s or 0) * raw.info["sfreq"]), good.sum()) - 1, 1)
        still = np.array([np.abs(np.diff(samples(raw)[row, good])) < _FLAT_V for row in rows])
        # Where all stand still for a time, the amplifier paused: that is no channel's fault.
        paused, times = np.zeros_like(good), np.flatnonzero(good)
        for start, stop in runs(np.asarray(still.all(axis=0))):
            if length <= stop - start < still.shape[1]:
                paused[times[start : stop + 1]], still[:, start:stop] = True, False
        log = mark(raw, paused, "flat") if paused.any() else {}
        flat = [row for row, line in zip(rows, still, strict=True) if (np.diff(runs(line)) >= length).any()]
        raw.info["bads"] += names(raw, flat)
        return raw, {"bad_channels": names(raw, flat), **log}


@dataclass(frozen=True)
class RansacChannels(Step):
    """A channel is bad if, for over `max_bad_time` of the time, it correlates below `min_correlation` with
    the median of its spline estimates from random subsets of the others (Bigdely-Shamlo et al. 2015).
    """

    min_correlation: Fraction = 0.8
    """A channel fails a window if it correlates less with its estimate. The step needs 16 channels with
    positions.
    """
    max_bad_time: Fraction = 0.5
    """A channel is bad if it fails over this fraction of the windows."""
    window_s: Positive = 5.0
    """The length of a window. At most 60 are judged."""
    low_hz: NonNegative | None = 2.0
    """The lower edge of the band in which channels are judged."""
    high_hz: Positive = 30.0
    """The upper edge of that band."""
    draws: Count = 50
    """The number of random subsets of channels from which the estimates are interpolated."""
    max_bad_fraction: Fraction = 0.5
    """If a larger fraction of the channels fails, none is marked, and the run says so."""
    seed: Seed = 0
    """Seeds the subsets."""
    learns: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_band(self.low_hz, self.high_hz)

    def describe(self) -> str:
        return (
            f"checked for channels that correlate below {self.min_correlation:g} with their RANSAC estimate"
        )

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        rows = placed(raw, good_rows(raw))
        if len(rows) < 16:
            return raw, {
                "fallback": "RANSAC needs 16 good channels with positions, so no channel was checked."
            }
        windows = _windows(raw, rows, BandPass(self.low_hz, self.high_hz, "fir"), self.window_s)
        if not windows:
            return raw, _too_short(self.window_s)
        weights = self._weights(centred(positions(raw, rows)))
        correlations = []
        for window in windows:
            estimates = np.sort((window.T.astype(np.float32) @ weights).reshape(-1, len(rows), self.draws))
            median = estimates[:, :, self.draws // 2].T
            correlations.append((_unit(window) * _unit(median)).sum(axis=1))
        bad_time = (np.array(correlations) < self.min_correlation).mean(axis=0)
        return raw, _condemn(raw, rows, bad_time > self.max_bad_time, self.max_bad_fraction, "warning")

    def _weights(self, points: np.ndarray) -> np.ndarray:
        """(channels, channels * draws)."""
        rng, count = np.random.default_rng(self.seed), len(points)
        weights = np.zeros((count, count, self.draws), dtype=np.float32)
        # EEGLAB takes a quarter. Of a sparse cap that is too few to predict even a good channel.
        size, used = max(round(count / 4), min(round(count * 0.36), 16)), np.zeros(count)
        for draw in range(self.draws):
            # All are drawn equally often: a channel that is in half of the subsets would predict itself.
            subset = np.argsort(used + 2 * rng.random(count))[:size]
            used[subset] += 1
            weights[subset, :, draw] = spline_weights(points[subset], points).T
        return weights.reshape(count, -1)


@dataclass(frozen=True)
class UncorrelatedChannels(Step):
    """Chung et al. 2023: a channel is bad if, below `high_hz`, it correlates below `min_correlation` with
    over `max_unlike` of the others. A pair's correlation is its median over windows.
    """

    min_correlation: Fraction = 0.4
    """Two channels are unlike if they correlate less. The step needs 8 channels."""
    max_unlike: Fraction = 0.7
    """A channel is bad if it is unlike over this fraction of the others."""
    high_hz: Positive = 1.0
    """Channels are compared below this frequency."""
    window_s: Positive = 10.0
    """The length of the windows in which they are correlated."""
    max_bad_fraction: Fraction = 0.25
    """If a larger fraction of the channels fails, none is marked, and the run says so."""
    learns: ClassVar[bool] = True

    def describe(self) -> str:
        return (
            f"checked for channels that correlate below {self.min_correlation:g} with over "
            f"{self.max_unlike:.0%} of the others under {self.high_hz:g} Hz"
        )

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        rows = good_rows(raw)
        if len(rows) < 8:
            return raw, {"fallback": "The rule needs 8 good channels, so no channel was checked."}
        windows = _windows(raw, rows, BandPass(None, self.high_hz, "iir"), self.window_s)
        if not windows:
            return raw, _too_short(self.window_s)
        correlations = np.median([_unit(window) @ _unit(window).T for window in windows], axis=0)
        np.fill_diagonal(correlations, 1.0)
        unlike = (correlations < self.min_correlation).sum(axis=1) / (len(rows) - 1)
        # A sound recording fails too if it has an average reference, so that is no cause for a warning.
        return raw, _condemn(raw, rows, unlike > self.max_unlike, self.max_bad_fraction, "fallback")


def _windows(raw: Raw, rows: Sequence[int], band: BandPass, length_s: float) -> list[np.ndarray]:
    """Filtered and thinned (rows, samples) windows outside the bad spans."""
    every = band.thinning(raw.info["sfreq"])
    signal = band.filtered(raw, rows, every)
    windows = [
        signal[:, -(-at.start // every) : at.stop // every] for at in pieces(raw, length_s, _MOST_PIECES)
    ]
    return [window for window in windows if window.shape[1] > 2]


def _unit(signal: np.ndarray) -> np.ndarray:
    """Rows whose dot products are correlations. A flat row correlates with nothing."""
    signal = signal - signal.mean(axis=1, keepdims=True)
    return np.asarray(signal / np.maximum(np.linalg.norm(signal, axis=1, keepdims=True), _FLAT_V))


def _too_short(window_s: float) -> Log:
    return {"fallback": f"No unbroken stretch lasts window_s={window_s:g} s, so no channel was checked."}


def _condemn(raw: Raw, rows: Sequence[int], failed: np.ndarray, max_fraction: float, severity: str) -> Log:
    found = names(raw, np.array(rows)[failed])
    if failed.mean() > max_fraction:
        doubt = (
            f"Over {max_fraction:.0%} of the channels fail the rule, so none was marked. Either the rule "
            "does not suit the reference or the cap, or the recording is very noisy: look at it."
        )
        return {"bad_channels": [], "failed": found, severity: doubt}
    raw.info["bads"] += found
    return {"bad_channels": found}

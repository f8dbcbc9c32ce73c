"""A recording's clock: the one map from its own time to its samples, which every timed event goes through.

`clock_fitting` finds it from time stamps. A file without stamps or a counter needs none: its time is its
samples divided by its rate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from creativenet.recordings.events import GAP, Event
from creativenet.recordings.notices import problem

USUAL_RATES_HZ = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048)


@dataclass(frozen=True)
class Clock:
    """When each sample was taken. Times count from the first sample, and run straight between the knots."""

    sfreq: float  # the file's rate, at which samples count as seconds of signal
    samples: Sequence[int]  # the knots: the ends of each unbroken stretch, and more where the clock bends
    times_s: Sequence[float]
    gaps: Sequence[int] = ()  # each sample that follows a gap
    errors: Sequence[Sequence[float]] = ()  # (first sample, last sample, seconds that the map may be off)
    unsettled: int | None = None  # from this sample on, the time is unknown
    jumps: Sequence[Sequence[float]] = ()  # (sample, seconds) of the stamps' jumps, which were taken out
    start_s: float = 0.0  # the time of the first sample, as the stamps count

    def place(self, events: Sequence[Event], path: Path, stamped: bool = False) -> list[Event]:
        """`events` timed by the clock -> timed by the signal, each on its nearest sample, with its `error_s`.

        One that came during a gap goes on the sample before it: its block still starts, but no window is
        locked to it.

        Parameters
        ----------
        path : Path
            The file that the events come from, for a warning.
        stamped : bool
            The onsets count as the stamps do, and not from the first sample.
        """
        if not events:
            return []
        self._warn(path)
        onsets, durations = (np.array([event[field] for event in events], float) for field in (0, 1))
        onsets -= self.start_s * stamped
        starts, stops = self._samples_at(onsets), self._samples_at(onsets + durations)
        errors = self._errors_at(starts) + (0 if stamped else self._errors_at(np.zeros(1)))
        # A block that also ended during the gap has no signal.
        following = np.r_[np.sort(onsets), np.inf][np.searchsorted(np.sort(onsets), onsets, "right")]
        ends = np.minimum(np.where(durations > 0, onsets + durations, following), self.times_s[-1] + 1)
        errors[np.isin(starts + 1, self.gaps) & (self._samples_at(ends) <= starts + 1)] = math.inf
        placed = zip(events, starts.tolist(), stops.tolist(), errors.tolist(), strict=True)
        return [
            event._replace(onset_s=start / self.sfreq, duration_s=(stop - start) / self.sfreq, error_s=error)
            for event, start, stop, error in placed
        ]

    def gap_events(self) -> list[Event]:
        return [Event(gap / self.sfreq, 0.0, GAP) for gap in self.gaps]

    def _samples_at(self, times_s: np.ndarray) -> np.ndarray:
        inside = np.clip(times_s, self.times_s[0], self.times_s[-1])
        samples = np.rint(np.interp(inside, self.times_s, self.samples) + (times_s - inside) * self.sfreq)
        early_s = np.interp(samples, self.samples, self.times_s) - times_s
        return np.asarray(samples - (np.isin(samples, self.gaps) & (early_s > 1 / self.sfreq)))

    def _errors_at(self, samples: np.ndarray) -> np.ndarray:
        errors, samples = np.zeros(len(samples)), np.clip(samples, 0, self.samples[-1])
        for first, last, error_s in self.errors:
            errors[(first <= samples) & (samples <= last) & (errors < error_s)] = error_s
        return errors if self.unsettled is None else np.where(samples < self.unsettled - 1, errors, math.inf)

    def _warn(self, path: Path) -> None:
        if self.jumps:
            sample, size_s = self.jumps[0]
            problem(
                path,
                f"The recording's time stamps jump by {size_s:+.3g} s, {sample / self.sfreq:.1f} s into the "
                "signal, with no sample lost. Events are placed as if the clock had run on. If their own "
                "clock jumped too, correct their times.",
            )
        if self.unsettled is not None:
            problem(
                path,
                f"{self.unsettled / self.sfreq:.1f} s into the signal, the recording's time stamps, counter "
                "and signal do not settle how much time passed. Later events cannot be placed, and their "
                "trials are left out. Mark them on a trigger channel or in a marker column.",
            )


class Counter(NamedTuple):
    """What a sample counter shows."""

    counts: np.ndarray  # (samples,): each sample's number, the lost ones included
    breaks: np.ndarray  # the samples at which it skips
    restarts: np.ndarray  # those at which it begins anew
    cycle: float  # the samples that it counts before it wraps around

    @property
    def is_amplifiers(self) -> bool:
        """A count that never skips or wraps may be a mere number for each row."""
        return len(self.breaks) + len(self.restarts) > 0

    def clock(self, sfreq: float) -> Clock:
        """For a file without time stamps, which does not show how long a pause lasted."""
        knots = np.union1d(np.r_[0, self.breaks], np.r_[self.breaks, len(self.counts)] - 1)
        paused = np.intersect1d(self.breaks, self.restarts).tolist()
        times_s = self.counts[knots] / sfreq
        return Clock(
            sfreq, knots.tolist(), times_s.tolist(), self.breaks.tolist(), (), min(paused, default=None)
        )


def read_counter(values: np.ndarray) -> Counter | None:
    """`values` (samples,) may count in twos or in packets, and wrap around. None if they are no count."""
    steps = np.diff(values)
    if len(steps) < 2 or not np.isfinite(steps).all() or not (steps > 0).any():
        return None
    usual, wraps = max(float(np.median(steps)), 1.0), steps < 0
    modulus = float(np.ptp(values)) + usual
    steps = np.where(wraps, steps + modulus, steps)
    broken = steps > usual
    if broken.mean() >= 0.05 or not (per_sample := float(steps[~broken].mean())):
        return None
    counts = np.r_[0, np.cumsum(np.where(broken, 1 + (steps - usual) / per_sample, 1))]
    restarts = np.flatnonzero(wraps & (values[1:] == values.min())) + 1
    return Counter(counts, np.flatnonzero(broken) + 1, restarts, modulus / per_sample)


def rough_period(stamps: np.ndarray, counts: np.ndarray | None = None, lag: int = 1000) -> float:
    """The typical time for each count, in the stamps' unit, over `lag` stamps. They may begin anew."""
    if len(stamps) < 2:
        return 0.0
    steps, lag = np.diff(stamps), min(lag, max(len(stamps) // 4, 1))
    onward = np.r_[0, np.cumsum(np.where(steps < -10 * np.quantile(np.abs(steps), 0.99), 0, steps))]
    counted = lag if counts is None else counts[lag:] - counts[:-lag]
    return float(np.median((onward[lag:] - onward[:-lag]) / counted))


def usual_rate_hz(rate: float) -> float:
    """A headset's clock and the computer's differ slightly: within 0.2% of a usual rate is that rate."""
    usual = next((usual for usual in USUAL_RATES_HZ if abs(rate / usual - 1) < 2e-3), None)
    return float(usual or (round(rate) if abs(rate - round(rate)) < 1e-4 * rate else round(rate, 3)))

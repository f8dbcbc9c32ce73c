"""A recording's clock, from a time stamp for each sample.

A stamp is its sample's number times the sampling period, plus an offset, plus jitter. The offset steps up
where samples were lost, steps either way where the stamps jump, and bends where the two clocks drift. The
steps are found and judged, a line is fitted between each two, and what the fit leaves bounds its error.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.ndimage import median_filter
from scipy.signal import find_peaks

from creativenet.recordings.clocks import Clock, Counter, rough_period, usual_rate_hz

_STALL_S = 2.0  # stamps that stray for less than this, and return, were only late
_SPANS_S = (0.5, 1.0, 2.0, 4.0)  # the offset is averaged over these, to find the steps that jitter hides
_SIGNIFICANT = 5.0  # standard errors
_JUMP_S = 0.1  # a smaller step back may be a change of latency, or a driver that corrects its own clock

Span = tuple[int, int, float]  # the first sample, the last, and the seconds that the map may be off
Evidence = Callable[[int, int], bool]


@dataclass
class _Step:
    """A step in the offset. It lies before `sample`, or at any rate from `earliest` to `latest`."""

    cut: int  # its place among the stamps that are fitted
    sample: int
    earliest: int
    latest: int
    size_s: float
    is_sharp: bool
    # A jump is taken out. The others are followed, though after a shift the earlier offset may be right.
    kind: Literal["loss", "jump", "shift", "unsettled"] = "loss"
    is_gap: bool = False


def fit_clock(
    stamps_s: np.ndarray, counter: Counter | None = None, looks_unbroken: Evidence | None = None
) -> Clock | None:
    """The clock of the stamps (samples,), at the rate that they show. None if their time stands still.

    Parameters
    ----------
    looks_unbroken : callable, optional
        Takes the sample after a step in the stamps and the number that seem lost before it, and says whether
        the signal runs on all the same.
    """
    counts = counter.counts if counter else np.arange(len(stamps_s), dtype=float)
    breaks, last = counter.breaks if counter else np.empty(0, int), len(counts) - 1
    if not (period_s := rough_period(stamps_s)) > 0:
        return None
    # Samples that arrive together are stamped together, and only the last of them is on time.
    waits = np.abs(np.diff(stamps_s))
    on_time = np.maximum(waits, median_filter(waits, 9, mode="mirror")) >= period_s / 2
    used = np.flatnonzero(np.r_[on_time, on_time[-1]])
    lag = math.ceil(16 * len(used) / len(counts))
    if not (period_s := rough_period(stamps_s[used], counts[used], lag)) > 0:
        return None
    fit = _Fit(stamps_s[used] - stamps_s[0], counts, used, period_s)
    steps = fit.steps(breaks)
    _judge(steps, fit.period_s, counter, looks_unbroken)
    knots, times_s, errors = fit.curve([step for step in steps if step.kind != "shift"], breaks)
    for step in steps:
        if step.kind == "jump":
            times_s[knots >= step.sample] -= step.size_s
            errors.append((step.sample, last, 6 * fit.error_s))  # that of its size
        elif step.kind == "shift" or step.earliest < step.latest:
            errors.append((step.earliest, last if step.kind == "shift" else step.latest, abs(step.size_s)))
    return Clock(
        usual_rate_hz(1 / fit.period_s),
        knots.tolist(),
        np.maximum.accumulate(times_s - times_s[0]).tolist(),
        sorted({*breaks.tolist(), *(step.sample for step in steps if step.is_gap)}),
        [span for span in errors if span[2] > fit.period_s / 2],
        min((step.earliest for step in steps if step.kind == "unsettled"), default=None),
        [(step.sample, step.size_s) for step in steps if step.kind == "jump" and abs(step.size_s) >= _JUMP_S],
        float(stamps_s[0] + times_s[0]),
    )


def _judge(
    steps: Sequence[_Step], period_s: float, counter: Counter | None, looks_unbroken: Evidence | None
) -> None:
    """Give each step its kind. Time never runs back, so only a step forward may be a loss."""
    skips = set(counter.breaks.tolist()) if counter else set()
    steps = [step for step in steps if step.sample not in skips]
    clear = [step for step in steps if step.is_sharp or abs(step.size_s) >= _JUMP_S]
    ahead = [step for step in clear if step.size_s > 0]
    for back in (step for step in clear if step.size_s < 0):
        twin = min(ahead, key=lambda step: abs(step.size_s + back.size_s), default=None)
        if twin and abs(twin.size_s + back.size_s) < min(max(-back.size_s / 4, period_s), _JUMP_S / 4):
            ahead.remove(twin)  # the stamps strayed, and came back
            back.kind = twin.kind = "jump"
            back.size_s = -twin.size_s
    for step in (step for step in steps if step.kind == "loss"):
        lost, is_large = step.size_s / period_s, abs(step.size_s) >= _JUMP_S
        restarts = counter.restarts if counter else np.empty(0)
        is_pause = ((step.earliest <= restarts) & (restarts <= step.latest)).any() and is_large
        if counter and counter.is_amplifiers and not is_pause:
            whole_cycles = lost > 0 and abs(math.remainder(lost, counter.cycle)) * period_s < _JUMP_S / 4
            step.kind = "shift" if not is_large else "unsettled" if whole_cycles else "jump"
            step.is_gap = step.kind == "unsettled"
        elif lost < 0:
            step.kind, step.is_gap = ("jump", True) if is_large else ("shift", False)  # runs may be pasted
        else:
            step.is_gap = step.is_sharp or lost > 2.5
            if is_large and not is_pause:
                denied = counter is not None or (looks_unbroken and looks_unbroken(step.sample, round(lost)))
                step.kind = "unsettled" if denied else "loss"


class _Fit:
    """The offsets of the stamps at the samples `used`, and the cuts between their level stretches."""

    def __init__(self, stamps_s: np.ndarray, counts: np.ndarray, used: np.ndarray, period_s: float) -> None:
        self.all_counts, self.used, self.counts, self.period_s = counts, used, counts[used], period_s
        self.every_s = float(np.median(np.diff(self.counts))) * period_s
        self.stall = max(round(_STALL_S / self.every_s), 4)
        for _ in range(2):  # a better period shows the steps better, and the other way round
            offsets = stamps_s - self.counts * self.period_s
            self.cuts = self._sharp_steps(offsets)
            self.offsets, self.jitter_s = self._without_outliers(offsets, self.cuts, "mirror")
            self._refit_period()
        self.error_s, self.averaged = self.jitter_s, 1  # the standard error of a mean of so many offsets
        self.reach: dict[int, int] = {}  # cut -> how many stamps away its step may lie
        self._find_hidden_steps()
        self._refit_period()

    def steps(self, breaks: np.ndarray) -> list[_Step]:
        """A step lies where the counter skips, if it does so between the same two stamps."""
        edges = [0, *self.cuts.tolist(), len(self.used)]
        lines = [self._line(start, stop)[1] for start, stop in itertools.pairwise(edges)]
        steps = []
        for cut, (before, after) in zip(edges[1:-1], itertools.pairwise(lines), strict=True):
            reach, sample = self.reach.get(cut, 0), int(self.used[cut - 1]) + 1
            earliest, latest = self.used.take([cut - 1 - reach, cut + reach], mode="clip").tolist()
            if len(skips := breaks[(sample <= breaks) & (breaks <= self.used[cut])]):
                sample = latest = int(skips[0])
                earliest = sample - 1
            steps.append(_Step(cut, sample, earliest + 1, latest, float(after[0] - before[-1]), not reach))
        return steps

    def curve(self, steps: Sequence[_Step], breaks: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[Span]]:
        """The knots of a line between each two `steps`, their times, and where the fit may be off."""
        knots, times_s, errors = [], [], []
        edges = [(0, 0), *((step.cut, step.sample) for step in steps), (len(self.used), len(self.all_counts))]
        for (start, first), (stop, end) in itertools.pairwise(edges):
            places, line = self._line(start, stop)
            inner = breaks[(first < breaks) & (breaks < end)]
            knots.append(np.unique(np.r_[first, self.used[places], inner - 1, inner, end - 1]))
            counts = self.all_counts[knots[-1]]
            times_s.append(counts * self.period_s + np.interp(counts, self.counts[places], line))
            error_s = self.error_s * math.sqrt(max(self.averaged / (stop - start), 1))
            errors.append((first, end - 1, min(4 * error_s, 3 * self.jitter_s)))
            residuals = self.offsets[start:stop] - np.interp(
                self.counts[start:stop], self.counts[places], line
            )
            seconds, misses = _piece_means(residuals, max(round(1 / self.every_s), 1))
            for at in np.flatnonzero(np.abs(misses) > max(self.period_s, 4 * _deviation(misses))):
                span = self.used[start + seconds[at]], self.used[start + seconds[at + 1] - 1]
                errors.append((int(span[0]), int(span[1]), 2 * abs(float(misses[at]))))
        return np.concatenate(knots), np.concatenate(times_s), errors

    def _without_outliers(self, offsets: np.ndarray, cuts: np.ndarray, mode: str) -> tuple[np.ndarray, float]:
        """`offsets` held near their running median between the cuts, and the jitter's standard deviation."""
        parts = [(part, 2 * min(self.stall, len(part) // 2) + 1) for part in np.split(offsets, cuts)]
        level = np.concatenate([median_filter(part, size, mode=mode) for part, size in parts])
        jitter_s = (
            float(np.quantile(np.abs(offsets - level), 0.9)) / 1.645
        )  # of rounded stamps, most equal it
        return level + np.clip(offsets - level, -3 * jitter_s, 3 * jitter_s), jitter_s

    def _sharp_steps(self, offsets: np.ndarray) -> np.ndarray:
        """A running median keeps steps that go one way, however close, and removes what strays briefly."""
        falls = np.empty(0, int)
        for _ in range(2):  # a jump back hides the losses beside it
            held, jitter_s = self._without_outliers(offsets, falls, "nearest")
            changes, least = np.diff(held), max(self.period_s / 2, 7 * jitter_s)
            if not len(falls := np.flatnonzero(changes < -max(least, _JUMP_S)) + 1):
                break
        edges = [0, *(np.flatnonzero(np.abs(changes) > least) + 1).tolist(), len(offsets)]

        def size(at: int) -> float:
            before = offsets[max(edges[at - 1], edges[at] - self.stall) : edges[at]]
            after = offsets[edges[at] : min(edges[at + 1], edges[at] + self.stall)]
            return float(np.median(after) - np.median(before))

        # A late packet passes the median too, if it is the first or lies beside a true step.
        at = 1
        while at < len(edges) - 1:
            is_brief = (edges[at] - edges[at - 1]) * self.every_s < _SPANS_S[0]
            is_first_packet = is_brief and at == 1 and edges[2] > 3 * edges[1]  # and no first of many epochs
            if abs(size(at)) < least or (is_first_packet and size(at) < 0):
                del edges[at]
            elif is_brief and at > 1 and size(at - 1) * size(at) < 0:
                del edges[min(at - 1, at, key=lambda one: abs(size(one)))]
            else:
                at += 2
            at = max(at - 1, 1)
        return np.array(edges[1:-1], int)

    def _find_hidden_steps(self) -> None:
        """Cut where the mean offset differs between the two sides by more than jitter and drift explain."""
        sums = np.r_[0, np.cumsum(self._centred(self.offsets))]
        for width in sorted({max(round(span_s / self.every_s), 2) for span_s in _SPANS_S}):
            stretches = self._stretches()
            at = np.flatnonzero(stretches[2 * width - 1 :] == stretches[: 1 - 2 * width]) + width
            if len(at) < 8 * width:
                break
            changes, some = (sums[at + width] - 2 * sums[at] + sums[at - width]) / width, max(width // 2, 1)
            changes -= np.interp(at, at[::some], median_filter(changes[::some], 33, mode="mirror"))
            self.error_s, self.averaged = _deviation(changes) / math.sqrt(2), width
            heights = np.zeros(len(stretches))
            heights[at] = np.abs(changes)
            noise_s, lost_sample_s = _SIGNIFICANT * math.sqrt(2) * self.error_s, 0.6 * self.period_s
            found = find_peaks(heights, max(noise_s, lost_sample_s), distance=width)[0]
            self.reach |= dict.fromkeys(found.tolist(), width)
            self.cuts = np.union1d(self.cuts, found)
            if noise_s < lost_sample_s:
                break

    def _line(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Places in a stretch, and its offset at each: a straight line, unless the clock bends."""
        counts, offsets = self.counts[start:stop] - self.counts[start], self.offsets[start:stop]
        enough_s = self.averaged * (8 * self.error_s / self.period_s) ** 2 * self.every_s  # for 1/8 sample
        piece = max(round(min(max(enough_s, _SPANS_S[0]), _SPANS_S[-1]) / self.every_s), 2)
        if len(offsets) < 2 * piece:
            return np.array([start, stop - 1]), np.full(2, offsets.mean())
        line = np.polyval(np.polyfit(counts, offsets, 1), counts)
        edges, bends = _piece_means(offsets - line, piece)
        places = np.r_[0, (edges[:-1] + edges[1:]) // 2, len(line) - 1]
        bends, kept = np.r_[bends[0], bends, bends[-1]], np.array([0, len(places) - 1])
        tolerance_s = max(self.period_s / 2, 4 * self.error_s * math.sqrt(self.averaged / piece))
        if np.abs(bends).max() < tolerance_s:
            return start + places[kept], line[places[kept]]
        while np.abs(np.interp(places, places[kept], bends[kept]) - bends).max() > tolerance_s / 2:
            kept = np.union1d(kept, (kept[:-1] + kept[1:]) // 2)
        return start + places[kept], line[places[kept]] + bends[kept]

    def _refit_period(self) -> None:
        """By the median slope of the stretches, each weighted by how well it shows one."""
        stretches, centred = self._stretches(), self._centred(self.counts)
        weights = np.bincount(stretches, centred**2)
        if weights.any():
            slopes = np.bincount(stretches, centred * self.offsets)[weights > 0] / weights[weights > 0]
            slope = float(np.quantile(slopes, 0.5, weights=weights[weights > 0], method="inverted_cdf"))
            slope = max(slope, -self.period_s / 2)
            self.period_s += slope
            self.offsets -= slope * self.counts

    def _stretches(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.cuts) + 1), np.diff(np.r_[0, self.cuts, len(self.used)]))

    def _centred(self, values: np.ndarray) -> np.ndarray:
        stretches = self._stretches()
        return np.asarray(values - (np.bincount(stretches, values) / np.bincount(stretches))[stretches])


def _deviation(values: np.ndarray) -> float:
    """The standard deviation about zero, from the median size, which outliers do not move."""
    return 1.4826 * float(np.median(np.abs(values)))


def _piece_means(values: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges of equal pieces that have at least `length` values, and each one's mean."""
    edges = np.linspace(0, len(values), max(len(values) // length, 1) + 1).astype(int)
    return edges, np.add.reduceat(values, edges[:-1]) / np.diff(edges)

"""A sampling rate and the gaps in a recording, from a time stamp for each sample."""

import numpy as np

_USUAL_RATES_HZ = (100, 125, 128, 160, 200, 220, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048)
_MIN_GAP_S = 0.1  # where stamps jitter
_PIECE = 500  # samples


def find_gaps(times_s: np.ndarray) -> np.ndarray:
    """The index of each sample that follows a gap, or a jump back in time."""
    steps = np.diff(times_s)
    if len(steps) < 2:
        return np.array([], dtype=int)
    usual = np.median(steps)
    off = np.abs(steps - usual) > usual / 2
    # Rounded stamps make a step at most twice as long, so longer ones are losses however many they are.
    losses = off.mean() < 0.01 or (off.mean() < 0.2 and bool(np.all(steps[off] > 2.5 * usual)))
    if usual > 0 and losses and not _evened_out(steps, off, usual):
        return np.flatnonzero(off) + 1
    # Wireless headsets stamp whole packets on arrival, so stamps bunch and may step back a little.
    spread = np.quantile(np.abs(steps), 0.99, method="lower")
    if usual == 0 and steps.max() > 0:  # a clock that ticks less often than samples come
        spread = max(spread, np.quantile(steps[steps > 0], 0.5, method="lower"))
    return np.flatnonzero(np.abs(steps) > max(_MIN_GAP_S, 4 * spread)) + 1


def _evened_out(steps: np.ndarray, off: np.ndarray, usual: float) -> bool:
    """Whether short steps make up for the long ones, as after late packets but not after a loss."""
    return bool(np.any(steps[off] < usual) and np.abs(steps[off] - usual).max() < _MIN_GAP_S)


def smooth_times(times_s: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The stamps without their jitter: a straight line between each two gaps."""
    lines = []
    for part in np.split(times_s, gaps):
        counts = np.arange(len(part)) - (len(part) - 1) / 2
        lines.append(part.mean() + counts * (counts @ (part - part[0])) / max(counts @ counts, 1e-9))
    return np.concatenate(lines)


def measured_rate_hz(times_s: np.ndarray, gaps: np.ndarray) -> float:
    """The median rate of the unbroken stretches, weighted by their length, or 0 if time stands still.

    A headset's clock and the computer's differ slightly, so a rate within 0.2% of a usual one is that one.
    """
    rate = _median_rate_hz(times_s, gaps)
    # Losses that hide in the jitter lower a long stretch's rate, but leave most short pieces whole.
    pieces = np.union1d(gaps, np.arange(_PIECE, len(times_s), _PIECE)).astype(int)
    for estimate in (rate, _median_rate_hz(times_s, pieces)):
        if usual := next((usual for usual in _USUAL_RATES_HZ if abs(estimate / usual - 1) < 2e-3), None):
            return float(usual)
    return float(round(rate) if abs(rate - round(rate)) < 1e-4 * rate else round(rate, 3))


def is_usual_rate(sfreq: float) -> bool:
    return sfreq in _USUAL_RATES_HZ


def _median_rate_hz(times_s: np.ndarray, gaps: np.ndarray) -> float:
    lines = [line for line in np.split(smooth_times(times_s, gaps), gaps) if line[-1] > line[0]]
    if not lines:
        return 0.0
    rates = [(len(line) - 1) / (line[-1] - line[0]) for line in lines]
    return float(np.quantile(rates, 0.5, weights=[len(line) for line in lines], method="inverted_cdf"))

"""What a channel's samples show it to be: a counter, digital codes or an analogue signal."""

import numpy as np

_EXCERPT = 20_000  # samples
_HELD = 4  # samples; noise seldom repeats a value this often
_FEW_LEVELS = 64


def run_starts(values: np.ndarray) -> np.ndarray:
    """The index of the first sample of each run of equal `values` (samples,)."""
    return np.flatnonzero(np.r_[True, values[1:] != values[:-1]])


def is_digital(values: np.ndarray) -> bool:
    """Whether `values` (samples,) rest on levels, as triggers and states do, and do not vary as a signal."""
    starts = run_starts(values)
    if len(starts) <= 20:
        return True
    lengths = np.diff(np.r_[starts, len(values)])
    moving = lengths[lengths < _HELD].sum() / len(values)
    if moving > 0.5:
        return False
    # A signal that is clipped or silent much of the time still passes through many levels, without a rest.
    return moving < 0.02 or len(set(values[starts].tolist())) <= _FEW_LEVELS or np.mean(lengths < _HELD) < 0.8


def holds_levels(values: np.ndarray) -> bool:
    """Whether `values` (samples,) step between a few levels. A flat or saturated electrode does not."""
    if len(values) < 100 or np.mean(np.diff(_excerpt(values)) == 0) < 0.5:
        return False
    values = np.nan_to_num(values)
    return 1 < len(np.unique(values[run_starts(values)])) <= 4 * _FEW_LEVELS and is_digital(values)


def is_counter(values: np.ndarray) -> bool:
    """Whether `values` (samples,) rise by nearly the same step at each sample, apart from starting again."""
    steps = np.diff(_excerpt(values))
    if len(steps) < 100 or not (usual := np.median(steps)) > 0:
        return False
    return bool(np.mean(np.abs(steps - usual) < 0.2 * usual) > 0.9)


def as_codes(values: np.ndarray) -> np.ndarray | None:
    """`values` (samples,) as whole numbers, or None if they are not near any."""
    values = np.nan_to_num(values)
    if 0 < np.abs(values).max() < 0.1:  # stored as if they were microvolts
        values = values * 1e6
    codes = np.rint(values).astype(np.int64)
    return codes if np.abs(values - codes).max() <= 0.26 else None


def _excerpt(values: np.ndarray) -> np.ndarray:
    start = max(len(values) - _EXCERPT, 0) // 2
    return values[start : start + _EXCERPT]

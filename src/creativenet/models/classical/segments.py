"""When the classes' mean time courses lie furthest apart (Chung 2023). Time is the last axis."""

from itertools import combinations
from typing import Literal

import numpy as np

Trough = Literal["any", "adjacent"]


def divergence(means: np.ndarray) -> np.ndarray:
    """d(t): the mean absolute difference over all pairs of classes. (classes, ...) -> (...)."""
    return np.mean([np.abs(one - other) for one, other in combinations(means, 2)], axis=0)


def half_maximum_segment(course: np.ndarray, trough: Trough = "any") -> slice:
    """The frames around the peak of the largest rise in `course` that lie above half of that rise.

    A rise starts at `any` earlier trough, or at the one `adjacent` to its peak. The first frame can be a
    trough and the last a peak. A course that never rises has its peak in the first frame.
    """
    if trough == "any":
        floor = np.minimum.accumulate(course)
    else:
        falling = np.diff(course, prepend=np.inf) < 0
        floor = course[np.maximum.accumulate(np.where(falling, np.arange(len(course)), 0))]
    peak = int((course - floor).argmax())
    half = (course[peak] + (floor[peak] if peak else course.min())) / 2
    below = np.flatnonzero(course < half)
    return slice(below[below < peak].max(initial=-1) + 1, below[below > peak].min(initial=len(course)))

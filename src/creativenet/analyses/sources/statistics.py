"""Two-tailed permutation tests on the largest |T| (Nichols and Holmes 2002).

Where the relabellings are no more than the randomisations asked for, all of them are tried.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

_AT_ONCE = 100
_TIE = 1e-5


@dataclass(frozen=True, eq=False)
class MaxTest:
    t: np.ndarray
    p: np.ndarray  # corrected over every element of `t`
    null: np.ndarray  # (relabellings,): the largest |T| of each, the observed labelling among them
    exact: bool

    @property
    def smallest_p(self) -> float:
        return float(np.mean(self.null >= self.null.max() * (1 - _TIE))) if self.exact else 1 / len(self.null)

    def critical_t(self, significance: float) -> float:
        """p is at most `significance` where |T| is above this."""
        return float(np.sort(self.null)[::-1][int(significance * len(self.null))])


def sign_flip_test(contrasts: np.ndarray, randomisations: int, rng: np.random.Generator) -> MaxTest:
    """One-sample T over the first axis of (subjects, ...), against random signs for whole subjects."""
    count = len(contrasts)
    exact = 2 ** (count - 1) <= randomisations
    if exact:  # flipping everyone changes no |T|, so the first subject keeps their sign
        signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=count - 1)])
    else:
        signs = np.vstack([np.ones(count), rng.choice([1, -1], (randomisations, count))])
    return _test(signs, contrasts, lambda r: r * np.sqrt((count - 1) / np.maximum(1 - r**2, 1e-12)), exact)


def label_shuffle_test(
    trials: np.ndarray, in_first: np.ndarray, randomisations: int, rng: np.random.Generator
) -> MaxTest:
    """Two-sample T over the first axis of (trials, ...), against shuffled labels."""
    count, first = len(trials), int(in_first.sum())
    exact = math.comb(count, first) <= randomisations
    if exact:
        every = (np.isin(np.arange(count), chosen) for chosen in itertools.combinations(range(count), first))
        others = np.array([labels for labels in every if (labels != in_first).any()])
    else:
        others = rng.permuted(np.tile(in_first, (randomisations, 1)), axis=1)
    design = np.vstack([in_first, others]) - first / count
    centred = trials - trials.mean(axis=0, dtype=float)
    return _test(design, centred, lambda r: r * np.sqrt((count - 2) / np.maximum(1 - r**2, 1e-12)), exact)


def _test(
    design: np.ndarray, data: np.ndarray, to_t: Callable[[np.ndarray], np.ndarray], exact: bool
) -> MaxTest:
    """Both T's grow with the cosine between a row of `design` and the data, so a test is one product."""
    flat = data.reshape(len(data), -1).astype(float)
    flat /= np.maximum(np.linalg.norm(flat, axis=0), np.finfo(float).tiny)
    rows = design / np.linalg.norm(design, axis=1, keepdims=True)
    products = (rows[start : start + _AT_ONCE] @ flat for start in range(0, len(rows), _AT_ONCE))
    null = to_t(np.concatenate([np.maximum(part.max(axis=1), -part.min(axis=1)) for part in products]))
    t = to_t(rows[0] @ flat).reshape(data.shape[1:])
    p = 1 - np.searchsorted(np.sort(null), np.abs(t) * (1 - _TIE)) / len(null)
    return MaxTest(t, p, null, exact)

"""Infomax ICA, solved as in Picard (Ablin, Cardoso and Gramfort 2018).

python-picard solves the same problem, but casts to float64 and sweeps the whole signal a dozen times in
each step. This solver makes a single float32 sweep, in blocks that stay in the processor's cache.
`scripts/benchmark_icasso.py --solvers` compares them.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

_BLOCK_VALUES = 2**15
_MEMORY = 15
_HALVINGS = 10
_LEAST_CURVATURE = 0.01
# Near the optimum float32 cannot tell two losses apart, and the gradient has to decide.
_LOSS_ROUNDING = 1e-5
# The curvature only steers the search, so it need not be fresh at each step.
_CURVATURE_EVERY = 5


class Solution(NamedTuple):
    unmixing: np.ndarray  # (components, components)
    converged: bool
    steps: int


def infomax(
    white: np.ndarray,
    rng: np.random.Generator | np.random.RandomState,
    tolerance: float,
    max_steps: int,
    extended: bool = False,
) -> Solution:
    """Unmix a signal by maximum likelihood.

    Parameters
    ----------
    white : ndarray, shape (samples, components)
        The signal, with a mean of zero and the identity as its covariance.
    rng : Generator or RandomState
        Chooses the rotation to start from.
    tolerance : float
        It has converged when no entry of the relative gradient exceeds this.
    max_steps : int
        It stops after these, converged or not.
    extended : bool
        Let each source be sub- or super-Gaussian (Lee, Girolami and Sejnowski 1999), as ICLabel expects.
        By default, all have Bell and Sejnowski's logistic density.
    """
    from scipy.linalg import polar
    from scipy.stats import ortho_group

    white, count = np.ascontiguousarray(white, dtype=np.float32), white.shape[1]
    # Extended, it starts where python-picard does for the same `rng`, and so often ends at the same optimum.
    unmixing = (
        polar(rng.normal(size=(count, count)))[0] if extended else ortho_group.rvs(count, random_state=rng)
    )
    signs = np.ones(count) if extended else None
    loss, gradient = objective(white, unmixing, signs)
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    for step in range(max_steps):
        if step % _CURVATURE_EVERY == 0 or (extended and np.abs(gradient).max() < tolerance):
            curvature, suited = _curvature(white, unmixing, extended)
            if extended and np.any(suited != signs):  # other densities, and so another loss
                signs = suited
                loss, gradient = objective(white, unmixing, signs)
                history.clear()
        if np.abs(gradient).max() < tolerance:
            return Solution(unmixing, True, step)
        move = _direction(gradient, curvature, history)
        for _ in range(_HALVINGS):
            moved = unmixing + move @ unmixing
            new_loss, new_gradient = objective(white, moved, signs)
            flatter = np.linalg.norm(new_gradient) < np.linalg.norm(gradient)
            if new_loss < loss + (_LOSS_ROUNDING if flatter else 0):
                break
            move /= 2
        else:
            if not history:
                return Solution(unmixing, False, step)
            history.clear()
            continue
        if np.vdot(move, change := new_gradient - gradient) > 0:
            history.append((move, change))
        unmixing, loss, gradient = moved, new_loss, new_gradient
    return Solution(unmixing, False, max_steps)


def objective(
    white: np.ndarray, unmixing: np.ndarray, signs: np.ndarray | None = None
) -> tuple[float, np.ndarray]:
    """The negative log-likelihood per sample, and its relative gradient `E[score(y) y'] - I`.

    The score of a source y is `tanh(y / 2)`. With extended Infomax's `signs`, which are 1 for a
    super-Gaussian source and -1 for a sub-Gaussian one, it is `y + sign * tanh(y)`.
    """
    width = 2 if signs is None else 1
    narrowed = (unmixing.T / width).astype(np.float32)
    total, products = 0.0, np.zeros_like(unmixing)
    for block in _blocks(white):
        sources = block @ narrowed
        score = np.tanh(sources)
        products += score.T @ sources
        # log cosh(u) = |u| - log(1 + |tanh u|), which needs no second exponential.
        np.abs(score, out=score)
        score += 1
        np.abs(sources, out=sources)
        sources -= np.log(score, out=score)
        total += float((sources if signs is None else sources @ signs.astype(np.float32)).sum())
    loss, moments = width * total / len(white), width * products / len(white)
    if signs is not None:
        covariance = unmixing @ unmixing.T
        loss, moments = loss + covariance.trace() / 2, signs[:, None] * moments + covariance
    return loss - np.linalg.slogdet(unmixing)[1], moments - np.eye(len(unmixing))


def _blocks(white: np.ndarray) -> list[np.ndarray]:
    size = max(1, _BLOCK_VALUES // white.shape[1])
    return [white[start : start + size] for start in range(0, len(white), size)]


def _curvature(white: np.ndarray, unmixing: np.ndarray, extended: bool) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian as if the sources were independent: a 2 x 2 block for each pair, made positive.

    Also, if `extended`, the signs that suit the sources. The Hessian is for those.
    """
    width = 1 if extended else 2
    narrowed = (unmixing.T / width).astype(np.float32)
    variances = (unmixing**2).sum(axis=1)
    moments, peakedness = np.zeros_like(unmixing), np.zeros(len(unmixing))
    for block in _blocks(white):
        sources = block @ narrowed
        score = np.tanh(sources)
        slope = 1 - score**2
        moments += slope.T @ sources**2
        if extended:
            peakedness += slope.sum(axis=0) * variances - np.einsum("ij,ij->j", score, sources)
    moments *= width / len(white)
    signs = np.where(peakedness < 0, -1.0, 1.0)
    if extended:
        moments = signs[:, None] * moments + variances
    least = (moments + moments.T - np.sqrt((moments - moments.T) ** 2 + 4)) / 2
    curvature = moments + np.maximum(_LEAST_CURVATURE - least, 0)
    np.fill_diagonal(curvature, np.diag(moments) + 1)
    return curvature, signs


def _direction(
    gradient: np.ndarray, curvature: np.ndarray, history: deque[tuple[np.ndarray, np.ndarray]]
) -> np.ndarray:
    """L-BFGS's two loops, started from `curvature`."""
    rest, weights = gradient.copy(), []
    for move, change in reversed(history):
        weights.append(np.vdot(move, rest) / np.vdot(move, change))
        rest -= weights[-1] * change
    result = (curvature.T * rest - rest.T) / (curvature * curvature.T - 1)
    np.fill_diagonal(result, np.diag(rest) / np.diag(curvature))
    for (move, change), weight in zip(history, reversed(weights), strict=True):
        result += (weight - np.vdot(change, result) / np.vdot(move, change)) * move
    return -result

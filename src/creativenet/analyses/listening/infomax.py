"""Infomax ICA, solved as in Picard (Ablin, Cardoso and Gramfort 2018).

python-picard solves the same problem, but casts to float64 and sweeps the whole signal a dozen times in
each step. ICASSO needs hundreds of runs, so this one makes a single float32 sweep, in blocks that stay in
the processor's cache. `scripts/benchmark_icasso.py --solvers` compares them.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.stats import ortho_group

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


def infomax(white: np.ndarray, rng: np.random.Generator, tolerance: float, max_steps: int) -> Solution:
    """Unmix `white` (samples, components) from a random rotation, with Bell and Sejnowski's logistic density.

    It has converged when no entry of the relative gradient exceeds `tolerance`.
    """
    white = np.asarray(white, dtype=np.float32)
    unmixing = ortho_group.rvs(white.shape[1], random_state=rng)
    loss, gradient = objective(white, unmixing)
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
    for step in range(max_steps):
        if np.abs(gradient).max() < tolerance:
            return Solution(unmixing, True, step)
        if step % _CURVATURE_EVERY == 0:
            curvature = _curvature(white, unmixing)
        move = _direction(gradient, curvature, history)
        for _ in range(_HALVINGS):
            moved = unmixing + move @ unmixing
            new_loss, new_gradient = objective(white, moved)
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


def objective(white: np.ndarray, unmixing: np.ndarray) -> tuple[float, np.ndarray]:
    """The negative log-likelihood per sample, and its relative gradient `E[tanh(y / 2) y'] - I`."""
    half = (unmixing.T / 2).astype(np.float32)
    total, products = 0.0, np.zeros_like(unmixing)
    for block in _blocks(white):
        sources = block @ half
        score = np.tanh(sources)
        products += score.T @ sources
        # log cosh(u) = |u| - log(1 + |tanh u|), which needs no second exponential.
        np.abs(score, out=score)
        score += 1
        np.abs(sources, out=sources)
        sources -= np.log(score, out=score)
        total += float(sources.sum())
    loss = 2 * total / len(white) - np.linalg.slogdet(unmixing)[1]
    return loss, 2 * products / len(white) - np.eye(len(unmixing))


def _blocks(white: np.ndarray) -> list[np.ndarray]:
    size = max(1, _BLOCK_VALUES // white.shape[1])
    return [white[start : start + size] for start in range(0, len(white), size)]


def _curvature(white: np.ndarray, unmixing: np.ndarray) -> np.ndarray:
    """The Hessian as if the sources were independent: a 2 x 2 block for each pair, made positive."""
    half = (unmixing.T / 2).astype(np.float32)
    moments = np.zeros_like(unmixing)
    for block in _blocks(white):
        sources = block @ half
        moments += (1 - np.tanh(sources) ** 2).T @ sources**2
    moments *= 2 / len(white)
    least = (moments + moments.T - np.sqrt((moments - moments.T) ** 2 + 4)) / 2
    curvature = moments + np.maximum(_LEAST_CURVATURE - least, 0)
    np.fill_diagonal(curvature, np.diag(moments) + 1)
    return curvature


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

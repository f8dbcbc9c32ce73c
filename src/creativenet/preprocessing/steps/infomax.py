"""Infomax ICA, solved by preconditioned L-BFGS as in Picard (Ablin, Cardoso and Gramfort 2018).

The signal is swept in blocks that stay in the processor's cache. `scripts/benchmark_icasso.py --solvers`
compares that with MNE's solver.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

_BLOCK_VALUES = 2**15
_MEMORY, _EXTENDED_MEMORY = 15, 7
_FACTORS = 1000  # so many numbers between 1 and 2 have a finite product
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
    from scipy.stats import ortho_group

    white = np.asarray(white, dtype=np.float32)  # enough for ICASSO, which keeps what many runs agree on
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


def extended_infomax(white: np.ndarray, seed: int, tolerance: float, max_steps: int) -> Solution:
    """Unmix sub- and super-Gaussian sources (Lee, Girolami and Sejnowski 1999), as ICLabel expects.

    The likelihood of EEG has many optima, and rounding can decide between them, so this works in float64.

    Parameters
    ----------
    white : ndarray, shape (samples, components)
        A whitened signal with a mean of zero.
    seed : int
        Chooses the rotation to start from.
    tolerance : float
        It has converged when no entry of the relative gradient exceeds this.
    max_steps : int
        It stops after these, converged or not.
    """
    left, _, right = np.linalg.svd(np.random.RandomState(seed).normal(size=(white.shape[1],) * 2))
    sources = _Sources(white, left @ right)
    history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_EXTENDED_MEMORY)
    signs, move, gradient = np.ones(white.shape[1]), np.empty(0), np.empty(0)
    for step in range(max_steps):
        new_signs, new_gradient, curvature = sources.derivatives()
        start, loss = sources.unmixing, sources.loss(new_signs if step else signs)
        if np.abs(new_gradient).max() < tolerance:
            return Solution(start, True, step)
        if step and (new_signs == signs).all():
            history.append((move, new_gradient - gradient))
        else:  # other densities, and so another loss
            history.clear()
        signs, gradient = new_signs, new_gradient
        move, better = sources.search(start, _direction(gradient, curvature, history), signs, loss)
        if not better:
            history.clear()
            move, _ = sources.search(start, -gradient, signs, loss)
    return Solution(sources.unmixing, False, max_steps)


class _Sources:
    """The sources y of the latest unmixing. Each has the density `exp(-y² / 2 - sign * log(2 cosh y))`."""

    def __init__(self, white: np.ndarray, unmixing: np.ndarray) -> None:
        white = np.ascontiguousarray(white, dtype=float)
        self._count, self._covariance = len(white), white.T @ white / len(white)
        # With each block, its sources and 1 + exp(-2 |y|), from which both cosh and tanh follow.
        self._blocks = [(block, np.empty_like(block), np.empty_like(block)) for block in _blocks(white)]
        self._unmix(unmixing)

    def _unmix(self, unmixing: np.ndarray) -> None:
        total = np.zeros(len(unmixing))
        for block, values, sums in self._blocks:
            np.abs(np.matmul(block, unmixing.T, out=values), out=sums)
            total += np.ones(len(block)) @ sums
            sums *= -2
            np.exp(sums, out=sums)
            sums += 1
            for first in range(0, len(block), _FACTORS):  # the logarithm is the dearest operation
                total += np.log(sums[first : first + _FACTORS].prod(axis=0))
        self.unmixing, self._log_cosh = unmixing, total / self._count
        self._products = unmixing @ self._covariance @ unmixing.T

    def loss(self, signs: np.ndarray) -> float:
        """The negative log-likelihood per sample."""
        volume = np.linalg.slogdet(self.unmixing)[1]
        return float(signs @ self._log_cosh + self._products.trace() / 2 - volume)

    def derivatives(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The signs that suit the sources (1: super-Gaussian), the relative gradient and the curvature."""
        variances = np.diag(self._products)
        scores, bends, slopes = np.zeros_like(self.unmixing), np.zeros_like(self.unmixing), 0.0
        for _, values, sums in self._blocks:
            tanh = np.copysign(2 / sums - 1, values)
            slope = 1 - tanh**2
            scores += tanh.T @ values
            bends += slope.T @ values**2
            slopes += np.ones(len(slope)) @ slope
        signs = np.sign(slopes * variances - np.diag(scores))
        weights = signs[:, None] / self._count
        gradient = weights * scores + self._products - np.eye(len(signs))
        return signs, gradient, _made_positive(weights * bends + variances)

    def search(
        self, start: np.ndarray, move: np.ndarray, signs: np.ndarray, loss: float
    ) -> tuple[np.ndarray, bool]:
        """Take `move` from `start`, halved until it beats `loss`. Returns the move, and whether it did."""
        for _ in range(_HALVINGS):
            self._unmix(start + move @ start)
            if self.loss(signs) < loss:
                return move, True
            move = move / 2
        return move, False


def _blocks(white: np.ndarray) -> list[np.ndarray]:
    size = max(1, _BLOCK_VALUES // white.shape[1])
    return [white[start : start + size] for start in range(0, len(white), size)]


def _curvature(white: np.ndarray, unmixing: np.ndarray) -> np.ndarray:
    half = (unmixing.T / 2).astype(np.float32)
    moments = np.zeros_like(unmixing)
    for block in _blocks(white):
        sources = block @ half
        moments += (1 - np.tanh(sources) ** 2).T @ sources**2
    return _made_positive(moments * (2 / len(white)))


def _made_positive(moments: np.ndarray) -> np.ndarray:
    """The Hessian as if the sources were independent: a 2 x 2 block for each pair, from `E[score' y²]`."""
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

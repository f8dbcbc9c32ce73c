"""Naive Bayes with a kernel density for each feature and class."""

from typing import Self

import numpy as np
from scipy.special import logsumexp, softmax
from sklearn.base import BaseEstimator, ClassifierMixin

KNOTS = 64  # of each kind: evenly spaced, and at quantiles


class KernelNaiveBayes(ClassifierMixin, BaseEstimator):
    """Gaussian kernels, `width` times as wide as Silverman's rule says, and equal priors.

    Log densities are exact at the knots and interpolated between them, so a prediction costs the same
    however much was trained on. Beyond the training range they stay level: one wild feature cannot decide.
    """

    def __init__(self, width: float = 1.0) -> None:
        self.width = width

    def fit(self, vectors: np.ndarray, labels: np.ndarray) -> Self:
        """`vectors` is (windows, features)."""
        if not isinstance(self.width, int | float) or self.width <= 0:
            raise ValueError(f"width={self.width} is not a positive number.")
        self.classes_ = np.unique(labels)
        shares = np.linspace(0, 1, KNOTS)
        evenly = np.linspace(vectors.min(0), vectors.max(0), KNOTS)
        self.knots_ = np.sort(np.r_[evenly, np.quantile(vectors, shares, axis=0)], axis=0).T
        members = [labels == label for label in self.classes_]
        self.log_densities_ = np.array(
            [
                [self._log_density(feature[own], knots) for own in members]
                for feature, knots in zip(vectors.T, self.knots_, strict=True)
            ]
        )
        return self

    def predict_proba(self, vectors: np.ndarray) -> np.ndarray:
        evidence = np.zeros((len(self.classes_), len(vectors)))
        for feature, knots, by_class in zip(vectors.T, self.knots_, self.log_densities_, strict=True):
            evidence += [np.interp(feature, knots, log_density) for log_density in by_class]
        return softmax(evidence.T, axis=1)

    def predict(self, vectors: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(vectors).argmax(1)]

    def _log_density(self, values: np.ndarray, knots: np.ndarray) -> np.ndarray:
        """Up to a constant that all classes share."""
        if knots[0] == knots[-1]:
            return np.zeros(len(knots))
        robust = np.median(np.abs(values - np.median(values))) / 0.6745
        spread = robust or (values.std() if np.ptp(values) else np.ptp(knots) / KNOTS)
        width = self.width * spread * (4 / (3 * len(values))) ** 0.2
        return logsumexp(-0.5 * ((knots[:, None] - values) / width) ** 2, 1) - np.log(len(values) * width)

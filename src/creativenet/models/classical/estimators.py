"""Classifiers of the papers that scikit-learn lacks, with plain arguments that a config can hold."""

from typing import Self

import numpy as np
import torch
from scipy.special import logsumexp, softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import AdaBoostClassifier, BaggingClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.tree import DecisionTreeClassifier
from torch.nn import functional

KNOTS = 64  # of a kernel density, of each kind: evenly spaced, and at quantiles
BATCH_SIZE = 64  # of the LSTM


class _ByProbability(ClassifierMixin, BaseEstimator):
    def predict(self, vectors: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(vectors).argmax(1)]


class BoostedTrees(_ByProbability):
    """AdaBoost on small trees.

    Parameters
    ----------
    n_estimators : int
        The number of trees.
    max_leaf_nodes : int
        The most leaves of a tree.
    learning_rate : float
        Scales each tree's weight.
    """

    def __init__(
        self,
        n_estimators: int = 30,
        max_leaf_nodes: int = 21,
        learning_rate: float = 0.1,
        random_state: int | None = None,
    ) -> None:
        self.n_estimators, self.max_leaf_nodes = n_estimators, max_leaf_nodes
        self.learning_rate, self.random_state = learning_rate, random_state

    def fit(self, vectors: np.ndarray, labels: np.ndarray, sample_weight: np.ndarray | None = None) -> Self:
        self.classes_ = np.unique(labels)
        self.ensemble_ = AdaBoostClassifier(
            DecisionTreeClassifier(max_leaf_nodes=self.max_leaf_nodes),
            n_estimators=self.n_estimators,
            learning_rate=self.learning_rate,
            random_state=self.random_state,
        ).fit(vectors, labels, sample_weight)
        return self

    def predict_proba(self, vectors: np.ndarray) -> np.ndarray:
        return self.ensemble_.predict_proba(vectors)


class RandomSubspace(_ByProbability):
    """Learners that each see every window, but a random subset of the features (Ho 1998).

    A neighbour takes no weights, so the classes are made equal afterwards: each probability is divided by its
    class's training count.

    Parameters
    ----------
    learner : str
        `knn` (the nearest neighbour) or `discriminant` (LDA).
    n_estimators : int
        The number of learners.
    share : float
        The fraction of the features that each sees.
    """

    balances_classes = True

    def __init__(
        self,
        learner: str = "knn",
        n_estimators: int = 30,
        share: float = 0.5,
        random_state: int | None = None,
    ) -> None:
        self.learner, self.n_estimators = learner, n_estimators
        self.share, self.random_state = share, random_state

    def fit(self, vectors: np.ndarray, labels: np.ndarray) -> Self:
        learners = {"knn": KNeighborsClassifier(1), "discriminant": LinearDiscriminantAnalysis()}
        if self.learner not in learners:
            raise ValueError(f"learner={self.learner} is neither {' nor '.join(learners)}.")
        if not isinstance(self.share, int | float) or not 0 < self.share <= 1:
            raise ValueError(f"share={self.share} must lie above 0, and at 1 or below.")
        self.classes_, self.counts_ = np.unique(labels, return_counts=True)
        self.ensemble_ = BaggingClassifier(
            learners[self.learner],
            self.n_estimators,
            max_features=max(1, round(self.share * vectors.shape[1])),
            bootstrap=False,
            random_state=self.random_state,
        ).fit(vectors, labels)
        return self

    def predict_proba(self, vectors: np.ndarray) -> np.ndarray:
        votes = self.ensemble_.predict_proba(vectors) / self.counts_
        return votes / votes.sum(1, keepdims=True)


class KernelNaiveBayes(_ByProbability):
    """Naive Bayes with Gaussian kernels and equal priors.

    Log densities are exact at the knots and interpolated between them, so a prediction costs the same however
    much was trained on. Beyond the training range they stay level: one wild feature cannot decide.

    Parameters
    ----------
    width : float
        The kernels' width, in multiples of Silverman's rule.
    """

    balances_classes = True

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

    def _log_density(self, values: np.ndarray, knots: np.ndarray) -> np.ndarray:
        """Up to a constant that all classes share."""
        if knots[0] == knots[-1]:
            return np.zeros(len(knots))
        robust = np.median(np.abs(values - np.median(values))) / 0.6745
        sd = robust or (values.std() if np.ptp(values) else np.ptp(knots) / KNOTS)
        width = self.width * sd * (4 / (3 * len(values))) ** 0.2
        return logsumexp(-0.5 * ((knots[:, None] - values) / width) ** 2, 1) - np.log(len(values) * width)


class FeatureLstm(_ByProbability):
    """Reads a vector of features in equal pieces, and classifies from the last state.

    It trains on the CPU for a fixed number of epochs, so that a seed always gives the same weights.

    Parameters
    ----------
    hidden_size : int
        The size of the LSTM's state.
    steps : int
        The number of pieces.
    epochs : int
        Passes over the training set.
    learning_rate : float
        The optimiser's learning rate.
    """

    balances_classes = True

    def __init__(
        self,
        hidden_size: int = 32,
        steps: int = 5,
        epochs: int = 30,
        learning_rate: float = 0.01,
        random_state: int | None = None,
    ) -> None:
        self.hidden_size, self.steps, self.epochs = hidden_size, steps, epochs
        self.learning_rate, self.random_state = learning_rate, random_state

    def fit(self, vectors: np.ndarray, labels: np.ndarray) -> Self:
        """`vectors` is (windows, features). Each class weighs the same."""
        for name in ("hidden_size", "steps", "epochs"):
            if not isinstance(count := getattr(self, name), int) or count < 1:
                raise ValueError(f"{name}={count} is not a positive whole number.")
        if not isinstance(self.learning_rate, int | float) or self.learning_rate <= 0:
            raise ValueError(f"learning_rate={self.learning_rate} is not a positive number.")
        self.classes_, codes, counts = np.unique(labels, return_inverse=True, return_counts=True)
        sequences, targets = self._sequences(vectors), torch.from_numpy(codes)
        weights = torch.from_numpy(1 / counts).float()
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(self.random_state or 0)
            self.lstm_ = torch.nn.LSTM(sequences.shape[-1], self.hidden_size, batch_first=True)
            self.head_ = torch.nn.Linear(self.hidden_size, len(counts))
            optimizer = torch.optim.AdamW(
                [*self.lstm_.parameters(), *self.head_.parameters()], self.learning_rate
            )
            for _ in range(self.epochs):
                for batch in torch.randperm(len(targets)).split(BATCH_SIZE):
                    optimizer.zero_grad()
                    functional.cross_entropy(
                        self._logits(sequences[batch]), targets[batch], weights
                    ).backward()
                    optimizer.step()
        return self

    def predict_proba(self, vectors: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            return self._logits(self._sequences(vectors)).double().softmax(1).numpy()

    def _sequences(self, vectors: np.ndarray) -> torch.Tensor:
        """(windows, steps, features per step), with zeros in front to fill the first steps."""
        padded = np.pad(vectors, ((0, 0), (-vectors.shape[1] % self.steps, 0)))
        return torch.from_numpy(padded).float().reshape(len(vectors), self.steps, -1)

    def _logits(self, sequences: torch.Tensor) -> torch.Tensor:
        return self.head_(self.lstm_(sequences)[0][:, -1])

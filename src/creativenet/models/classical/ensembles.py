"""scikit-learn's ensembles that nest another estimator, with plain arguments that a config can hold."""

from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import AdaBoostClassifier, BaggingClassifier
from sklearn.neighbors import KNeighborsClassifier
from sklearn.tree import DecisionTreeClassifier


class BoostedTrees(ClassifierMixin, BaseEstimator):
    """AdaBoost on trees of at most `max_leaf_nodes` leaves."""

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

    def predict(self, vectors: np.ndarray) -> np.ndarray:
        return self.ensemble_.predict(vectors)


class RandomSubspace(ClassifierMixin, BaseEstimator):
    """Learners that each see every window, but a random `share` of the features (Ho 1998).

    `learner` is `knn` (the nearest neighbour) or `discriminant` (LDA). A neighbour takes no weights, so the
    classes are made equal afterwards: each probability is divided by its class's training count.
    """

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

    def predict(self, vectors: np.ndarray) -> np.ndarray:
        return self.classes_[self.predict_proba(vectors).argmax(1)]

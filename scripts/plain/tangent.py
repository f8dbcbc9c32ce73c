"""pyRiemann's tangent space, and logistic regression."""

import numpy as np
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from study import Raw, folds, score, windows


def covariances(raw: Raw) -> np.ndarray:
    return Covariances("oas").transform(windows(raw))


def cross_validated(matrices: np.ndarray, labels: np.ndarray, subjects: np.ndarray) -> float:
    model = make_pipeline(TangentSpace(), LogisticRegression(class_weight="balanced", max_iter=1000))
    return score(labels, cross_val_predict(model, matrices, labels, cv=list(folds(subjects))), subjects)

"""Any scikit-learn classifier, fitted with equal weight on each class and stored as plain arrays."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.utils.validation import has_fit_parameter

from creativenet.errors import UserError, require
from creativenet.models.contract import Arrays
from creativenet.settings import instantiate


@dataclass(frozen=True, eq=False)
class Classifier:
    """A linear one is stored as its coefficients.

    Others have no stored form but pickle, which runs code when it is loaded. They are stored as their
    training vectors and seed instead, and fitted again on loading.
    """

    state: Arrays
    estimator: Any = None
    converged: bool = True

    @classmethod
    def fit(
        cls, settings: Mapping[str, Any], vectors: np.ndarray, labels: np.ndarray, seed: int
    ) -> "Classifier":
        estimator, counts = build_estimator(settings), np.bincount(labels)
        given = estimator.get_params()
        estimator.set_params(
            **{name: seed for name in given if name.endswith("random_state") and given[name] is None}
        )
        weights = {}
        if given.get("priors", False) is None:
            estimator.set_params(priors=np.full(len(counts), 1 / len(counts)))
        elif has_fit_parameter(estimator, "sample_weight") and given.get("class_weight") is None:
            weights["sample_weight"] = (counts.mean() / counts)[labels]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            try:
                estimator.fit(vectors, labels, **weights)
            except ValueError as error:
                raise UserError(
                    f"model.classifier ({type(estimator).__name__}) cannot be fitted on {len(labels)} "
                    f"windows: {str(error).splitlines()[0]} Check its settings, or give it more windows."
                ) from error
        converged = not any(issubclass(warning.category, ConvergenceWarning) for warning in caught)
        if type(estimator) not in (LogisticRegression, LinearDiscriminantAnalysis):
            return cls({"vectors": vectors, "labels": labels, "seed": np.array(seed)}, estimator, converged)
        return cls(
            {"coef": _per_class(estimator.coef_.T), "bias": _per_class(estimator.intercept_)}, None, converged
        )

    @classmethod
    def restore(cls, settings: Mapping[str, Any], state: Arrays) -> "Classifier":
        if "coef" in state:
            return cls(state)
        return cls.fit(settings, state["vectors"], state["labels"], int(state["seed"]))

    def predict(self, vectors: np.ndarray) -> np.ndarray:
        """Probabilities. Where the estimator has none, as an SVM, a softmax of its decision values."""
        if self.estimator is None:
            return softmax(vectors @ self.state["coef"] + self.state["bias"], axis=1)
        if hasattr(self.estimator, "predict_proba"):
            return np.asarray(self.estimator.predict_proba(vectors), float)
        return softmax(
            _per_class(self.estimator.decision_function(vectors).reshape(len(vectors), -1)), axis=1
        )


def build_estimator(settings: Mapping[str, Any]) -> Any:
    if str(settings.get("_target_")).startswith("xgboost."):
        require("xgboost", "xgboost")
    estimator = instantiate(settings, "model.classifier")
    if not hasattr(estimator, "get_params") or not hasattr(estimator, "fit"):
        raise UserError(f"model.classifier._target_={settings['_target_']} is not a scikit-learn classifier.")
    return estimator


def _per_class(values: np.ndarray) -> np.ndarray:
    """scikit-learn gives two classes a single column, the log odds."""
    return np.concatenate([-values, values], -1) / 2 if values.shape[-1] == 1 else values

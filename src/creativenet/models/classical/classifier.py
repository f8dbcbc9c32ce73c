"""Any scikit-learn classifier, fitted with equal weight on each class and stored as plain arrays."""

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.special import softmax
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from creativenet.errors import UserError, require
from creativenet.models.contract import Arrays
from creativenet.settings import importable_name, instantiate, locate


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
        weights, last, prefix = {}, estimator, ""
        while isinstance(last, Pipeline):
            prefix, last = f"{prefix}{last.steps[-1][0]}__", last.steps[-1][1]
        if given.get(f"{prefix}priors", False) is None:
            last.set_params(priors=np.full(len(counts), 1 / len(counts)))
        elif has_fit_parameter(last, "sample_weight") and given.get(f"{prefix}class_weight") is None:
            weights[f"{prefix}sample_weight"] = (counts.mean() / counts)[labels]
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
    settings = {"_target_": "", **settings}
    if str(settings["_target_"]).startswith("xgboost."):
        require("xgboost", "xgboost")
    estimator = _built(settings)
    if not hasattr(estimator, "get_params") or not hasattr(estimator, "fit"):
        raise UserError(f"model.classifier._target_={settings['_target_']} is not a scikit-learn classifier.")
    return estimator


def estimator_config(estimator: Any) -> dict[str, Any]:
    """The inverse of `build_estimator`. An estimator inside another gets a `_target_` of its own."""
    if isinstance(estimator, type) or not hasattr(estimator, "get_params"):
        raise UserError("classifier= needs a scikit-learn estimator, as in classifier=SVC(C=2).")
    if (name := importable_name(type(estimator))) is None:
        raise UserError(
            "classifier= needs a class that is defined at the top level of a module or a notebook."
        )
    return {"_target_": name} | {
        key: _storable(value, key)
        for key, value in estimator.get_params(deep=False).items()
        if not (isinstance(value, float) and np.isnan(value))  # the default of XGBoost's `missing`
    }


def _storable(value: Any, key: str) -> Any:
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if hasattr(value, "get_params"):
        return estimator_config(value)
    if isinstance(value, list | tuple):
        return [_storable(item, key) for item in value]
    if isinstance(value, dict):
        return {_storable(name, key): _storable(item, key) for name, item in value.items()}
    if inspect.isfunction(value) and (name := importable_name(value)):
        return {"_target_": name, "_partial_": True}
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    raise UserError(
        f"classifier= has {key}={value!r:.60}, which a config cannot hold. Wrap the estimator in a class of "
        "your own whose settings are numbers and text."
    )


def _built(value: Any) -> Any:
    """As Hydra reads nested `_target_` and `_partial_`, but with the tuples that scikit-learn insists on."""
    if isinstance(value, list):
        items = [_built(item) for item in value]
        return (
            tuple(items)
            if len(items) > 1 and isinstance(items[0], str) and hasattr(items[1], "fit")
            else items
        )
    if not isinstance(value, Mapping) or "_target_" not in value:
        return value
    given = {key: _built(item) for key, item in value.items() if key not in ("_target_", "_partial_")}
    target = locate(str(value["_target_"]), "model.classifier._target_")
    if value.get("_partial_"):
        return partial(target, **given) if given else target
    for key, item in given.items():
        if isinstance(item, list) and (parameter := inspect.signature(target).parameters.get(key)):
            given[key] = tuple(item) if isinstance(parameter.default, tuple) else item
    return instantiate({"_target_": value["_target_"], **given}, "model.classifier")


def _per_class(values: np.ndarray) -> np.ndarray:
    """scikit-learn gives two classes a single column, the log odds."""
    return np.concatenate([-values, values], -1) / 2 if values.shape[-1] == 1 else values

"""Any scikit-learn regressor, or a classifier's counterpart, fitted on ratings and stored as plain arrays."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin, is_regressor
from sklearn.linear_model import ElasticNet, Lasso, LinearRegression, Ridge, RidgeCV
from sklearn.model_selection import KFold

from creativenet.errors import UserError
from creativenet.models.classical.classifier import build_estimator, fit_estimator, seeded
from creativenet.models.contract import Arrays

ALPHAS = (0.01, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4, 1e5)


class TunedRidge(RegressorMixin, BaseEstimator):
    """Ridge regression whose penalty has the least squared error in `cv` folds of consecutive windows.

    It equals `RidgeCV(alphas, cv=cv, scoring="neg_mean_squared_error")`, with one decomposition per fold
    for all penalties. RidgeCV's default leaves out single windows, whose neighbours give their rating away.
    """

    def __init__(self, alphas: Sequence[float] = ALPHAS, cv: int = 5) -> None:
        self.alphas, self.cv = alphas, cv

    def fit(self, vectors: np.ndarray, targets: np.ndarray) -> Self:
        alphas = np.atleast_1d(np.asarray(self.alphas, float))
        vectors, errors = np.asarray(vectors, float), np.zeros(len(alphas))
        for train, test in KFold(min(self.cv, len(targets))).split(vectors):
            coefs, intercepts = _ridge_path(vectors[train], targets[train], alphas)
            errors += np.square(vectors[test] @ coefs + intercepts - targets[test, None]).mean(0)
        self.alpha_ = float(alphas[errors.argmin()])
        coefs, intercepts = _ridge_path(vectors, targets, np.array([self.alpha_]))
        self.coef_, self.intercept_ = coefs[:, 0], intercepts[0]
        return self

    def predict(self, vectors: np.ndarray) -> np.ndarray:
        return np.asarray(vectors @ self.coef_ + self.intercept_)


def _ridge_path(
    vectors: np.ndarray, targets: np.ndarray, alphas: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (features, alphas) and intercepts (alphas,), from the smaller of the two Gram matrices."""
    means = vectors.mean(0)
    centred, residuals, is_wide = vectors - means, targets - targets.mean(), len(vectors) < len(means)
    values, axes = np.linalg.eigh(centred @ centred.T if is_wide else centred.T @ centred)
    projected = axes.T @ (residuals if is_wide else centred.T @ residuals)
    kept = values > values[-1] * len(values) * np.finfo(float).eps  # so that alpha = 0 is least squares
    solved = axes[:, kept] @ (projected[kept, None] / (values[kept, None] + alphas))
    coefs = centred.T @ solved if is_wide else solved
    return coefs, targets.mean() - means @ coefs


@dataclass(frozen=True, eq=False)
class Regressor:
    """What `Classifier` is for classes, and stored in the same way.

    The estimator sees standardised ratings, so that settings such as SVR's `epsilon` suit any scale.
    """

    state: Arrays
    estimator: Any = None
    converged: bool = True
    alpha: float | None = None  # the penalty, where the estimator chose one

    @classmethod
    def fit(
        cls, settings: Mapping[str, Any], vectors: np.ndarray, targets: np.ndarray, seed: int
    ) -> "Regressor":
        estimator = seeded(build_regressor(settings), seed)
        mean, sd = targets.mean(), targets.std() or 1.0
        converged = fit_estimator(estimator, vectors, (targets - mean) / sd)
        if type(estimator) not in (TunedRidge, Ridge, RidgeCV, LinearRegression, Lasso, ElasticNet):
            state = {"vectors": vectors, "targets": targets, "seed": np.array(seed)}
            return cls(state, estimator, converged)
        state = {"coef": sd * estimator.coef_[:, None], "bias": np.array([mean + sd * estimator.intercept_])}
        return cls(state, None, converged, getattr(estimator, "alpha_", None))

    @classmethod
    def restore(cls, settings: Mapping[str, Any], state: Arrays) -> "Regressor":
        if "coef" in state:
            return cls(state)
        return cls.fit(settings, state["vectors"], state["targets"], int(state["seed"]))

    def predict(self, vectors: np.ndarray) -> np.ndarray:
        """(windows, 1), in the rating's own unit."""
        if self.estimator is None:
            return np.asarray(vectors @ self.state["coef"] + self.state["bias"])
        targets = self.state["targets"]
        standardised = np.asarray(self.estimator.predict(vectors), float).reshape(len(vectors), 1)
        return np.asarray(targets.mean() + (targets.std() or 1.0) * standardised)


def regresses(estimator: Any) -> bool:
    """Whether scikit-learn knows `estimator` as a regressor."""
    return hasattr(estimator, "__sklearn_tags__") and bool(is_regressor(estimator))


def build_regressor(settings: Mapping[str, Any]) -> Any:
    """The regressor that `model.classifier` names, or the counterpart of the classifier that it names.

    Logistic regression becomes ridge regression with `alpha = 1 / (2 C)`, and a linear discriminant a
    `TunedRidge`. Others become their library's regressor of the same name, with the same settings.
    """
    estimator = build_estimator(settings)
    if regresses(estimator):
        return estimator
    name = type(estimator).__name__
    if name == "LogisticRegression":
        # Since scikit-learn 1.10, C may be left at "deprecated", with alpha = 1 / C in its place.
        return Ridge(alpha=estimator.alpha / 2 if isinstance(estimator.C, str) else 1 / (2 * estimator.C))
    if name == "LinearDiscriminantAnalysis":
        return TunedRidge()
    if name == "RidgeClassifierCV":
        return TunedRidge(estimator.alphas, estimator.cv or 5)
    twin = name.replace("RidgeClassifier", "Ridge").replace("Classifier", "Regressor").replace("SVC", "SVR")
    module = inspect.getmodule(type(estimator))
    library = str(settings["_target_"]).rpartition(".")[0]
    if twin == name or not library.startswith(("sklearn.", "xgboost")) or not hasattr(module, twin):
        raise UserError(
            f"model.classifier ({name}) predicts classes, and data.regression=true asks for a number. Use "
            "model=tangent_ridge, or name a regressor: 'model.classifier={_target_:sklearn.svm.SVR}'."
        )
    return build_estimator({**settings, "_target_": f"{library}.{twin}"})


def describe_regressor(settings: Mapping[str, Any]) -> str:
    estimator = build_regressor(settings)
    if isinstance(estimator, TunedRidge):
        return (
            f"ridge regression, with its penalty chosen by {estimator.cv}-fold cross-validation over "
            "consecutive training windows,"
        )
    if type(estimator) is Ridge:
        return f"ridge regression (alpha = {estimator.alpha:g})"
    return type(estimator).__name__

"""Any scikit-learn classifier or regressor: built from a config, fitted, and stored as plain arrays."""

import inspect
import warnings
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import BaseEstimator, MetaEstimatorMixin, RegressorMixin, is_regressor
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import ElasticNet, Lasso, LinearRegression, LogisticRegression, Ridge, RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.utils.validation import has_fit_parameter

from creativenet.engines.threads import one_blas_thread
from creativenet.errors import UserError, require
from creativenet.models.contract import Arrays
from creativenet.settings import dotted_name, importable_name, instantiate, locate

ALPHAS = (0.01, 0.1, 1.0, 10.0, 100.0, 1e3, 1e4, 1e5)
_VALUES_FOR_THREADS = 1 << 24  # a smaller training set is fitted faster without BLAS's threads


@dataclass(frozen=True, eq=False)
class Predictor:
    """A fitted classifier or regressor. A linear one is stored as its coefficients.

    Others have no stored form but pickle, which runs code when it is loaded. They are stored as their
    training vectors and seed instead, and fitted again on loading.
    """

    state: Arrays
    estimator: Any = None
    converged: bool = True
    alpha: float | None = None  # a regressor's penalty, where it chose one
    before: Any = None  # a first step that learns nothing, and has been applied to the stored vectors

    @classmethod
    def fit(
        cls,
        settings: Mapping[str, Any],
        vectors: np.ndarray,
        answers: np.ndarray,
        seed: int,
        stored: bool = False,
    ) -> Self:
        """`answers` are class numbers, which get equal weight where the estimator allows it, or ratings.

        Ratings are floats. The estimator sees them standardised, so that SVR's `epsilon` suits any scale.
        With `stored`, the `vectors` are those of an earlier `state`.
        """
        is_rating = answers.dtype.kind == "f"
        estimator = seeded((build_regressor if is_rating else build_estimator)(settings), seed)
        if (before := _take_covariances(estimator)) and not stored:
            vectors = before.transform(vectors)
        if is_rating:
            mean, sd = answers.mean(), answers.std() or 1.0
            converged = fit_estimator(estimator, vectors, (answers - mean) / sd)
        else:
            converged = fit_estimator(estimator, vectors, answers, **_balance(estimator, answers))
        if type(estimator) in (LogisticRegression, LinearDiscriminantAnalysis):
            state = {"coef": _per_class(estimator.coef_.T), "bias": _per_class(estimator.intercept_)}
            return cls(state, None, converged)
        if type(estimator) in (TunedRidge, Ridge, RidgeCV, LinearRegression, Lasso, ElasticNet):
            state = {
                "coef": sd * estimator.coef_[:, None],
                "bias": np.array([mean + sd * estimator.intercept_]),
            }
            return cls(state, None, converged, getattr(estimator, "alpha_", None))
        state = {"vectors": vectors, "targets" if is_rating else "labels": answers, "seed": np.array(seed)}
        return cls(state, estimator, converged, before=before)

    @classmethod
    def restore(cls, settings: Mapping[str, Any], state: Arrays) -> Self:
        if "coef" in state:
            return cls(state)
        answers = state["targets" if "targets" in state else "labels"]
        return cls.fit(settings, state["vectors"], answers, int(state["seed"]), stored=True)

    def predict(self, vectors: np.ndarray) -> np.ndarray:
        """Ratings (windows, 1), or probabilities: for an SVM, which has none, a softmax of its decisions."""
        if self.estimator is None:
            values = np.asarray(vectors @ self.state["coef"] + self.state["bias"])
            return values if values.shape[1] == 1 else softmax(values, axis=1)
        vectors = self.before.transform(vectors) if self.before else vectors
        if (targets := self.state.get("targets")) is not None:
            standardised = np.asarray(self.estimator.predict(vectors), float).reshape(len(vectors), 1)
            return np.asarray(targets.mean() + (targets.std() or 1.0) * standardised)
        if hasattr(self.estimator, "predict_proba"):
            return np.asarray(self.estimator.predict_proba(vectors), float)
        return softmax(
            _per_class(self.estimator.decision_function(vectors).reshape(len(vectors), -1)), axis=1
        )


def _take_covariances(estimator: Any) -> Any:
    """Remove and return pyRiemann's `Covariances` from the start of a pipeline, so that no EEG is stored."""
    steps = estimator.steps if isinstance(estimator, Pipeline) else []
    is_first = len(steps) > 1 and dotted_name(type(steps[0][1])) == "pyriemann.estimation.Covariances"
    return steps.pop(0)[1] if is_first else None


def with_own_features(estimator: Any) -> Any:
    """An estimator of pyRiemann's or MNE's as one that takes windows; None for one that takes vectors.

    One that begins with matrices gets OAS covariances before it.
    """
    kinds = [type(step) for step in _flat_steps(estimator)]
    if not any(kind.__module__.startswith(("pyriemann.", "mne.decoding.")) for kind in kinds):
        return None
    library, _, module = kinds[0].__module__.partition(".")
    if library != "pyriemann" or module == "estimation" or kinds[0].__name__ == "Xdawn":
        return estimator
    from pyriemann.estimation import Covariances  # imports PyTorch

    return make_pipeline(
        Covariances("oas"),
        *(estimator.named_steps.values() if isinstance(estimator, Pipeline) else [estimator]),
    )


def _flat_steps(estimator: Any) -> list[Any]:
    """The steps in order, through nested pipelines and such wrappers as a grid search."""
    if isinstance(estimator, Pipeline):
        return [own for _, step in estimator.steps for own in _flat_steps(step)]
    inner = getattr(estimator, "estimator", None) if isinstance(estimator, MetaEstimatorMixin) else None
    return [estimator] if inner is None else _flat_steps(inner)


def _balance(estimator: Any, labels: np.ndarray) -> dict[str, np.ndarray]:
    """Give the classes equal weight: through the estimator's priors, or the returned arguments of `fit`."""
    counts, (prefix, last) = np.bincount(labels), _last_step(estimator)
    if (how := _balancing(last)) == "priors":
        last.set_params(priors=np.full(len(counts), 1 / len(counts)))
    return {f"{prefix}sample_weight": (counts.mean() / counts)[labels]} if how == "sample_weight" else {}


def seeded(estimator: Any, seed: int) -> Any:
    """`estimator`, with `seed` as every `random_state` that the user left open."""
    given = estimator.get_params()
    estimator.set_params(
        **{name: seed for name in given if name.endswith("random_state") and given[name] is None}
    )
    return estimator


def fit_estimator(estimator: Any, vectors: np.ndarray, answers: np.ndarray, **options: Any) -> bool:
    """Fit it on (windows, features), and return whether it converged."""
    threads = one_blas_thread() if vectors.size < _VALUES_FOR_THREADS else nullcontext()
    with threads, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        # scikit-learn 1.10 prefers alpha = 1 / C, which earlier releases and stored configs do not have.
        warnings.filterwarnings("ignore", "'C' was deprecated", FutureWarning)
        try:
            estimator.fit(vectors, answers, **options)
        except ValueError as error:
            raise UserError(
                f"model.classifier ({type(estimator).__name__}) cannot be fitted on {len(answers)} "
                f"windows: {str(error).strip().splitlines()[0]} Check its settings, or give it more windows."
            ) from error
    return not any(issubclass(warning.category, ConvergenceWarning) for warning in caught)


def describe_classifier(settings: Mapping[str, Any]) -> str:
    """Its name, and what `Predictor.fit` does about classes of unequal size."""
    estimator = build_estimator(settings)
    last = _last_step(estimator)[1]
    steps = [step for _, step in estimator.steps] if last is not estimator else [estimator]
    name = " then ".join(type(step).__name__ for step in steps if not isinstance(step, str | None))
    given, how = last.get_params(), _balancing(last)
    if how == "priors":
        return f"{name}, with equal class priors,"
    for key, words in (("class_weight", "weights"), ("priors", "priors")):
        if given.get(key) is not None and not str(given[key]).startswith("balanced"):
            return f"{name}, with the class {words} {given[key]},"
    if how or given.get("class_weight") or getattr(last, "balances_classes", False):
        return f"{name}, with the classes weighted equally,"
    return f"{name}, without class weights,"


def _last_step(estimator: Any) -> tuple[str, Any]:
    """The end of a pipeline, and the prefix of its parameters."""
    prefix = ""
    while isinstance(estimator, Pipeline):
        prefix, estimator = f"{prefix}{estimator.steps[-1][0]}__", estimator.steps[-1][1]
    return prefix, estimator


def _balancing(estimator: Any) -> str | None:
    """The argument through which the classes get equal weight; None if it has none, or the user set one."""
    given = estimator.get_params()
    if given.get("priors", False) is None:
        return "priors"
    weighable = has_fit_parameter(estimator, "sample_weight") and given.get("class_weight") is None
    return "sample_weight" if weighable else None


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

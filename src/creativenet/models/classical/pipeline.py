"""A model made of features and a classifier or a regressor.

Warns
-----
not_converged
    A linear classifier stopped before it converged. Raise `model.classifier.max_iter`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from creativenet.caveats import Caveat
from creativenet.code_identity import code_identity, is_shipped
from creativenet.engines.threads import one_blas_thread
from creativenet.errors import UserError
from creativenet.exhibit import Exhibit
from creativenet.files import fingerprint
from creativenet.models.cache import FOLD_FEATURES, cached_features, digest, require_memory
from creativenet.models.classical.classifier import (
    Predictor,
    build_estimator,
    build_regressor,
    describe_classifier,
    describe_regressor,
    regresses,
    with_own_features,
)
from creativenet.models.classical.covariance import Samples, TangentSpace
from creativenet.models.classical.features import Features
from creativenet.models.contract import Arrays, Fitted, Job, Model, Setup, nested, part
from creativenet.models.personal import PersonalParts, shared_job
from creativenet.models.training import TrainerSettings
from creativenet.settings import Count, instantiate
from creativenet.windows import Signals, Source, Windows
from creativenet.windows.groups import places_of

CHUNK_VALUES = 1 << 21  # signal values handled at a time
MOST_HELD_OUT = 1500  # training windows that are fitted again, for a figure
COPIES = 6  # a fit's peak memory, in multiples of its extracted training features


@dataclass(frozen=True)
class Classical(Model):
    features: dict[str, Any] = field(default_factory=dict)
    """The `_target_` of a `Features` class, and its keys."""
    standardise: bool = False
    """Scale each feature by its mean and standard deviation in the training set."""
    classifier: dict[str, Any] = field(default_factory=dict)
    """Any scikit-learn classifier or regressor: its `_target_`, and its own arguments, such as `C`,
    `max_iter`, `kernel`, `gamma`, `solver` or `shrinkage`. Add an argument that the file lacks with `+`.
    Classes get equal weight wherever it takes weights or priors.
    """
    windows_for_mean: Count | None = 256
    """For `TangentSpace` features: estimate the Riemannian mean from evenly spaced training windows, at least
    this many. The classifier still gets every window. `null` uses all, and takes about three times as long.
    """

    def __post_init__(self) -> None:
        build_estimator(self.classifier)
        if not isinstance(self.steps, Features):
            raise UserError(
                f"model.features._target_={self.features['_target_']} is not a subclass of Features."
            )

    @cached_property
    def steps(self) -> Features:
        return instantiate(self.features, "model.features")

    @property
    def one_core(self) -> bool:
        return True

    @property
    def accepts(self) -> tuple[str, ...]:
        return self.steps.accepts

    @property
    def only_regresses(self) -> bool:
        return regresses(build_estimator(self.classifier))

    def check(self, setup: Setup) -> None:
        Extraction(self.steps, setup)
        estimator = build_estimator(self.classifier)
        if (pipeline := with_own_features(estimator)) is not None and type(self.steps) is not Samples:
            raise UserError(
                f"This pyRiemann or MNE estimator makes its own features, and model={self.name} would "
                "give it one vector for each window. Use model=pipeline, which gives it the windows."
            )
        if pipeline is not None and pipeline is not estimator:
            raise UserError(
                "This pyRiemann estimator takes covariance matrices, and model=pipeline gives it windows. "
                "Put it in a Pipeline after pyriemann.estimation.Covariances."
            )
        if setup.regression:
            build_regressor(self.classifier)
        elif self.only_regresses:
            raise UserError(
                f"{self.classifier['_target_']} in model={self.name} predicts a number, and this run has "
                "classes. Set data.target=COLUMN data.regression=true, or name a classifier."
            )

    def fit(self, job: Job) -> "FittedClassical":
        return self._fit(job, job.fold.development)

    def adapt(self, fitted: Fitted, job: Job) -> "FittedClassical":
        return self._fit(job, job.with_calibration())

    def restore(self, state: Mapping[str, np.ndarray], setup: Setup) -> "FittedClassical":
        classifier = Predictor.restore(self.classifier, part("classifier", state))
        parts = Extraction(self.steps, setup), part("features", state), part("scale", state), classifier
        return FittedClassical(*parts, personal=PersonalParts.restore(self.classifier, state))

    def describe(self, trainer: TrainerSettings) -> str:
        return self._description(self.steps, False)

    def describe_regression(self, trainer: TrainerSettings) -> str:
        return self._description(self.steps, True)

    def _description(self, steps: Features, regression: bool) -> str:
        estimator = (describe_regressor if regression else describe_classifier)(self.classifier)
        features = steps.describe_regression() if regression else steps.describe()
        return f"{estimator} on {features}{', standardised on the training set' * self.standardise}"

    def _fit(self, job: Job, rows: np.ndarray) -> "FittedClassical":
        windows, extraction = job.windows, Extraction(self.steps, job.setup)
        require_memory(COPIES * len(rows) * extraction(windows, rows[:1]).nbytes, f"model={self.name}")
        targets = shared_job(job).windows.targets
        answers = (windows.labels if targets is None else targets)[rows]

        def fit_features() -> Arrays:
            extracted = extraction.aligned(job, rows)
            fit = self.steps.fit if targets is None else self.steps.fit_targets
            sample = slice(None, None, self._mean_step(len(rows)))
            state = fit(extracted[sample], answers[sample], extraction.representation)
            return {
                **nested("state", state),
                "vectors": np.asarray(self.steps.transform(extracted, state), float),
            }

        key = self._features_key(extraction, job, rows, answers)
        with one_blas_thread():
            found = FOLD_FEATURES.get(key, fit_features)
        state, vectors = part("state", found), found["vectors"]
        spread = vectors.std(0)
        scale = (
            {"mean": vectors.mean(0), "spread": np.where(spread > 0, spread, 1)} if self.standardise else {}
        )
        classifier = Predictor.fit(self.classifier, _scaled(vectors, scale), answers, job.seed)
        fitted = FittedClassical(
            extraction, state, scale, classifier, 1.0 if self.standardise else spread, key
        )
        if job.split.pool_subjects:

            def shared(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
                theirs = _scaled(vectors[np.searchsorted(rows, own)], scale)
                return theirs, classifier.predict(theirs)

            def personal(theirs: np.ndarray, answers: np.ndarray, _: np.ndarray) -> Predictor:
                return Predictor.fit(self.classifier, theirs, answers, job.seed)

            fitted.personal = PersonalParts.fit(job, rows, shared, personal)
        fitted.methods = [self._description(self.steps.as_fitted(state), job.setup.regression)]
        if classifier.alpha is not None:
            fitted.chosen["ridge penalty"] = float(classifier.alpha)
        if not classifier.converged:
            message = (
                f"The classifier of {self.name} stopped before it converged, so it may score below its best. "
                "Raise model.classifier.max_iter, or set model.standardise=true."
            )
            fitted.caveats.append(Caveat("not_converged", message))
        return fitted

    def _mean_step(self, n_windows: int) -> int:
        if self.windows_for_mean is None or type(self.steps) is not TangentSpace:
            return 1
        return max(1, n_windows // self.windows_for_mean)

    def _features_key(
        self, extraction: "Extraction", job: Job, rows: np.ndarray, answers: np.ndarray
    ) -> str | None:
        """All that the fitted features depend on. None for a user's own, which may depend on anything."""
        kind, windows, reference = type(self.steps), job.windows, job.fold.reference
        if not is_shipped(kind):
            return None
        arrays = [rows, reference, answers if kind.uses_labels else rows[:0]]
        alignment = len(reference) and (job.setup.align_method, digest([windows.domains]))
        settings = kind.__qualname__, self.steps, self._mean_step(len(rows)), job.setup.regression
        return fingerprint(extraction.key(windows), settings, digest(arrays), alignment)


class Extraction:
    """Rows -> their extracted features, through the cache where the rows belong to a study."""

    def __init__(self, features: Features, setup: Setup) -> None:
        self.features, self.setup = features, setup
        self.spatial = setup.inputs.spatial(setup.geometry)
        # A user's features may call on the torch module.
        make = (
            setup.inputs.array_representation if is_shipped(type(features)) else setup.inputs.representation
        )
        self.representation = make(self.spatial.geometry)
        self._keys: dict[str, object] = {}

    def __call__(self, source: Source, rows: np.ndarray) -> np.ndarray:
        if isinstance(source, Signals) or not source.study.recordings:
            return self._extract(source, rows)
        chunk = max(1, CHUNK_VALUES // (len(self.spatial.picks) * source.geometry.n_samples))
        everything = cached_features(
            self.key(source), np.arange(len(source)), partial(self._extract, source), chunk
        )
        return np.asarray(everything[rows])

    def aligned(self, job: Job, rows: np.ndarray) -> np.ndarray:
        """The features of training rows, each aligned by its own subject's or session's reference."""
        windows, extracted = job.windows, self(job.windows, rows)
        places = places_of(windows.domains[rows]) if len(job.fold.reference) else {}
        for domain, own in windows.by_domain(job.fold.reference).items():
            if (theirs := places.get(domain)) is not None:
                extracted[theirs] = self.features.align(extracted[theirs], self.reference(windows, own))
        return extracted

    def reference(self, source: Source, rows: np.ndarray) -> np.ndarray:
        """Cached too, because every fold that trains on a subject aligns them in the same way."""

        def compute(_: np.ndarray) -> np.ndarray:
            return self.features.reference(self(source, rows), self.setup.align_method)[None].astype(
                np.float32
            )

        kind = type(self.features)
        if isinstance(source, Signals) or not source.study.recordings or not is_shipped(kind):
            return compute(rows)[0].astype(float)
        key = self.key(source), code_identity(kind), self.features, self.setup.align_method, rows
        return np.array(cached_features(key, np.arange(1), compute, 1)[0], float)

    def key(self, windows: Windows) -> object:
        """The code, its settings, and its output on a few windows, which shows what else it relies on."""
        if windows.key not in self._keys:
            kind, inputs = type(self.features), self.setup.inputs
            owner = next(base for base in kind.__mro__ if "extract" in vars(base) or not is_shipped(base))
            code = [code_identity(one) for one in (owner, type(inputs), type(self.representation))]
            settings = inputs, self.features.extraction_key(), None if is_shipped(kind) else self.features
            sample = self._features(windows, np.linspace(0, len(windows) - 1, 3).astype(int))
            self._keys[windows.key] = windows.key, code, settings, digest([sample])
        return self._keys[windows.key]

    def _extract(self, source: Source, rows: np.ndarray) -> np.ndarray:
        return self._features(source, rows).astype(np.float32)

    def _features(self, source: Source, rows: np.ndarray) -> np.ndarray:
        with one_blas_thread():
            computed = self.representation.compute_array(self.spatial.read(source, rows))
            return self.features.extract(computed, self.representation)


@dataclass(eq=False)
class FittedClassical(Fitted):
    extraction: Extraction
    features: Arrays
    scale: Arrays
    classifier: Predictor
    spread: np.ndarray | float = 1.0  # of the classifier's inputs in training
    key: str | None = None  # names `features` in `FOLD_FEATURES`
    personal: PersonalParts = field(default_factory=PersonalParts)

    def reference(self, source: Source, rows: np.ndarray) -> Arrays:
        return {"features": self.extraction.reference(source, rows)} | self.personal.reference(source, rows)

    def predict(self, source: Source, rows: np.ndarray, reference: Arrays | None = None) -> np.ndarray:
        probabilities = []
        for start in range(0, len(rows), 1024):
            own, key = rows[start : start + 1024], None
            if self.key and isinstance(source, Windows):
                key = self.key, source.key, digest([own, *(reference or {}).values()])
            vectors = FOLD_FEATURES.get(key, partial(self._vectors, source, own, reference))["vectors"]
            vectors = _scaled(vectors, self.scale)
            probabilities.append(self.personal.joined(vectors, self.classifier.predict(vectors), reference))
        return np.concatenate(probabilities)

    def _vectors(self, source: Source, rows: np.ndarray, reference: Arrays | None) -> Arrays:
        steps, extracted = self.extraction.features, self.extraction(source, rows)
        if reference:
            extracted = steps.align(extracted, reference["features"]).astype(np.float32)
        return {"vectors": np.asarray(steps.transform(extracted, self.features), float)}

    def state(self) -> Arrays:
        classifier = nested("classifier", self.classifier.state) | self.personal.state()
        return nested("features", self.features) | nested("scale", self.scale) | classifier

    def exhibits(self, job: Job) -> list[Exhibit]:
        coef = self.classifier.state.get("coef")
        weights = None if coef is None else np.abs(coef).mean(1) * self.spread
        steps, representation = self.extraction.features, self.extraction.representation
        classes = ("low", "high") if job.setup.regression else job.setup.classes
        by_class = steps.class_exhibits(self.features, classes, representation)
        rows = np.sort(job.fold.development)
        rows = rows[:: -(-len(rows) // MOST_HELD_OUT) or 1]
        training = partial(self.extraction.aligned, job, rows)
        held_out = steps.held_out_exhibits(training, job.windows.labels[rows], representation)
        replaced = {exhibit.title for exhibit in held_out}
        own = [
            one for one in steps.exhibits(self.features, weights, representation) if one.title not in replaced
        ]
        return own + by_class + held_out


def _scaled(vectors: np.ndarray, scale: Arrays) -> np.ndarray:
    return (vectors - scale["mean"]) / scale["spread"] if scale else vectors

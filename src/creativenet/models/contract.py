"""What every model offers: networks, classical pipelines and blends of them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from creativenet.caveats import Caveat
from creativenet.datamodules.inputs import Inputs
from creativenet.exhibit import Exhibit
from creativenet.models.training import TrainerSettings
from creativenet.settings import Settings
from creativenet.splits.alignment import Method
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split
from creativenet.windows import Geometry, Source, Windows

Arrays = dict[str, np.ndarray]  # all that is ever stored of a model: no objects, no code
Epoch = dict[str, float]  # epoch, train_loss, validation_loss, validation_balanced_accuracy
CALIBRATION_SHARE = 0.25


@dataclass(frozen=True)
class Setup:
    """All that is needed, beside its arrays, to rebuild a fitted model."""

    geometry: Geometry
    classes: tuple[str, ...]
    inputs: Inputs
    align_method: Method = "whiten"
    regression: bool = False  # the one "class" then names a rating, and a model's one output is its value


@dataclass(frozen=True, eq=False)
class Job:
    """One fit. Its fold has no test rows, so a model cannot reach them by mistake."""

    windows: Windows
    fold: Fold
    setup: Setup
    split: Split
    trainer: TrainerSettings
    seed: int
    tested: tuple[str, ...] = ()  # the subjects that will be scored
    checkpoint: Path | None = None  # where a network keeps its progress, and continues from
    on_epoch: Callable[[Epoch], None] | None = None
    loggers: tuple[Any, ...] = ()  # Lightning's, for the fit that has a checkpoint

    def with_calibration(self) -> np.ndarray:
        """The training and validation rows, and the calibration rows repeated until they are not drowned."""
        others, own = self.fold.development, self.fold.calibration
        return np.r_[others, np.tile(own, max(1, round(CALIBRATION_SHARE * len(others) / len(own))))]

    def inner_jobs(self) -> Iterator["Job"]:
        """Fits on parts of the training and validation rows, split by the same rule as the test part."""
        table, sfreq = self.windows.table, self.windows.study.sfreq
        for inner in self.split.inner_folds(table, self.fold.development, sfreq, self.seed):
            yield replace(
                self, fold=replace(inner, reference=self.fold.reference), checkpoint=None, on_epoch=None
            )


@dataclass(eq=False, kw_only=True)
class Fitted:
    chosen: dict[str, Any] = field(default_factory=dict)  # what was picked on validation data
    validation_score: float | None = None  # as `selection_score`, where the model used a validation part
    curves: list[Epoch] = field(default_factory=list)
    caveats: list[Caveat] = field(default_factory=list)
    saw: dict[str, list[str]] = field(default_factory=dict)  # through earlier weights: subject -> file hashes

    def reference(self, source: Source, rows: np.ndarray) -> Arrays:
        """What aligns one subject, from `rows` of theirs. It uses no labels."""
        raise NotImplementedError

    def predict(self, source: Source, rows: np.ndarray, reference: Arrays | None = None) -> np.ndarray:
        """Probabilities (windows, classes), or ratings (windows, 1). Each depends on its own window alone."""
        raise NotImplementedError

    def state(self) -> Arrays:
        raise NotImplementedError

    def exhibits(self, job: Job) -> list[Exhibit]:
        """What the model used, for the report."""
        return []

    def predict_aligned(self, windows: Windows, rows: np.ndarray, reference_rows: np.ndarray) -> np.ndarray:
        """As `predict`, with each subject or session aligned on its part of `reference_rows`, if any."""
        if not len(reference_rows):
            return self.predict(windows, rows)
        references = windows.by_domain(reference_rows)
        probabilities = np.empty((len(rows), len(windows.classes)))
        for domain, own in windows.by_domain(rows).items():
            reference = self.reference(windows, references[domain])
            probabilities[windows.domains[rows] == domain] = self.predict(windows, own, reference)
        return probabilities


@dataclass(frozen=True)
class Model(Settings):
    name: str = ""

    @property
    def accepts(self) -> tuple[str, ...]:
        """The kinds of datamodule that fit (see `Inputs`), or the names of single ones."""
        raise NotImplementedError

    @property
    def validates(self) -> bool:
        """Whether it needs a validation part. If not, it trains on that part too."""
        return False

    @property
    def is_network(self) -> bool:
        return False

    @property
    def has_network(self) -> bool:
        """Whether a fit is slow, and gains from a GPU."""
        return self.is_network

    def check(self, setup: Setup) -> None:
        """Raise what `fit` would raise about these shapes or missing weights, before any fold starts."""
        setup.inputs.representation(setup.inputs.spatial(setup.geometry).geometry)

    def fit(self, job: Job) -> Fitted:
        raise NotImplementedError

    def adapt(self, fitted: Fitted, job: Job) -> Fitted:
        """A model that has also learnt from the labels of `job.fold.calibration`. `fitted` stays as it is."""
        raise NotImplementedError

    def restore(self, state: Mapping[str, np.ndarray], setup: Setup) -> Fitted:
        raise NotImplementedError

    def describe(self, trainer: TrainerSettings) -> str:
        """A noun phrase for the methods paragraph."""
        return self.name

    def describe_regression(self, trainer: TrainerSettings) -> str:
        """As `describe`, for a run that predicts a rating."""
        return self.describe(trainer)

    @property
    def only_regresses(self) -> bool:
        """Whether it cannot predict classes, so that choosing it asks for a regression."""
        return False


def nested(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def part(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    """The inverse of `nested`."""
    return {name[len(prefix) + 1 :]: array for name, array in arrays.items() if name.startswith(f"{prefix}.")}


def balanced_accuracy(probabilities: np.ndarray, labels: np.ndarray) -> float:
    """For choices inside a fold. A run's scores come from its predictions table."""
    right = probabilities.argmax(1) == labels
    return float(np.mean([right[labels == label].mean() for label in np.unique(labels)]))


def selection_score(outputs: np.ndarray, windows: Windows, rows: np.ndarray) -> float:
    """What choices inside a fold maximise: balanced accuracy, or for a rating Pearson's r.

    Parameters
    ----------
    outputs : ndarray, shape (rows, classes) or (rows, 1)
        What `Fitted.predict` gives for `rows` of `windows`.

    Notes
    -----
    Each subject's mean is first removed, so that telling people apart earns nothing, unless each has a
    single rating. Where r is undefined, the score is 0.
    """
    if windows.targets is None:
        return balanced_accuracy(outputs, windows.labels[rows])
    true, predicted = centred_ratings(outputs, windows, rows)
    return float(true @ predicted / (np.linalg.norm(true) * np.linalg.norm(predicted) or 1))


def centred_ratings(outputs: np.ndarray, windows: Windows, rows: np.ndarray) -> np.ndarray:
    """(2, rows): the true and the predicted ratings, centred as `selection_score` says."""
    assert windows.targets is not None
    pair = np.column_stack([windows.targets[rows], outputs[:, 0]])
    subjects = np.unique(windows.subjects[rows], return_inverse=True)[1]
    means = np.array([pair[subjects == subject].mean(0) for subject in range(subjects.max() + 1)])
    within, rounding = pair - means[subjects], 1e-9 * np.abs(pair).max(0)
    centred = within if np.abs(within[:, 0]).max() > rounding[0] else pair - pair.mean(0)
    return np.asarray((centred * (np.abs(centred).max(0) > rounding)).T)


def validation_key(regression: bool) -> str:
    """The name of `selection_score` on validation data, in curves.csv, trials.csv and metrics.json."""
    return "validation_pearson_r" if regression else "validation_balanced_accuracy"

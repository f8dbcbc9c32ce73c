"""What every model offers: networks, classical pipelines and blends of them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from creativenet.caveats import Caveat
from creativenet.datamodules.inputs import KINDS, Inputs
from creativenet.errors import UserError
from creativenet.exhibit import Exhibit
from creativenet.models.training import TrainerSettings
from creativenet.settings import Settings
from creativenet.splits.alignment import Method
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split
from creativenet.windows import Geometry, Source, Windows
from creativenet.windows.groups import places_of

Arrays = dict[str, np.ndarray]  # all that is ever stored of a model: no objects, no code
Epoch = dict[str, float]  # epoch, train_loss, validation_loss, validation_balanced_accuracy
CALIBRATION_SHARE = 0.25


@dataclass(frozen=True)
class Setup:
    """All that is needed, beside its arrays, to rebuild a fitted model.

    Attributes
    ----------
    geometry : Geometry
        The windows' channels, sampling rate and length.
    classes : tuple of str
        In the order of the model's outputs.
    inputs : Inputs
        The datamodule.
    align_method : {"whiten", "scale"}
        How subjects are aligned, if they are.
    regression : bool
        Whether a value is predicted. The one "class" then names the target.
    n_values : dict of int, or None
        How many values each of `trainer.batch_columns` has. None until a fold's network is built.
    """

    geometry: Geometry
    classes: tuple[str, ...]
    inputs: Inputs
    align_method: Method = "whiten"
    regression: bool = False
    n_values: dict[str, int] | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """One fit: all that a model is given. It has no test rows, so a model cannot reach them by mistake.

    Attributes
    ----------
    windows : Windows
        The study's windows, with their `labels` or `targets`.
    fold : Fold
        Which rows of `windows` are for training, validation and calibration.
    setup : Setup
        The shapes, classes and datamodule.
    split : Split
        The rule by which validation sets are split off.
    trainer : TrainerSettings
        How a network learns.
    seed : int
        For every random choice of the fit.
    tested : tuple of str
        The subjects who will be scored.
    checkpoint : Path or None
        Where a network keeps its progress, and continues from.
    on_epoch : callable or None
        Takes the losses and scores of each training epoch, as a dict.
    loggers : tuple
        Lightning's loggers, for the fit that has a checkpoint.
    """

    windows: Windows
    fold: Fold
    setup: Setup
    split: Split
    trainer: TrainerSettings
    seed: int
    tested: tuple[str, ...] = ()
    checkpoint: Path | None = None
    on_epoch: Callable[[Epoch], None] | None = None
    loggers: tuple[Any, ...] = ()

    def with_calibration(self) -> np.ndarray:
        """List the rows for a fit that also learns from the tested subject's calibration set.

        Returns
        -------
        ndarray of int
            The training and validation rows, then the calibration rows, repeated to about a quarter as many.
        """
        others, own = self.fold.development, self.fold.calibration
        return np.r_[others, np.tile(own, max(1, round(CALIBRATION_SHARE * len(others) / len(own))))]

    def inner_jobs(self) -> Iterator["Job"]:
        """Split the training and validation rows again, by the rule that gave the test set.

        Yields
        ------
        Job
            One for each inner fold, with a training and a validation set.
        """
        table, sfreq = self.windows.table, self.windows.study.sfreq
        for inner in self.split.inner_folds(table, self.fold.development, sfreq, self.seed):
            yield replace(
                self, fold=replace(inner, reference=self.fold.reference), checkpoint=None, on_epoch=None
            )


@dataclass(eq=False, kw_only=True)
class Fitted:
    """A trained model, as `Model.fit` returns it. A subclass defines `predict` and `state`.

    Attributes
    ----------
    chosen : dict
        What was selected on the validation set, for the report.
    validation_score : float or None
        Balanced accuracy, or Pearson's r in a regression, if the model used a validation set.
    curves : list of dict
        The losses and scores of each training epoch.
    caveats : list of Caveat
        Warnings about this fit.
    saw : dict
        For a model that started from earlier weights: each subject that those were trained on, and the
        hashes of their files.
    methods : list of str
        What this fit did, where `Model.methods` could not know it, such as how many epochs it took.
    """

    chosen: dict[str, Any] = field(default_factory=dict)
    validation_score: float | None = None
    curves: list[Epoch] = field(default_factory=list)
    caveats: list[Caveat] = field(default_factory=list)
    saw: dict[str, list[str]] = field(default_factory=dict)
    methods: list[str] = field(default_factory=list)

    def reference(self, source: Source, rows: np.ndarray) -> Arrays:
        """Estimate one subject's alignment, without labels. Only runs with `align` need it.

        Parameters
        ----------
        source : Windows or Signals
            Its `read(rows)` gives (windows, channels, samples) in volts.
        rows : ndarray of int, shape (windows,)
            The subject's windows to estimate it from.

        Returns
        -------
        dict of ndarray
            What `predict` takes as `reference`.
        """
        raise NotImplementedError

    def predict(self, source: Source, rows: np.ndarray, reference: Arrays | None = None) -> np.ndarray:
        """Predict windows. Each result must depend on its own window alone.

        Parameters
        ----------
        source : Windows or Signals
            Its `read(rows)` gives (windows, channels, samples) in volts.
        rows : ndarray of int, shape (windows,)
            The windows to predict.
        reference : dict of ndarray, optional
            Their subject's alignment, from the method `reference`.

        Returns
        -------
        ndarray, shape (windows, classes)
            Probabilities. In a regression, the values, as (windows, 1).
        """
        raise NotImplementedError

    def state(self) -> Arrays:
        """Give all that was learnt, to be stored.

        Returns
        -------
        dict of ndarray
            Plain arrays, from which `Model.restore` rebuilds the model.
        """
        raise NotImplementedError

    def exhibits(self, job: Job) -> list[Exhibit]:
        """Give the data of figures that show what the model uses. By default there are none.

        Parameters
        ----------
        job : Job
            The one that it was fitted on.

        Returns
        -------
        list of Exhibit
        """
        return []

    def predict_aligned(self, windows: Windows, rows: np.ndarray, reference_rows: np.ndarray) -> np.ndarray:
        """Predict the windows of several subjects or sessions, each with its own alignment.

        Parameters
        ----------
        windows : Windows
        rows : ndarray of int, shape (windows,)
            The windows to predict.
        reference_rows : ndarray of int
            The windows that the alignments are estimated from. If empty, nothing is aligned.

        Returns
        -------
        ndarray, shape (windows, classes)
            As `predict`.
        """
        if not len(reference_rows):
            return self.predict(windows, rows)
        references = windows.by_domain(reference_rows)
        probabilities = np.empty((len(rows), len(windows.classes)))
        for domain, places in places_of(windows.domains[rows]).items():
            reference = self.reference(windows, references[domain])
            probabilities[places] = self.predict(windows, rows[places], reference)
        return probabilities


@dataclass(frozen=True)
class Model(Settings):
    """Base class of every model: a frozen dataclass whose fields are the keys of the group `model`.

    A subclass defines `accepts`, `fit` and `restore`. For a neural network, subclass `Network`; for new
    features with a scikit-learn classifier, `Features`.
    """

    name: str = ""

    @property
    def accepts(self) -> tuple[str, ...]:
        """The kinds of input that it takes (`series`, `image`, `frames`), or names of single datamodules."""
        raise NotImplementedError

    @property
    def validates(self) -> bool:
        """Whether it needs a validation set. If not, it trains on those windows too."""
        return False

    @property
    def is_network(self) -> bool:
        """Whether it is one neural network, trained by the `trainer` settings."""
        return False

    @property
    def has_network(self) -> bool:
        """Whether a fit is slow, and gains from a GPU."""
        return self.is_network

    @property
    def one_core(self) -> bool:
        """Whether a fit gains little from a second core, and gives the same with any number of them."""
        return False

    def wants_gpu(self, trainer: TrainerSettings) -> bool:
        """Say whether an engine should give each fit a GPU.

        Parameters
        ----------
        trainer : TrainerSettings
            The run's `trainer` settings.

        Returns
        -------
        bool
            True for a network, unless `trainer.accelerator` names another kind of device.
        """
        return self.has_network and trainer.accelerator not in ("cpu", "mps")

    @property
    def earlier_weights(self) -> list[str]:
        """The runs and weights files of CreativeNet's that it starts from."""
        return []

    def check(self, setup: Setup) -> None:
        """Raise a `UserError` before any fold starts, if `fit` would fail on these shapes or settings.

        Parameters
        ----------
        setup : Setup
        """
        setup.inputs.representation(setup.inputs.spatial(setup.geometry).geometry)

    def fit(self, job: Job) -> Fitted:
        """Train on one fold. Whatever learns from labels or sets a scale belongs here.

        Parameters
        ----------
        job : Job
            Train on the rows `job.fold.train` of `job.windows` and select on `job.fold.validation`; or, if
            the model needs no validation set, train on `job.fold.development`.

        Returns
        -------
        Fitted
        """
        raise NotImplementedError

    def adapt(self, fitted: Fitted, job: Job) -> Fitted:
        """Learn from the tested subject's labelled calibration set too. Only `split=calibrated` needs it.

        Parameters
        ----------
        fitted : Fitted
            The result of `fit`, which must stay as it is.
        job : Job
            The calibration set is `job.fold.calibration`.

        Returns
        -------
        Fitted
            A new model.
        """
        raise NotImplementedError

    def restore(self, state: Mapping[str, np.ndarray], setup: Setup) -> Fitted:
        """Rebuild a trained model, as when a decoder is loaded.

        Parameters
        ----------
        state : mapping of ndarray
            What `Fitted.state` gave.
        setup : Setup

        Returns
        -------
        Fitted
            It predicts what the original did.
        """
        raise NotImplementedError

    def describe(self, trainer: TrainerSettings) -> str:
        """Describe the model for the report's methods paragraph.

        Parameters
        ----------
        trainer : TrainerSettings

        Returns
        -------
        str
            A noun phrase, such as "logistic regression on band power".
        """
        return self.name

    def describe_regression(self, trainer: TrainerSettings) -> str:
        """Describe the model for the methods paragraph of a regression.

        Parameters
        ----------
        trainer : TrainerSettings

        Returns
        -------
        str
            By default, what `describe` gives.
        """
        return self.describe(trainer)

    def methods(self, trainer: TrainerSettings, regression: bool) -> list[str]:
        """Give the phrases of the methods paragraph. A subclass need not define this.

        Parameters
        ----------
        trainer : TrainerSettings
        regression : bool

        Returns
        -------
        list of str
            By default, what `describe` or `describe_regression` gives.
        """
        return [(self.describe_regression if regression else self.describe)(trainer)]

    @property
    def only_regresses(self) -> bool:
        """Whether it cannot predict classes, so that choosing it asks for a regression."""
        return False


@dataclass(frozen=True)
class Elsewhere(Model):
    """The model of a run whose predictions were made in a loop of the user's own."""

    @property
    def accepts(self) -> tuple[str, ...]:
        return tuple(KINDS)

    def fit(self, job: Job) -> Fitted:
        raise self._refusal()

    def restore(self, state: Mapping[str, np.ndarray], setup: Setup) -> Fitted:
        raise self._refusal()

    def describe(self, trainer: TrainerSettings) -> str:
        return f"{self.name}, trained outside CreativeNet, which made the folds and did not see the training"

    def _refusal(self) -> UserError:
        return UserError(
            f"{self.name} was trained in a loop of your own, so CreativeNet has its predictions and no "
            "model to fit or export. Give your LightningModule as network=, and it can do both."
        )


def nested(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {f"{prefix}.{name}": array for name, array in arrays.items()}


def part(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    """The inverse of `nested`."""
    return {name[len(prefix) + 1 :]: array for name, array in arrays.items() if name.startswith(f"{prefix}.")}

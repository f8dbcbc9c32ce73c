"""Any model as a scikit-learn estimator, fitted on epochs in memory."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import mne
import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.experiment.launch import key_of, object_overrides, words_of
from creativenet.experiment.plan import Recipe, job_of, parse_recipe
from creativenet.models.cache import digest
from creativenet.models.contract import Fitted
from creativenet.preprocessing.cache import CleanStudy
from creativenet.recordings.channels import is_site, standard_name
from creativenet.recordings.head_model import standard_electrodes_m
from creativenet.recordings.study import WindowSettings
from creativenet.splits.fold import Fold
from creativenet.windows import Signals, Windows
from creativenet.windows.target import Target

log = logging.getLogger(__name__)

KEYS = ("model", "datamodule", "trainer", "callbacks", "split", "seed", "calibrate_probabilities")
MOST_VOLTS = 0.01  # a larger standard deviation is not EEG in volts
UNIT_RATIO = 300  # of two amplitudes; millivolts and microvolts differ by more
APART_S = 3600  # between epochs, so that no split's gap drops one
RATING = "rating"


class _Estimator(BaseEstimator):
    default_model: ClassVar[str]

    def __init__(
        self,
        *words: str,
        overrides: Sequence[str] = (),
        sfreq: float | None = None,
        channels: Sequence[str] | None = None,
        network: Callable[..., Any] | None = None,
        classifier: Any = None,
    ) -> None:
        self.overrides = (*words, *overrides) if words else overrides
        self.sfreq, self.channels, self.network, self.classifier = sfreq, channels, network, classifier

    @classmethod
    def _get_param_names(cls) -> list[str]:
        """scikit-learn would read them from a signature without `*words`."""
        return ["channels", "classifier", "network", "overrides", "sfreq"]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = False, True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """Some of braindecode's layers cannot be pickled, so the model travels as its arrays."""
        return {name: value for name, value in super().__getstate__().items() if name != "_fitted"}

    @cached_property
    def _fitted(self) -> Fitted:
        return self._model.restore(self.state_, self._setup)

    def _fit(self, X: Any, labels: np.ndarray | None, ratings: np.ndarray | None, groups: Any) -> Self:
        recipe, epochs = self._recipe(), _read(X, self.sfreq, self.channels)
        if recipe.model.only_regresses and ratings is None:
            raise UserError(f"model={recipe.model.name} predicts a number. Use Regressor, or another model.")
        self.sfreq_, self.channels_ = epochs.sfreq, epochs.channels
        self._amplitude = float(np.median(epochs.values.std(-1)))
        windows = _windows(replace(epochs, values=self._volts(epochs.values)), labels, ratings, groups)
        fold: Fold | None = Fold(rows := np.arange(len(windows)))
        if recipe.validates:
            fold = next(recipe.split.inner_folds(windows.table, rows, epochs.sfreq, recipe.seed), None)
        if fold is None:
            raise UserError(
                f"model={recipe.model.name} needs a validation set, and these {len(rows)} epochs cannot "
                "spare one with every class. Give more, or set trainer.validate=false for a network."
            )
        job = job_of(recipe, windows, fold)
        recipe.model.check(job.setup)
        self._model, self._setup, self._fitted = recipe.model, job.setup, recipe.model.fit(job)
        self.state_, self.chosen_ = self._fitted.state(), self._fitted.chosen
        self._calibration = recipe.calibration(job, self._fitted)
        for caveat in self._fitted.caveats:
            log.warning("%s", caveat)
        return self

    def _outputs(self, X: Any) -> np.ndarray:
        check_is_fitted(self, "state_")
        epochs, expected = _read(X, self.sfreq_, self.channels_, fitted=True), self._setup.geometry.n_samples
        if epochs.values.shape[-1] != expected:
            raise UserError(
                f"X has epochs of {epochs.values.shape[-1]} samples, and was fitted on {expected}."
            )
        if (
            not self._amplitude / UNIT_RATIO
            <= np.median(epochs.values.std(-1))
            <= self._amplitude * UNIT_RATIO
        ):
            raise UserError(
                f"X is flat, or in another unit than it was fitted in, where its standard deviation was "
                f"{self._amplitude:.2g}. MNE's Epochs are in volts, and MOABB's arrays in microvolts."
            )
        outputs = self._fitted.predict(Signals(self._volts(epochs.values)), np.arange(len(epochs.values)))
        return self._calibration(outputs) if self._calibration else outputs

    def _volts(self, values: np.ndarray) -> np.ndarray:
        return (values * (1e-6 if self._amplitude > MOST_VOLTS else 1)).astype(np.float32)

    def _recipe(self) -> Recipe:
        words = words_of([self.overrides] if isinstance(self.overrides, str) else self.overrides)
        if foreign := [word for word in words if key_of(word).partition(".")[0] not in KEYS]:
            raise UserError(
                f"{type(self).__name__} fits the epochs as they are given, so it cannot use {foreign[0]}. It "
                f"takes {', '.join(KEYS)}. For the rest, use creativenet.train(recordings=...)."
            )
        before, values = object_overrides(self.network, self.classifier)
        own = ["data=folder", "preprocess=none", *(before or [f"model={self.default_model}"])]
        recipe = parse_recipe(compose("train", [*own, *words], values=values))
        if recipe.split.pool_subjects:
            raise UserError(
                f"{type(self).__name__}.predict is not told whose epochs it gets, so it cannot use "
                "split.pool_subjects=true. Use creativenet.train(recordings=...)."
            )
        return recipe


class Classifier(ClassifierMixin, _Estimator):
    """Any model as a scikit-learn classifier of epochs. Nothing is cleaned, and nothing is written to disk.

    `X` is `mne.Epochs`, whose good EEG channels are used and matched by name, or an array
    (epochs, channels, samples) in volts or microvolts.

    Parameters
    ----------
    *words : str
        Overrides of `model`, `datamodule`, `trainer`, `callbacks` and `seed`, such as `"model=eegnet"`. The
        default is `model=tangent_logreg`. `split` chooses how a validation set is split off.
    overrides : sequence of str
        The same, under the name that `set_params` and `GridSearchCV` use.
    sfreq : float, optional
        The sampling rate in Hz. Arrays need it.
    channels : sequence of str, optional
        The names of an array's channels, for a datamodule that picks channels or needs their positions.
    network, classifier : optional
        Your own network's class or estimator, as for `train`.

    Attributes
    ----------
    classes_ : ndarray
        The classes, in the order of the columns of `predict_proba`.
    chosen_ : dict
        What the fit selected, such as the members of `model=auto`.
    """

    default_model = "tangent_logreg"

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Train. A model that needs a validation set takes the last fifth of each class.

        Parameters
        ----------
        X : Epochs or array
        y : array-like, shape (epochs,)
            The classes.
        groups : array-like, shape (epochs,), optional
            Each epoch's subject, for `split=loso` and `trainer.batch_columns=[subject]`. By default the
            column `subject` of the Epochs' metadata.

        Returns
        -------
        Classifier
        """
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise UserError("y holds one class. A classifier needs at least two.")
        return self._fit(X, labels, None, groups)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Give each class's probability.

        Parameters
        ----------
        X : Epochs or array

        Returns
        -------
        ndarray, shape (epochs, classes)
        """
        return self._outputs(X)

    def predict(self, X: Any) -> np.ndarray:
        """Give the most probable class.

        Parameters
        ----------
        X : Epochs or array

        Returns
        -------
        ndarray, shape (epochs,)
        """
        best = self._outputs(X).argmax(1)
        return np.asarray(self.classes_[best])


class Regressor(RegressorMixin, _Estimator):
    """Any model as a scikit-learn regressor of epochs.

    It takes what `Classifier` takes. The default is `model=tangent_ridge`.
    """

    default_model = "tangent_ridge"

    def fit(self, X: Any, y: Any, groups: Any = None) -> Self:
        """Train. A model that needs a validation set takes the last fifth of the epochs.

        Parameters
        ----------
        X : Epochs or array
        y : array-like, shape (epochs,)
            The ratings.
        groups : array-like, shape (epochs,), optional
            Each epoch's subject, as for `Classifier`.

        Returns
        -------
        Regressor
        """
        if not np.isfinite(ratings := np.asarray(y, float)).all():
            raise UserError("y has a missing rating. Leave those epochs out.")
        return self._fit(X, None, ratings, groups)

    def predict(self, X: Any) -> np.ndarray:
        """Give the rating, in the unit of `y`.

        Parameters
        ----------
        X : Epochs or array

        Returns
        -------
        ndarray, shape (epochs,)
        """
        return self._outputs(X)[:, 0]


@dataclass(frozen=True, eq=False)
class _Epochs:
    values: np.ndarray  # (epochs, channels, samples)
    sfreq: float
    channels: tuple[str, ...]
    positions: dict[str, Any] = field(default_factory=dict)
    tmin: float = 0.0
    metadata: pd.DataFrame | None = None


def _read(X: Any, sfreq: float | None, channels: Sequence[str] | None, fitted: bool = False) -> _Epochs:
    """scikit-learn's splitters turn Epochs into a list of single ones."""
    parts = X if isinstance(X, list | tuple) and X and isinstance(X[0], mne.BaseEpochs) else [X]
    if isinstance(parts[0], mne.BaseEpochs):
        epochs = _from_mne(parts, sfreq, channels)
    elif (values := np.asarray(X)).ndim != 3 or values.dtype.kind not in "fiu":
        raise UserError(f"X must be mne.Epochs, or an array (epochs, channels, samples), not {values.shape}.")
    elif sfreq is None:
        raise UserError(
            "An array does not state its sampling rate. Give it, as in sfreq=160, or give Epochs."
        )
    elif channels is not None and len(channels) != values.shape[1]:
        raise UserError(
            f"X has {values.shape[1]} channels, and {len(channels)} were {'fitted' if fitted else 'named'}."
        )
    else:
        names = [f"ch{number + 1}" for number in range(values.shape[1])] if channels is None else channels
        epochs = _Epochs(values, sfreq, tuple(map(standard_name, names)))
    if not np.isfinite(epochs.values).all():
        raise UserError("X has values that are NaN or infinite. Leave those epochs out.")
    return epochs


def _from_mne(
    parts: Sequence[mne.BaseEpochs], sfreq: float | None, channels: Sequence[str] | None
) -> _Epochs:
    def good_eeg(part: mne.BaseEpochs) -> dict[str, int]:
        return {standard_name(part.ch_names[row]): row for row in mne.pick_types(part.info, eeg=True)}

    first, values = parts[0], []
    names = tuple(good_eeg(first) if channels is None else map(standard_name, channels))
    sfreq = sfreq or first.info["sfreq"]
    for part in parts:
        rows = good_eeg(part)
        if (missing := [name for name in names if name not in rows]) or not names:
            raise UserError(f"X lacks good EEG channels: {', '.join(missing[:6]) or 'it has none'}.")
        if not np.isclose(part.info["sfreq"], sfreq):
            raise UserError(f"X is sampled at {part.info['sfreq']:g} Hz, and not {sfreq:g} Hz. Resample it.")
        values.append(part.get_data([rows[name] for name in names], verbose="error"))
    places = {name: first.info["chs"][row]["loc"][:3] for name, row in good_eeg(first).items()}
    placed = {
        name: tuple(place) for name, place in places.items() if np.isfinite(place).all() and place.any()
    }
    metadata = pd.DataFrame() if first.metadata is None else pd.concat([part.metadata for part in parts])
    return _Epochs(np.concatenate(values), sfreq, names, placed, first.tmin, metadata.reset_index(drop=True))


@dataclass(frozen=True, eq=False, kw_only=True)
class _InMemory(Windows):
    """Windows of a study without recordings, for which no features are cached on disk."""

    values: np.ndarray  # (windows, channels, samples) in volts

    @cached_property
    def key(self) -> str:
        return digest([self.values, np.array(repr(self.geometry))])

    def views(
        self, rows: Sequence[int] | np.ndarray, channels: Sequence[int] | None = None
    ) -> Iterator[np.ndarray]:
        return (self.values[row] if channels is None else self.values[row, list(channels)] for row in rows)

    def end_to_end(self, rows: np.ndarray) -> np.ndarray:
        return np.arange(len(rows)) * self.geometry.n_samples


def _windows(epochs: _Epochs, labels: np.ndarray | None, ratings: np.ndarray | None, groups: Any) -> Windows:
    """Each epoch is a trial of its own, in the order of recording."""
    (n_epochs, _, n_samples), answers = epochs.values.shape, np.asarray(ratings if labels is None else labels)
    if answers.shape != (n_epochs,) or (groups is not None and np.shape(groups) != (n_epochs,)):
        raise UserError(
            f"X has {n_epochs} epochs, so y and groups need one value for each, not {answers.shape}."
        )
    table = pd.DataFrame(epochs.metadata, index=range(n_epochs))
    subjects = table.get("subject", "1") if groups is None else np.asarray(groups)
    table = table.assign(subject=subjects, session=table.get("session", "1")).astype(
        {"subject": str, "session": str}
    )
    start = np.arange(n_epochs) * (n_samples + round(APART_S * epochs.sfreq))
    table = table.assign(
        recording=table["subject"] + "/" + table["session"],
        block=np.arange(n_epochs),
        start=start,
        stop=start + n_samples,
        **({"label": answers.astype(str)} if ratings is None else {"label": RATING, RATING: ratings}),
    )
    standard = {name: tuple(standard_electrodes_m([name])[0]) for name in epochs.channels if is_site(name)}
    positions = tuple(map((epochs.positions or standard).get, epochs.channels))
    return _InMemory(
        CleanStudy((), epochs.sfreq, epochs.channels, positions),
        table,
        tuple(map(str, np.unique(answers))) if ratings is None else (RATING,),
        WindowSettings(epochs.tmin, n_samples / epochs.sfreq, None),
        target=None if ratings is None else Target(RATING, "regression"),
        values=epochs.values,
    )

"""Calibrating a model's probabilities, on people or blocks that are held out of its own training set."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax, softmax, stdtr

from creativenet.datamodules.sampling import spread_out
from creativenet.engines.threads import one_blas_thread
from creativenet.errors import UserError
from creativenet.models.blend import Blend, FittedBlend
from creativenet.models.classical.classifier import Predictor
from creativenet.models.classical.pipeline import Classical, FittedClassical
from creativenet.models.contract import Fitted, Job, Model
from creativenet.models.training import SCHEDULES, TrainerSettings
from creativenet.settings import Positive, Settings
from creativenet.splits.fold import Fold, Timeline, no_rows
from creativenet.splits.grouped import GroupKFold
from creativenet.splits.leave_one_out import Calibrated

_MOST_FLAT = 0.99  # a little is kept, so that windows keep their order and their class
_PRIOR_UNITS = 2  # the variance between windows counts as this many units in the variance between units
_WINDOWS, _WINDOW_SHARE = 256, 1 / 6  # a stand-in gets so many of the training windows, or this share if more
_STEP_SHARE = 0.25  # of a network's training steps, for all its stand-ins together
_PROBE_WINDOWS = 48
_ENOUGH_UNITS = 12  # held out from one stand-in for a network, so that it needs no second


@dataclass(frozen=True)
class ProbabilityCalibration(Settings):
    """`(1 - flat) softmax(slope asinh(log(p / max p))) + flat / classes`, which keeps the classes' order.

    It is temperature scaling (Guo et al. 2017) with two changes. The asinh damps extreme outputs, which on
    EEG come from unusual people more than from clear cases. `flat` is the doubt that the model has any skill.
    """

    slope: Positive
    flat: Annotated[float, Field(ge=0, lt=1)]

    def __call__(self, probabilities: np.ndarray) -> np.ndarray:
        scaled = softmax(self.slope * _damped(_logs(probabilities)), axis=1)
        return np.asarray((1 - self.flat) * scaled + self.flat / probabilities.shape[1])

    def highest(self, n_classes: int) -> float:
        """The probability that no window exceeds."""
        return 1 - self.flat + self.flat / n_classes


def calibrate(
    model: Model, job: Job, fitted: Fitted, test: np.ndarray | None = None
) -> ProbabilityCalibration | None:
    """Calibrate `fitted`, which `model` learnt from `job`. A rating has no probabilities, and gets None.

    Parameters
    ----------
    test : ndarray of int, optional
        The rows that will be scored. It is only asked whether they come from new people, sessions or
        recordings, so that the like are held out. Without it, the largest unit that can be spared is.
    """
    if job.setup.regression:
        return None
    windows, labels, rows = job.windows, job.windows.labels, job.fold.development
    *larger, blocks = groupings = _groupings(job)
    if test is not None:
        groupings = [groups for groups in groupings if np.isin(groups[test], groups[rows]).mean() < 0.5]
    used = (
        rows if model.is_network else spread_out(rows, labels, max(_WINDOWS, int(_WINDOW_SHARE * len(rows))))
    )
    for groups in [*(groupings or [blocks]), np.arange(len(windows))]:  # at last, stretches of time
        if folds := _folds(job, used, groups, 2 if model.is_network else 4):
            break
    validated = model.is_network and fitted.validation_score is not None and not job.fold.adapt
    own = _validation_fold(job, groups, bool(groupings)) if validated else None
    units = next((one for one in (*larger, blocks) if _fixes_label(one[rows], labels[rows])), None)
    cuts_blocks = any(np.isin(blocks[one.test], blocks[one.train]).any() for one in ([own] if own else folds))
    if units is None or (cuts_blocks and (test is None or not groupings)):  # the design has nothing larger
        stretches = windows.table["start"] // (2 * windows.geometry.n_samples)
        units = windows.table.groupby(["block", stretches]).ngroup().to_numpy()
    if own:
        held, logs = own.test, _logs(fitted.predict_aligned(windows, own.test, own.reference))
    else:
        enough = model.is_network and folds and len(np.unique(units[folds[0].test])) >= _ENOUGH_UNITS
        held, logs = _cross_validated(model, job, fitted, folds[:1] if enough else folds)
    if len(np.unique(labels[held])) < len(windows.classes) or not np.isfinite(logs).all():
        return ProbabilityCalibration(1.0, _MOST_FLAT)
    whole_people = len(np.unique(units[rows])) <= len(np.unique(windows.subjects[rows]))
    return fit_calibration(logs, labels[held], units[held], whole_people)


def fit_calibration(
    logs: np.ndarray, labels: np.ndarray, units: np.ndarray, whole_people: bool = False
) -> ProbabilityCalibration:
    """From held-out log probabilities, (windows, classes). Each class weighs the same, as in training.

    Parameters
    ----------
    units : ndarray of int, shape (windows,)
        What was given its label as one: a person, a recording or a block. Its windows are not independent.
    whole_people : bool
        Whether the units are people. They differ so much that any halves of a few may be told apart by a wide
        margin, so the evidence is at most that of guessing all their labels.
    """
    damped, (n_windows, n_classes) = _damped(logs), logs.shape
    weights = 1 / (n_classes * np.bincount(labels)[labels])
    targets = (n_windows * np.eye(n_classes)[labels] + 1) / (n_windows + n_classes)  # as in Platt scaling
    scale = damped.std() or 1.0

    def loss(log_slope: float) -> float:
        return -float(weights @ (targets * log_softmax(np.exp(log_slope) * damped / scale, axis=1)).sum(1))

    slope = np.exp(minimize_scalar(loss, bounds=np.log([1e-3, 30]), method="bounded").x) / scale
    # A moderated t-test over units, of the margin by which the true class leads the mean of all.
    margins = damped[np.arange(n_windows), labels] - damped.mean(1)
    mean, units = weights @ margins, pd.factorize(units)[0]
    n_units, deviations = units.max() + 1, margins - mean
    between = n_units * np.square(np.bincount(units, weights * deviations)).sum()
    prior = _PRIOR_UNITS * (weights @ deviations**2) * np.square(np.bincount(units, weights)).sum()
    freedom = n_units - 1 + _PRIOR_UNITS
    p = stdtr(freedom, -mean / np.sqrt((between + prior) / freedom + 1e-30))
    p = np.clip(max(p, whole_people * 2.0 ** (3 - n_units)), 1e-300, 1 / np.e)
    flat = -np.e * p * np.log(p)  # the least odds of no effect that p allows (Sellke et al. 2001)
    return ProbabilityCalibration(float(slope), float(min(flat, _MOST_FLAT)))


def _logs(probabilities: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(probabilities, np.finfo(float).tiny))


def _damped(logs: np.ndarray) -> np.ndarray:
    return np.arcsinh(logs - logs.max(1, keepdims=True))


def _groupings(job: Job) -> list[np.ndarray]:
    """Each window's person, session, recording, group of the split and block, the largest unit first."""
    table = job.windows.table
    columns = [["subject"], ["subject", "session"], ["recording"], ["block"]]
    found = [table.groupby(names, sort=False).ngroup().to_numpy() for names in columns]
    if isinstance(job.split, GroupKFold):
        found.insert(0, job.split.groups(table))
    return found


def _fixes_label(groups: np.ndarray, labels: np.ndarray) -> bool:
    return len(np.unique(groups)) == len(np.unique(groups * (labels.max() + 1) + labels))


def _validation_fold(job: Job, groups: np.ndarray, strictly: bool) -> Fold | None:
    """The validation windows of the `groups` that were not trained on, if they hold every class.

    Unless `strictly`, the test set shares blocks with the training set, and so the validation set may.
    """
    fold, labels = job.fold, job.windows.labels
    rows = fold.validation[~np.isin(groups[fold.validation], groups[fold.train])]
    if len(np.unique(labels[rows])) < len(job.setup.classes):
        if strictly:
            return None
        rows = fold.validation
    return Fold(fold.train, test=spread_out(rows, labels, _WINDOWS), reference=fold.reference)


def _folds(job: Job, rows: np.ndarray, groups: np.ndarray, count: int) -> list[Fold]:
    """Up to `count` folds of `rows` that test whole `groups`, and together every class; or else none."""
    windows, labels, sfreq = job.windows, job.windows.labels, job.windows.study.sfreq
    frame = pd.DataFrame({"label": labels[rows], "subject": windows.subjects[rows]}).groupby(groups[rows])
    label, subject = frame["label"].min(), frame["subject"].first()
    label = label.where(label == frame["label"].max(), -1)
    if subject.is_unique:  # in turn, since neighbours in a list of people are often alike
        parts = label.groupby(label).cumcount() % count
    else:  # in runs, since neighbours in time are
        alike = label.groupby([label, subject])
        parts = count * alike.cumcount() // alike.transform("size")
    parts = parts.loc[groups[rows]].to_numpy()
    adapts = job.fold.adapt and isinstance(job.split, Calibrated)
    given = job.split.stretch(windows.table, sfreq) if adapts else no_rows()  # type: ignore[attr-defined]
    timeline, folds = Timeline(windows.table), []
    for part in np.unique(parts)[::-1]:
        test = np.setdiff1d(rows[parts == part], given)
        train = job.split.separate(timeline, timeline.apart(rows, test, 0), test, sfreq)
        if len(test) and len(np.unique(labels[train])) == len(windows.classes):
            folds.append(Fold(train, test=spread_out(test, labels, _WINDOWS), reference=job.fold.reference))
    tested = {label for fold in folds for label in np.unique(labels[fold.test])}
    return folds if len(tested) == len(windows.classes) else []


def _cross_validated(
    model: Model, job: Job, fitted: Fitted, folds: list[Fold]
) -> tuple[np.ndarray, np.ndarray]:
    """Held-out rows and their log probabilities, from cheaper fits that stand in for `fitted`.

    A stand-in's outputs get the mean and the variance of `fitted`'s, on windows that both have learnt from.
    """
    windows, held, logs = job.windows, [no_rows()], [np.empty((0, len(job.setup.classes)))]
    if not folds:
        return held[0], logs[0]
    share = _PROBE_WINDOWS // len(folds)
    probe = np.unique(np.concatenate([spread_out(one.train, windows.labels, share) for one in folds]))
    final = _logs(fitted.predict_aligned(windows, probe, job.fold.reference))
    asked = [replace(one, test=np.r_[one.test, probe]) for one in folds]
    with suppress(UserError, ValueError):  # too few windows for this classifier
        for fold, answers in zip(folds, map(_logs, _stand_ins(model, job, fitted, asked)), strict=True):
            learnt, count = np.isin(probe, fold.train), len(fold.test)
            wanted, given = (
                one[learnt] - one[learnt].mean(1, keepdims=True) for one in (final, answers[count:])
            )
            gain = np.sqrt(wanted.var(0).sum() / given.var(0).sum()) if given.var(0).any() else 1
            held.append(fold.test)
            logs.append(gain * (answers[:count] - given.mean(0)) + wanted.mean(0))
    return np.concatenate(held), np.concatenate(logs)


def _stand_ins(model: Model, job: Job, fitted: Fitted, folds: list[Fold]) -> Iterator[np.ndarray]:
    """For each fold, the probabilities of its test rows from a model like `fitted`, at a part of its cost."""
    if isinstance(model, Blend) and isinstance(fitted, FittedBlend):  # its fast members speak for the others
        names = [name for name in fitted.members if not model.models[name].has_network] or [*fitted.members]
        weights = [fitted.weights[name] for name in names]
        members = (_stand_ins(model.models[name], job, fitted.members[name], folds) for name in names)
        for answers in zip(*members, strict=True):
            yield softmax(np.tensordot(weights, _logs(np.array(answers)), 1), axis=1)
    elif isinstance(model, Classical) and isinstance(fitted, FittedClassical) and not model.steps.uses_labels:
        rows = np.unique(np.concatenate([part for fold in folds for part in (fold.train, fold.test)]))
        with one_blas_thread():
            vectors = model.steps.transform(fitted.extraction.aligned(job, rows), fitted.features)
        vectors = (np.asarray(vectors, float) - fitted.scale.get("mean", 0)) / fitted.scale.get("spread", 1)
        for fold in folds:
            train, test = (vectors[np.searchsorted(rows, part)] for part in (fold.train, fold.test))
            yield Predictor.fit(model.classifier, train, job.windows.labels[fold.train], job.seed).predict(
                test
            )
    else:
        quiet = replace(
            job, trainer=_briefly(job, _STEP_SHARE / len(folds)), checkpoint=None, on_epoch=None, loggers=()
        )
        for fold in folds:
            stand_in = model.fit(replace(quiet, fold=replace(fold, test=no_rows())))
            yield stand_in.predict_aligned(job.windows, fold.test, fold.reference)


def _briefly(job: Job, share: float) -> TrainerSettings:
    """The job's training with this `share` of its steps, and with nothing that watches or records it."""
    trainer = job.trainer
    samples = round(share * (trainer.draws_per_epoch or len(job.fold.development)))
    return replace(
        trainer,
        draws_per_epoch=max(samples, trainer.batch_size),
        max_steps=trainer.step_limit and max(1, round(share * trainer.step_limit)),
        limit_train_batches=None,
        schedule=trainer.schedule if trainer.schedule in SCHEDULES else SCHEDULES[0],
        validate=False,
        callbacks={},
        profiler=None,
    )

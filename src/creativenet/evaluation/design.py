"""What a split gives away: how well a clock, which never sees the EEG, scores on the same folds.

EEG drifts. Wherever the time of a window predicts its class, a model can score by reading the drift,
and chance is the wrong yardstick. Each clock here imitates one way of doing that:

| clock | answers with |
|---|---|
| block | the class of the window's own block, if part of that block was trained on |
| neighbour | the class of the subject's training window that is nearest in time |
| subject, session, recording | the class that is typical of that point in the sequence of its blocks |
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from creativenet.splits.fold import Fold, Timeline
from creativenet.windows.groups import rows_by

CLOCKS = ("block", "neighbour", "subject", "session", "recording")
# A clock that scores this much leaves no room in which a model could show that it does better.
HOPELESS = 0.9
# A column of the window table: the place of each window's file by its start time, if that is not as listed.
STARTED = "_started"


@dataclass(frozen=True)
class Design:
    clocks: dict[str, float]  # balanced accuracy of each clock
    overlap: bool  # test windows share samples with training windows
    single_block: bool  # most subjects have a class that comes from one block
    shared_training: bool  # some fold learns from a subject whom it does not test, or tests several

    @property
    def clock(self) -> float:
        return max(self.clocks.values())


def describe_design(table: pd.DataFrame, folds: Sequence[Fold]) -> Design:
    """`table` is the window table, with the recordings in the order in which they were made."""
    subjects = pd.factorize(table["subject"])[0]
    labels = pd.factorize(table["label"])[0]
    blocks = pd.factorize(table["block"])[0]
    first = np.unique(blocks, return_index=True)[1]
    counts = np.zeros((subjects.max() + 1, labels.max() + 1), int)
    np.add.at(counts, (subjects[first], labels[first]), 1)
    timeline = Timeline(table)
    return Design(
        clocks=clock_scores(table, folds),
        overlap=any(timeline.touches(fold.test, fold.development).any() for fold in folds),
        single_block=bool((counts == 1).any(axis=1).mean() > 0.5),
        shared_training=any(np.ptp(subjects[np.r_[fold.train, fold.test]]) > 0 for fold in folds),
    )


def clock_scores(table: pd.DataFrame, folds: Sequence[Fold]) -> dict[str, float]:
    """Each clock's balanced accuracy. If the files have two orders, the higher of the two."""
    listed = _clock_scores(table, folds, pd.factorize(table["recording"])[0])
    if STARTED not in table:
        return listed
    started = _clock_scores(table, folds, table[STARTED].to_numpy(int))
    return {name: max(listed[name], started[name]) for name in CLOCKS}


def _clock_scores(table: pd.DataFrame, folds: Sequence[Fold], recordings: np.ndarray) -> dict[str, float]:
    subjects = pd.factorize(table["subject"])[0]
    labels = pd.factorize(table["label"])[0]
    blocks = pd.factorize(table["block"])[0]
    start = table["start"].to_numpy(float)
    # Recordings lie far apart on this axis, so a neighbour comes from the same one if it can.
    time = start + recordings * 3 * (start.max() + 1)
    sessions = pd.factorize(pd.factorize(table["session"])[0] * len(table) + subjects)[0]
    progress = [_progress(wholes, blocks, time) for wholes in (subjects, sessions, recordings)]
    n_classes = labels.max() + 1
    hits = np.zeros((len(CLOCKS), subjects.max() + 1, n_classes))
    tested = np.zeros(hits.shape[1:])
    for fold in folds:
        seen = np.concatenate([fold.train, fold.validation, *[fold.calibration] * fold.adapt])
        taught, everyone = (
            rows_by(subjects, seen),
            [_gaussians(through, labels, seen, n_classes) for through in progress],
        )
        for subject, rows in rows_by(subjects, fold.test).items():
            own, fits = taught.get(subject, seen[:0]), everyone
            if len(np.unique(labels[own])) == n_classes:
                fits = [_gaussians(through, labels, own, n_classes) for through in progress]
            guess = np.full(len(rows), 1 / n_classes)
            answers = (
                np.where(np.isin(blocks[rows], blocks[own]), 1.0, guess),
                labels[own][_nearest(time[own], time[rows])] == labels[rows] if len(own) else guess,
                *(
                    _typical(through[rows], labels[rows], fit)
                    for through, fit in zip(progress, fits, strict=True)
                ),
            )
            tested[subject] += np.bincount(labels[rows], minlength=n_classes)
            hits[:, subject] += [np.bincount(labels[rows], right, n_classes) for right in answers]
    return {name: float(subject_scores(hit, tested).mean()) for name, hit in zip(CLOCKS, hits, strict=True)}


def subject_scores(hits: np.ndarray, tested: np.ndarray) -> np.ndarray:
    """Each tested subject's balanced accuracy, from counts of shape (subjects, classes).

    Where subjects lack classes, their recalls are weighted so that each class counts equally in the mean
    over subjects. A model that always names the most common class then still averages chance.
    """
    keep = tested.sum(axis=1) > 0
    hits, tested = hits[keep], tested[keep]
    guess, has = 1 / tested.shape[1], tested > 0
    margins = np.where(has, hits / np.maximum(tested, 1) - guess, 0.0)
    return guess + (margins * len(tested) / np.maximum(has.sum(axis=0), 1)).mean(axis=1)


def _progress(wholes: np.ndarray, blocks: np.ndarray, time: np.ndarray) -> np.ndarray:
    """How far each window is through its subject, session or recording, from 0 to 1. Blocks count equally."""
    order = np.lexsort((time, wholes))
    steps = 1 / np.bincount(blocks)[blocks][order]
    totals = np.bincount(wholes[order], steps)
    before = (np.cumsum(totals) - totals)[wholes[order]]
    progress = np.empty(len(time))
    progress[order] = (np.cumsum(steps) - steps / 2 - before) / totals[wholes[order]]
    return progress


def _nearest(known: np.ndarray, asked: np.ndarray) -> np.ndarray:
    order = np.argsort(known)
    return order[np.searchsorted((known[order][1:] + known[order][:-1]) / 2, asked)]


def _gaussians(progress: np.ndarray, labels: np.ndarray, seen: np.ndarray, n_classes: int) -> np.ndarray:
    """(3, classes): the count, the mean and the variance of each class's progress."""
    counts = np.bincount(labels[seen], minlength=n_classes)
    mean, square = (
        np.bincount(labels[seen], progress[seen] ** k, n_classes) / counts.clip(1) for k in (1, 2)
    )
    return np.array([counts, mean, square - mean**2 + 1e-3])


def _typical(progress: np.ndarray, labels: np.ndarray, gaussians: np.ndarray) -> np.ndarray:
    """Whether one Gaussian per class names each window rightly. A tie shares the credit."""
    counts, mean, variance = gaussians
    fit = np.where(counts > 0, -((progress[:, None] - mean) ** 2) / variance - np.log(variance), -np.inf)
    best = fit >= fit.max(axis=1, keepdims=True) - 1e-9
    return np.asarray(best[np.arange(len(labels)), labels] / best.sum(axis=1))

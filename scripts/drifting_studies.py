"""Small simulated studies with drift, held in memory, for false_positives.py and the tests.

A window is six features, not a signal. Without a class effect it is the sum of a slow trend that all
subjects share, a trend and a random walk of the subject's own, an offset for each block, and noise that
neighbouring windows share, as overlapping windows do. The strength of the drift varies from study to study.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from creativenet.auditing.case import Labelling
from creativenet.preprocessing.cache import CleanStudy
from creativenet.recordings.study import WindowSettings
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split
from creativenet.windows import Windows

SFREQ = 10.0
N_FEATURES = 6
LENGTH, STEP = 40, 20  # of a window, in samples


@dataclass(frozen=True)
class Study:
    windows: Windows  # its table's `row` column points into `features`
    features: np.ndarray  # (windows, features)

    def predict(self, windows: Windows, folds: Sequence[Fold]) -> pd.DataFrame:
        """The predictions table of a linear discriminant with a little shrinkage."""
        features, labels = self.features[windows.table["row"].to_numpy()], windows.labels
        probabilities = []
        for fold in folds:
            x, y = features[fold.development], labels[fold.development]
            means = np.array([x[y == label].mean(axis=0) for label in range(len(windows.classes))])
            residuals = x - means[y]
            covariance = residuals.T @ residuals / (len(x) - 1)
            weights = np.linalg.solve(
                covariance + 0.2 * covariance.trace() / len(x.T) * np.eye(len(x.T)), means.T
            )
            odds = features[fold.test] @ weights - 0.5 * np.diag(means @ weights)
            odds = np.exp(odds - odds.max(axis=1, keepdims=True))
            probabilities.append(odds / odds.sum(axis=1, keepdims=True))
        chances, tested = np.concatenate(probabilities), np.concatenate([fold.test for fold in folds])
        columns = {
            name: windows.table[name].array[tested] for name in ("subject", "session", "recording", "block")
        }
        return pd.DataFrame(
            {
                "fold": np.repeat(np.arange(len(folds)), [len(fold.test) for fold in folds]),
                **columns,
                "onset_s": windows.table["start"].to_numpy()[tested] / SFREQ,
                "duration_s": LENGTH / SFREQ,
                "label": windows.table["label"].array[tested],
                "predicted": np.asarray(windows.classes, object)[chances.argmax(axis=1)],
                **{f"p_{name}": chances[:, index] for index, name in enumerate(windows.classes)},
            }
        )


@dataclass(frozen=True)
class QuickRefits:
    """Stands in for a run's model in an audit. `fit` gives the predictions table of windows and folds."""

    fit: Callable[[Windows, Sequence[Fold]], pd.DataFrame]
    own_folds: Callable[[Windows], list[Fold]] | None = None  # in place of any split's

    def folds(self, split: Split, windows: Windows) -> list[Fold]:
        return self.own_folds(windows) if self.own_folds else split.folds(windows.table, SFREQ, 0)

    def predict(self, split: Split, labellings: Iterable[Labelling]) -> Iterator[pd.DataFrame]:
        return itertools.starmap(self.fit, labellings)


def simulate(
    rng: np.random.Generator,
    subjects: int,
    blocks: int,
    order: str = "random",
    effect: float | Sequence[float] = 0.0,
    *,
    classes: Sequence[str] = ("a", "b"),
    recordings: int = 1,
    drift: float | None = None,
) -> Study:
    """`blocks` is per class; `order` is random, alternating (ABAB) or sequential (AABB).

    `effect`, one for all or one per subject, is the class patterns' size in units of the noise's SD.
    """
    per_block = max(24 // blocks, 3)
    drift = float(np.exp(rng.uniform(np.log(0.3), np.log(4)))) if drift is None else drift
    n = blocks * len(classes) * per_block
    block, time = np.arange(n) // per_block, np.linspace(-1, 1, n)[:, None]
    recording = np.arange(n) * recordings // n
    start = (np.arange(n) + 3 * block) * STEP
    start -= start[np.searchsorted(recording, recording)]
    trend, patterns = _unit(rng, 1), _unit(rng, len(classes))
    patterns -= patterns.mean(axis=0)
    patterns /= np.linalg.norm(patterns, axis=1, keepdims=True)
    labels, features = [], []
    for size in np.broadcast_to(effect, subjects):
        sequence = np.arange(blocks * len(classes))
        sequence = sequence // blocks if order == "sequential" else sequence % len(classes)
        if order == "random":
            sequence = rng.permuted(sequence.reshape(recordings, -1), axis=1).ravel()
        white = rng.normal(size=(n + 1, N_FEATURES))
        walk = rng.normal(size=(n, N_FEATURES)).cumsum(axis=0) / np.sqrt(n)
        slow = (
            2 * time * (trend + _unit(rng, 1))
            + walk
            + 0.4 * rng.normal(size=(len(sequence), N_FEATURES))[block]
        )
        labels.append(sequence[block])
        features.append((white[1:] + white[:-1]) / np.sqrt(2) + drift * slow + size * patterns[labels[-1]])
    who = np.repeat(np.arange(subjects), n)
    table = pd.DataFrame(
        {
            "subject": [f"S{index + 1:02d}" for index in who],
            "session": "1",
            "recording": [f"S{index + 1:02d}_{recording[row % n] + 1}.edf" for row, index in enumerate(who)],
            "block": np.tile(block, subjects) + who * (block[-1] + 1),
            "start": np.tile(start, subjects),
            "stop": np.tile(start, subjects) + LENGTH,
            "label": [classes[label] for label in np.concatenate(labels)],
            "row": np.arange(len(who)),
        }
    )
    windows = Windows(CleanStudy((), SFREQ, (), ()), table, tuple(classes), WindowSettings())
    return Study(windows, np.concatenate(features))


class QuickSplit:
    """A real split's folds, remembered by the sequence of labels, which permutations often repeat.

    It splits off no validation part, since the discriminant trains on both.
    """

    def __init__(self, kind: type[Split], **settings: Any) -> None:
        self.split = type(kind.__name__, (kind,), {"inner_folds": lambda *_: iter(())})(**settings)
        self._known: dict[bytes, list[Fold]] = {}

    def __call__(self, windows: Windows) -> list[Fold]:
        table = windows.table
        subjects = pd.factorize(table["subject"])[0]
        # Leaving subjects out does not depend on the labels.
        labels = pd.factorize(table["label"])[0] * self.split.per_subject
        layout = np.column_stack([table["start"], labels])
        folds = []
        for part in np.unique(subjects * self.split.per_subject):
            rows = np.flatnonzero(subjects * self.split.per_subject == part)
            if (key := layout[rows].tobytes()) not in self._known:
                self._known[key] = self.split.folds(table.iloc[rows], SFREQ, 0)
            folds += [Fold(rows[fold.train], test=rows[fold.test]) for fold in self._known[key]]
        return folds


def _unit(rng: np.random.Generator, n: int) -> np.ndarray:
    vectors = rng.normal(size=(n, N_FEATURES))
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)

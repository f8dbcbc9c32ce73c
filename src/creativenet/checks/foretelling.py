"""How well one fact, and no EEG, predicts the classes on a run's folds."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from creativenet.evaluation.design import subject_scores
from creativenet.splits.fold import Fold
from creativenet.windows import Windows


def joint_codes(*columns: np.ndarray) -> np.ndarray:
    """One code, counted from 0, for each combination of the non-negative integer `columns`."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = np.unique(codes * (int(column.max()) + 1) + column, return_inverse=True)[1]
    return codes


def classes_or_halves(windows: Windows) -> np.ndarray:
    """Each window's class. A rating is split at its median: each subject's own, if it varies within them."""
    if windows.targets is None:
        return windows.labels
    values = pd.Series(windows.targets)
    own = values.groupby(windows.subjects)
    median = own.transform("median") if (own.nunique() > 1).all() else own.median().median()
    return np.asarray(values > median if (values > median).any() else values < median, int)


class Foreteller:
    """Scores facts on fixed folds. Windows that agree in every fact are counted together, as one cell.

    Parameters
    ----------
    cells, labels, subjects : ndarray of int, shape (windows,)
        Codes from 0. All windows of a cell have one label and one subject.
    folds : sequence of Fold

    Attributes
    ----------
    first : ndarray of int, shape (cells,)
        A window of each cell. A fact is given as its values at these windows.
    """

    def __init__(
        self, cells: np.ndarray, labels: np.ndarray, subjects: np.ndarray, folds: Sequence[Fold]
    ) -> None:
        self.first = np.unique(cells, return_index=True)[1]
        self.labels, self.subjects = labels[self.first], subjects[self.first]
        self.n_classes = int(labels.max()) + 1
        self._folds = [
            (
                *np.unique(cells[fold.taught], return_counts=True),
                *np.unique(cells[fold.test], return_counts=True),
            )
            for fold in folds
        ]

    def margin(self, score: float) -> float:
        """How far a balanced accuracy is from chance (0) towards perfection (1)."""
        return (score * self.n_classes - 1) / (self.n_classes - 1)

    def by_category(self, codes: np.ndarray) -> float:
        """The balanced accuracy of answering with the class in which a cell's code was most common."""
        credits = []
        for taught, counts, tested, _ in self._folds:
            seen = np.zeros((codes.max() + 1, self.n_classes))
            np.add.at(seen, (codes[taught], self.labels[taught]), counts)
            shares = seen[codes[tested]] / seen.sum(axis=0).clip(1)
            credits.append(shares >= shares.max(axis=1, keepdims=True) - 1e-9)
        return self._score(credits)

    def by_amount(self, values: np.ndarray, resolution: float) -> float:
        """The balanced accuracy of answering with the class whose mean value is nearest.

        Classes whose means differ by less than `resolution` are not told apart. NaN is no evidence.
        """
        credits, known = [], np.isfinite(values)
        values = np.where(known, values, 0)
        for taught, counts, tested, _ in self._folds:
            sums, totals = (
                np.bincount(self.labels[taught], counts * known[taught] * term, self.n_classes)
                for term in (values[taught], 1)
            )
            means = sums / totals.clip(1e-9)
            nearest = means[np.abs(values[tested, None] - means).argmin(axis=1)]
            answers = np.abs(nearest[:, None] - means) < resolution
            credits.append(answers | ~known[tested, None] | (totals == 0).any())
        return self._score(credits)

    def _score(self, answers: list[np.ndarray]) -> float:
        """`answers` holds a mask (tested cells, classes) for each fold. A tie shares the credit."""
        hits, totals = np.zeros((2, self.subjects.max() + 1, self.n_classes))
        for (_, _, tested, counts), named in zip(self._folds, answers, strict=True):
            places = self.subjects[tested], self.labels[tested]
            np.add.at(hits, places, counts * named[np.arange(len(tested)), places[1]] / named.sum(axis=1))
            np.add.at(totals, places, counts)
        return float(subject_scores(hits, totals).mean())

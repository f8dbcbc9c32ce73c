"""A fold, and the time spans that its parts cover."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np
import pandas as pd

ROLES = ("train", "validation", "test", "calibration")


def no_rows() -> np.ndarray:
    return np.empty(0, int)


@dataclass(frozen=True, eq=False)
class Fold:
    """One fold of a cross-validation, as positions of rows in the window table.

    Attributes
    ----------
    train, validation, test : ndarray of int
        The training, validation and test sets.
    calibration : ndarray of int
        Windows of the tested subject that are set aside for calibration, and not scored.
    adapt : bool
        Whether a model may learn from the labels of the calibration set.
    reference : ndarray of int
        The windows from which each subject's alignment is estimated. Empty without `align`.
    """

    train: np.ndarray
    validation: np.ndarray = field(default_factory=no_rows)
    test: np.ndarray = field(default_factory=no_rows)
    calibration: np.ndarray = field(default_factory=no_rows)
    adapt: bool = False
    reference: np.ndarray = field(default_factory=no_rows)

    @property
    def development(self) -> np.ndarray:
        """The training and validation rows together: what a model that needs no validation set trains on."""
        return _union(self.train, self.validation)

    @property
    def taught(self) -> np.ndarray:
        """Every row whose label a model may learn from."""
        return _union(self.train, self.validation, self.calibration if self.adapt else no_rows())


def pooled_folds(folds: Sequence[Fold], subjects: np.ndarray, held_out: np.ndarray | None) -> list[Fold]:
    """Join folds of single subjects into as few as keep each one's training and test set.

    Parameters
    ----------
    subjects, held_out : ndarray of int, shape (windows,)
        Each window's subject, and its stimulus or session if the split holds those out. Two folds join only
        if neither trains on such a value that the other tests.
    """
    values = np.arange(len(subjects)) if held_out is None else held_out
    groups: list[tuple[dict[int, Fold], set[int], set[int]]] = []  # folds by subject; trained, tested values
    for fold in folds:
        subject, trained, tested = subjects[fold.test[0]], set(values[fold.train]), set(values[fold.test])
        for members, all_trained, all_tested in groups:
            if subject not in members and all_trained.isdisjoint(tested) and all_tested.isdisjoint(trained):
                members[subject] = fold
                all_trained |= trained
                all_tested |= tested
                break
        else:
            groups.append(({subject: fold}, trained, tested))
    usable, joined = _union(*(fold.train for fold in folds)), []
    for members, _, tested in groups:
        untested = usable[~np.isin(subjects[usable], list(members)) & ~np.isin(values[usable], list(tested))]
        train, test = zip(*((fold.train, fold.test) for fold in members.values()), strict=True)
        joined.append(Fold(_union(untested, *train), test=_union(*test)))
    return joined


def _union(*rows: np.ndarray) -> np.ndarray:
    """As `np.union1d`, whose hashing is many times slower than counting."""
    return np.flatnonzero(np.bincount(np.concatenate(rows).astype(int)))


class Timeline:
    """The windows of a table on one axis, with the recordings too far apart to touch.

    Epochs that overlapped in the original recording overlap here too, unless `as_stored`.
    """

    def __init__(self, table: pd.DataFrame, as_stored: bool = False) -> None:
        offset = pd.factorize(table["recording"])[0].astype(np.int64) << 42
        if "repeated" in table and not as_stored:
            offset = offset - table["repeated"].to_numpy(np.int64)
        self.start = offset + table["start"].to_numpy(np.int64)
        self.stop = offset + table["stop"].to_numpy(np.int64)

    def spans(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each unbroken stretch that `rows` cover, in order: its first row and its length in samples."""
        rows = rows[np.argsort(self.start[rows], kind="stable")]
        if not len(rows):
            return rows, rows
        reach = np.maximum.accumulate(self.stop[rows])
        opens = np.append(True, self.start[rows[1:]] > reach[:-1])
        return rows[opens], reach[np.roll(opens, -1)] - self.start[rows[opens]]

    def touches(self, rows: np.ndarray, others: np.ndarray, gap: int = 0) -> np.ndarray:
        """Whether each of `rows` shares a sample with one of `others`, widened by `gap` samples."""
        first, lengths = self.spans(others)
        starts = np.append(self.start[first] - gap, np.iinfo(np.int64).max)
        following = np.searchsorted(self.start[first] + lengths + gap, self.start[rows], "right")
        return starts[following] < self.stop[rows]

    def apart(self, rows: np.ndarray, others: np.ndarray, gap: int) -> np.ndarray:
        return rows[~self.touches(rows, others, gap)]

    def leaks(self, fold: Fold) -> dict[tuple[str, str], float]:
        """For each two parts that share samples, the share of the second's windows that do."""
        shares = {}
        for one, other in combinations(ROLES, 2):
            touching = self.touches(getattr(fold, other), getattr(fold, one))
            if touching.any():
                shares[one, other] = float(touching.mean())
        return shares

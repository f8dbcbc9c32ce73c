"""What all splits share: the validation set, the gap, and the checks on each fold.

Windows are assigned to sets by an order, such as `by_time`, which gives every row a place in (0, 1]. A set is
a range of places.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import zip_longest
from typing import ClassVar

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.settings import Fraction, NonNegative, Settings
from creativenet.splits.fold import Fold, Timeline, pooled_folds
from creativenet.windows.groups import rows_by


def by_time(table: pd.DataFrame) -> np.ndarray:
    """Within each subject and class."""
    return _in_turn(_groups(table))


def by_block(table: pd.DataFrame, at_least: int) -> np.ndarray:
    """As `by_time`, but blocks stay whole where a subject's class has `at_least` of them."""
    groups = _groups(table)
    pairs, blocks = np.unique(groups * len(table) + pd.factorize(table["block"])[0], return_inverse=True)
    owners = pairs // len(table)
    return np.where(np.bincount(owners)[groups] >= at_least, _in_turn(owners)[blocks], _in_turn(groups))


def by_chance(table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
    order = rng.permutation(len(table))
    return _in_turn(_groups(table)[order])[np.argsort(order)]


def _groups(table: pd.DataFrame) -> np.ndarray:
    """A number for each subject and class."""
    subjects, labels = (pd.factorize(table[column])[0] for column in ("subject", "label"))
    return np.asarray(pd.factorize(subjects * len(table) + labels)[0])


def _in_turn(groups: np.ndarray) -> np.ndarray:
    """The first of a group of n gets 1 / n, and the last 1."""
    sizes, order = np.bincount(groups), np.argsort(groups, kind="stable")
    turns = np.empty(len(groups))
    turns[order] = np.arange(1, len(groups) + 1) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return np.asarray(turns / sizes[groups])


def by_group(column: pd.Series, rng: np.random.Generator) -> np.ndarray:
    """Rows with one value stay together; the values come in random order."""
    codes, values = pd.factorize(column)
    return (rng.permutation(len(values))[codes] + 1) / len(values)


def parts_from_the_end(places: np.ndarray, fraction: float) -> list[np.ndarray]:
    """Masks for the last `fraction` of the places, the one before it, and so on while whole ones fit."""
    part = np.floor((1 - places) / fraction + 1e-9)
    return [part == index for index in range(int(1 / fraction + 1e-9))]


def opening(table: pd.DataFrame, samples: float, per: list[str]) -> np.ndarray:
    """Mask of the first windows of each group `per` that together cover at most `samples`."""
    length = table["stop"] - table["start"]
    added = (table["stop"] - table.groupby([*per, "recording"])["stop"].shift()).clip(upper=length)
    covered = added.fillna(length).groupby([table[column] for column in per]).cumsum()
    return (covered <= samples + 0.5).to_numpy()


@dataclass(frozen=True)
class Split(Settings):
    """Base class of cross-validation schemes. A subclass is a frozen dataclass with `tests` and `describe`.

    Its fields are the keys of the group `split`. Folds must depend on the window table and the seed alone,
    so that all models are tested on the same windows. Most splits should derive from `GappedSplit`.

    The window table has one row for each window, in the order of recording: `subject`, `session`,
    `recording`, `block`, `label`, `start` and `stop` (in samples), and any further columns of its trial.
    Rows are addressed by position.

    Attributes
    ----------
    per_subject : bool
        Whether each subject's windows are divided on their own, so that the tested people are trained on.
    """

    name: str = ""
    validation_fraction: Fraction = 0.2
    """The fraction of the training set that is held out for early stopping and tuning, rounded up to whole
    blocks, recordings or subjects.
    """
    allow_leakage: bool = False
    """Go on although training and test sets share samples, or two files share a signal. Every output then
    carries the warning.
    """

    pool_subjects: bool = field(default=False, kw_only=True)
    """One model for each fold learns from everyone's training windows, with a personal part for each subject.
    The test windows stay the same.
    """

    per_subject: ClassVar[bool] = True

    @property
    def separate_models(self) -> bool:
        """Whether each subject has models that learn from nobody else."""
        return self.per_subject and not self.pool_subjects

    def tests(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Choose the test set of each fold.

        Parameters
        ----------
        table : DataFrame
            The window table; with `per_subject`, one subject's rows of it.
        rng : numpy.random.Generator
            The only source of randomness to use.

        Yields
        ------
        ndarray of bool, shape (len(table),)
            True for the windows that one fold tests. The others may train.
        """
        raise NotImplementedError

    def places(self, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        """Order a fold's training windows. The last `validation_fraction` of them become the validation set.

        Parameters
        ----------
        table : DataFrame
            The rows that may train.
        rng : numpy.random.Generator

        Returns
        -------
        ndarray of float, shape (len(table),)
            Each row's position in (0, 1]; rows at one position stay together. By default, the order in time
            within each subject and class.
        """
        return by_time(table)

    def separate(
        self, timeline: Timeline, rows: np.ndarray, held_out: np.ndarray, sfreq: float
    ) -> np.ndarray:
        """Drop training windows that are too close to held-out ones. By default none is dropped.

        Parameters
        ----------
        timeline : Timeline
            When each window of the table starts and stops.
        rows, held_out : ndarray of int
            The candidates for training, and the test or validation set.
        sfreq : float
            The sampling rate in Hz.

        Returns
        -------
        ndarray of int
            Those of `rows` that may train.
        """
        return rows

    def held_out(self, table: pd.DataFrame) -> np.ndarray | None:
        """Say what a tested window must not share with anyone's training windows, under `pool_subjects`.

        Parameters
        ----------
        table : DataFrame
            The whole window table.

        Returns
        -------
        ndarray of int, shape (len(table),), or None
            A number for each window's stimulus or session. By default there is nothing of the kind.
        """
        return None

    def describe(self) -> str:
        """Describe the split for the methods paragraph.

        Returns
        -------
        str
            One or more whole sentences.
        """
        raise NotImplementedError

    def owners(self, table: pd.DataFrame) -> list[np.ndarray]:
        """Group the windows that are cross-validated together.

        Parameters
        ----------
        table : DataFrame

        Returns
        -------
        list of ndarray of int
            With `per_subject`, the rows of each subject; else one array of all rows.
        """
        if self.per_subject:
            return list(table.groupby("subject", sort=False).indices.values())
        return [np.arange(len(table))]

    def assignments(
        self, table: pd.DataFrame, seed: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Assign the rows of each fold, before any gap or validation set is taken out.

        Parameters
        ----------
        table : DataFrame
        seed : int

        Yields
        ------
        rows : ndarray of int
            The group from `owners` that the fold belongs to.
        train, test : ndarray of int
            Those of them that may train, and those that are tested.
        """
        for rows in self.owners(table):
            # A new generator each time: a subject's folds do not depend on who else is in the study.
            for mask in self.tests(table.iloc[rows], np.random.default_rng(seed)):
                yield rows, rows[~mask], rows[mask]

    def orders(self) -> list[Callable[[pd.DataFrame, np.random.Generator], np.ndarray]]:
        """List the ways to split off a validation set, which are tried until one leaves every class in both.

        Returns
        -------
        list of callable
            Functions like `places`: by default that one, then the order in time.
        """
        return [self.places, lambda part, _: by_time(part)]

    def folds(self, table: pd.DataFrame, sfreq: float, seed: int) -> list[Fold]:
        """Make the folds of a study.

        Parameters
        ----------
        table : DataFrame
            The window table.
        sfreq : float
            The sampling rate in Hz.
        seed : int

        Returns
        -------
        list of Fold
            A validation set is empty where the training windows cannot spare one with every class.
        """
        timeline, classes, folds = Timeline(table), set(table["label"].unique()), []
        for rows, train, test in self.assignments(table, seed):
            fold = Fold(self.separate(timeline, train, test, sfreq), test=test)
            self._require_classes(table, rows, fold, classes)
            folds.append(fold)
        if self.pool_subjects:
            folds = pooled_folds(folds, pd.factorize(table["subject"])[0], self.held_out(table))
        return [
            replace(next(self.inner_folds(table, fold.train, sfreq, seed), fold), test=fold.test)
            for fold in folds
        ]

    def inner_folds(self, table: pd.DataFrame, rows: np.ndarray, sfreq: float, seed: int) -> Iterator[Fold]:
        """Split rows into training and validation sets that both hold every class, for model selection.

        Parameters
        ----------
        table : DataFrame
            The whole window table.
        rows : ndarray of int
            The rows to split.
        sfreq : float
        seed : int

        Yields
        ------
        Fold
            Without a test set. The first is the one that `folds` uses.
        """
        if self.pool_subjects:
            people = list(rows_by(table["subject"].to_numpy(), rows).values())
            alone = replace(self, pool_subjects=False)
            for folds in zip_longest(*(alone.inner_folds(table, own, sfreq, seed) for own in people)):
                parts = [fold or Fold(own) for fold, own in zip(folds, people, strict=True)]
                sets = zip(*((fold.train, fold.validation) for fold in parts), strict=True)
                train, validation = (np.sort(np.concatenate(own)) for own in sets)
                yield Fold(train, validation)
            return
        part, timeline = table.iloc[rows], Timeline(table)
        labels = pd.factorize(table["label"])[0]
        n_classes, found = len(np.unique(labels[rows])), False
        for order in self.orders():
            places = order(part, np.random.default_rng([seed, int(rows.sum())]))
            for mask in parts_from_the_end(places, self.validation_fraction):
                train = self.separate(timeline, rows[~mask], rows[mask], sfreq)
                if len(np.unique(labels[train])) == len(np.unique(labels[rows[mask]])) == n_classes:
                    found = True
                    yield Fold(train, rows[mask])
            if found:
                return

    def _require_classes(self, table: pd.DataFrame, rows: np.ndarray, fold: Fold, classes: set[str]) -> None:
        missing = sorted(classes - set(table["label"].iloc[fold.train].unique()))
        if not missing and len(fold.test):
            return
        part = table.iloc[rows]
        subject = table["subject"].iloc[fold.test[0] if len(fold.test) else rows[0]]
        label = missing[0] if missing else part["label"].value_counts().idxmin()
        own = part[part["label"] == label]
        if own.empty:
            raise UserError(
                f"Subject {subject} has no window of class '{label}', so split={self.name} cannot train on "
                "them. Leave them out with data.subjects, change data.classes, or use split=loso."
            )
        raise UserError(
            f"split={self.name} cannot split subject {subject}: class '{label}' has {len(own)} window(s), in "
            f"{', '.join(own['recording'].unique()[:3])}, and none would be left to "
            f"{'train on' if missing else 'test'}. {self.advice()}"
        )

    def advice(self) -> str:
        """Say what to do when a fold would lack a class.

        Returns
        -------
        str
            The last sentence of that error.
        """
        return "The recording is too short: use a longer one, or shorten data.windows.length_s."


@dataclass(frozen=True)
class GappedSplit(Split):
    """A `Split` that drops training windows within `gap_s` of a held-out window, whatever their class.

    Neighbouring windows share samples and slow drifts, so without the gap scores are too high.
    """

    gap_s: NonNegative = 2.0
    """Training windows this near a test or validation window are dropped, whatever their class. Make it at
    least half the length of your longest filter.
    """

    def separate(
        self, timeline: Timeline, rows: np.ndarray, held_out: np.ndarray, sfreq: float
    ) -> np.ndarray:
        return timeline.apart(rows, held_out, round(self.gap_s * sfreq))

    def advice(self) -> str:
        return (
            "The recording is too short: use a longer one, or shorten data.windows.length_s or split.gap_s."
        )

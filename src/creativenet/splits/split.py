"""What all splits share: the validation part, the gap, and the checks on each fold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.settings import Fraction, NonNegative, Settings
from creativenet.splits.fold import Fold, Timeline
from creativenet.splits.ordering import by_time, parts_from_the_end


@dataclass(frozen=True)
class Split(Settings):
    """A subclass says which rows each fold tests (`tests`) and how to order the rest (`places`)."""

    name: str = ""
    validation_fraction: Fraction = 0.2
    allow_leakage: bool = False

    per_subject: ClassVar[bool] = True  # whether each subject gets models of their own

    def tests(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """A mask over `table` for each fold. With `per_subject`, the table is one subject's."""
        raise NotImplementedError

    def places(self, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        """The order of `ordering` by which the validation part is split off."""
        return by_time(table)

    def separate(
        self, timeline: Timeline, rows: np.ndarray, held_out: np.ndarray, sfreq: float
    ) -> np.ndarray:
        """Those of `rows` that may train when `held_out` is scored."""
        return rows

    def describe(self) -> str:
        raise NotImplementedError

    def owners(self, table: pd.DataFrame) -> list[np.ndarray]:
        """The rows of each subject, or all rows if subjects share their models."""
        if self.per_subject:
            return list(table.groupby("subject", sort=False).indices.values())
        return [np.arange(len(table))]

    def assignments(
        self, table: pd.DataFrame, seed: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each fold: the rows of its owner, those that may train, and those that it tests."""
        for rows in self.owners(table):
            # A new generator each time: a subject's folds do not depend on who else is in the study.
            for mask in self.tests(table.iloc[rows], np.random.default_rng(seed)):
                yield rows, rows[~mask], rows[mask]

    def orders(self) -> list[Callable[[pd.DataFrame, np.random.Generator], np.ndarray]]:
        """The orders by which a validation set is split off, until one works."""
        return [self.places, lambda part, _: by_time(part)]

    def folds(self, table: pd.DataFrame, sfreq: float, seed: int) -> list[Fold]:
        timeline, classes, folds = Timeline(table), set(table["label"].unique()), []
        for rows, train, test in self.assignments(table, seed):
            fold = Fold(self.separate(timeline, train, test, sfreq), test=test)
            self._require_classes(table, rows, fold, classes)
            inner = next(self.inner_folds(table, fold.train, sfreq, seed), fold)
            folds.append(replace(inner, test=fold.test))
        return folds

    def inner_folds(self, table: pd.DataFrame, rows: np.ndarray, sfreq: float, seed: int) -> Iterator[Fold]:
        """Ways to split `rows` into training and validation parts that both hold every class.

        They follow the split's own rule, or time where that rule gives none. The first is the fold's own.
        """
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
        return "The recording is too short: use a longer one, or shorten data.windows.length_s."


@dataclass(frozen=True)
class GappedSplit(Split):
    """Drops training windows within `gap_s` of a held-out window, whatever their class."""

    gap_s: NonNegative = 2.0

    def separate(
        self, timeline: Timeline, rows: np.ndarray, held_out: np.ndarray, sfreq: float
    ) -> np.ndarray:
        return timeline.apart(rows, held_out, round(self.gap_s * sfreq))

    def advice(self) -> str:
        return (
            "The recording is too short: use a longer one, or shorten data.windows.length_s or split.gap_s."
        )

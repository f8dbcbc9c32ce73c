"""Splits by a column of the trials: test on songs, pictures, tasks or sites that training has not seen."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from creativenet.errors import UserError
from creativenet.splits.fold import Fold
from creativenet.splits.split import GappedSplit, Split, by_block
from creativenet.windows.metadata import RENAMED, find_column, listing, one_of, plain_spelling, shown

_DEALS = 20  # tries at folds that leave every class something to train on


@dataclass(frozen=True)
class _ByColumn(GappedSplit):
    by: str | None = None
    """The column whose values are held out, such as `song`, `task` or `site`."""
    within_subject: bool = True
    """Each subject gets their own models. With `false` one model serves everyone, which a column that differs
    between people needs.
    """

    def __post_init__(self) -> None:
        if self.pool_subjects and not self.within_subject:
            raise UserError(
                "split.pool_subjects=true gives each tested person a personal part, and "
                "split.within_subject=false divides the trials without regard to people. Choose one."
            )

    @property
    def per_subject(self) -> bool:  # type: ignore[override]
        return self.within_subject

    def values(self, table: pd.DataFrame) -> pd.Series:
        if self.by is None:
            raise UserError(
                f"split={self.name} needs a column. Name it, as in split.by=song or split.by=marker."
            )
        return table[find_column(table, self.by, "split.by")]

    def _owner(self, table: pd.DataFrame) -> str:
        return f"subject {table['subject'].iloc[0]}" if self.within_subject else "the study"

    def _way_out(self, table: pd.DataFrame) -> str:
        if f"{RENAMED}{self.by}" in table and self.values(table).name == self.by:
            return f"For the study's own column of that name, set split.by={RENAMED}{self.by}."
        if self.within_subject:
            return (
                f"If {self.by} differs between people, set split.within_subject=false; otherwise leave "
                "them out with data.subjects."
            )
        return "Choose another column."


@dataclass(frozen=True)
class GroupKFold(_ByColumn):
    """Each value of the column `by` is tested once, on a model that has seen no trial with that value.

    Validation sets and inner folds hold out whole values too. There are fewer than `n_folds` folds where a
    class has fewer values, so that every fold can test every class.
    """

    name: str = "group_kfold"
    n_folds: Annotated[int, Field(ge=2)] = 5
    """The number of folds. There are fewer where a class has fewer values."""

    def groups(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's group, counted from 0. Two spellings of a name are one group, as are 01 and 1."""
        values = self.values(table)
        if (missing := values.isna()).any():
            raise UserError(
                f"split.by={self.by}: {table['block'][missing].nunique()} trial(s) have no value, in "
                f"{listing(table['recording'][missing], 3)}. Fill it in, or leave them out with "
                f"'data.where={{{self.by}:{{not:n/a}}}}'."
            )
        codes, names = pd.factorize(values)
        return np.unique([_spelling(name) for name in names], return_inverse=True)[1][codes]

    def held_out(self, table: pd.DataFrame) -> np.ndarray:
        return self.groups(table)

    def tests(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[np.ndarray]:
        groups = self.groups(table)
        if groups.max() == 0:
            raise UserError(
                f"split={self.name} needs two values of {self.by} or more, and {self._owner(table)} has only "
                f"{shown(self.values(table).iloc[0])}. {self._way_out(table)}"
            )
        holds, strata = _classes_held(table, groups)
        n_folds = int(np.clip(holds.sum(axis=0).min(), 2, self.n_folds))
        for _ in range(_DEALS):
            folds = np.argsort(np.argsort(strata + rng.random(len(strata)))) % n_folds
            if all(holds[folds != fold].any(axis=0).all() for fold in range(n_folds)):
                break
        yield from (folds[groups] == fold for fold in range(n_folds))

    def places(self, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        return _by_stratified_group(table, self.groups(table), rng)

    def inner_folds(self, table: pd.DataFrame, rows: np.ndarray, sfreq: float, seed: int) -> Iterator[Fold]:
        # Pooled subjects are dealt as one, or a validation value would be trained on through another.
        return Split.inner_folds(replace(self, pool_subjects=False), table, rows, sfreq, seed)

    def orders(self) -> list[Callable[[pd.DataFrame, np.random.Generator], np.ndarray]]:
        return [self.places]  # time would put a group on both sides

    def advice(self) -> str:
        return (
            f"Every class must occur with two values of {self.by} or more, and with three for a model that "
            "needs a validation set. Add more, split by another column, or shorten split.gap_s."
        )

    def describe(self) -> str:
        whose = "Each subject's trials" if self.within_subject else "The trials of all subjects together"
        return (
            f"{whose} were cross-validated in up to {self.n_folds} folds by {self.by}, so that no tested "
            f"{self.by} was trained on, with a gap of {self.gap_s:g} s."
        )


@dataclass(frozen=True)
class Transfer(_ByColumn):
    """Trains on the trials whose column `by` is in `train`, and tests on those where it is in `test`."""

    name: str = "transfer"
    train: Any = None
    """The value of `by` to train on, or a list. `null` takes every value that is not tested."""
    test: Any = None
    """The value of `by` to test on, or a list."""

    def sides(self, table: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Masks of the rows to train on and to test."""
        values = self.values(table)
        if self.test is None:
            raise UserError(
                f"split={self.name} needs the values of {self.by} to test on. Set split.test to some of "
                f"{listing(values)}."
            )
        test = one_of(values, self.test, "split.test")
        if self.train is None:
            tested = {_spelling(value) for value in values[test].unique()}
            others = [v for v in values.dropna().unique() if _spelling(v) not in tested]
            return values.isin(others).to_numpy(), test.to_numpy()
        train = one_of(values, self.train, "split.train")
        if (both := train & test).any():
            raise UserError(f"split.train and split.test both hold {listing(values[both])}. Keep it in one.")
        return train.to_numpy(), test.to_numpy()

    def assignments(
        self, table: pd.DataFrame, seed: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        train, test = self.sides(table)
        for rows in self.owners(table):
            own = table.iloc[rows]
            if not (train[rows].any() and test[rows].any()):
                raise UserError(
                    f"split={self.name} has nothing to {'test' if train[rows].any() else 'train on'} for "
                    f"{self._owner(own)}, whose {self.by} is {listing(self.values(own))}. "
                    f"{self._way_out(own)}"
                )
            yield rows, rows[train[rows]], rows[test[rows]]

    def places(self, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        subjects = pd.factorize(table["subject"])[0]
        return _by_stratified_group(table, subjects, rng) if subjects.max() else by_block(table, 2)

    def advice(self) -> str:
        return f"Every class must occur in the training values of {self.by}. Change split.train."

    def describe(self) -> str:
        def named(values: Any) -> str:
            return listing(values if isinstance(values, list | tuple) else [values], 100)

        whose = "Each subject's model" if self.separate_models else "One model for all subjects"
        trained = "any other" if self.train is None else named(self.train)
        return (
            f"{whose} was tested on the trials whose {self.by} was {named(self.test)}, and trained on those "
            f"where it was {trained}, with a gap of {self.gap_s:g} s. No other trial was used."
        )


def _spelling(value: object) -> str:
    text = shown(value)
    return str(int(text)) if text.isdecimal() else plain_spelling(text)


def _classes_held(table: pd.DataFrame, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(groups, classes): whether a group has a class; and (groups,): the rank of the rarest that it has."""
    labels = pd.factorize(table["label"], sort=True)[0]
    holds = np.zeros((groups.max() + 1, labels.max() + 1), bool)
    holds[groups, labels] = True
    return holds, holds[:, np.argsort(holds.sum(axis=0), kind="stable")].argmax(axis=1)


def _by_stratified_group(table: pd.DataFrame, groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Places in (0, 1]: groups stay whole, and each class's groups spread over the whole range."""
    strata = _classes_held(table, groups)[1]
    shuffled = pd.Series(rng.random(len(strata))).groupby(strata)
    return np.asarray(shuffled.rank(pct=True).to_numpy()[groups])

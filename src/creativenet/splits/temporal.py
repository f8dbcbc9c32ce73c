"""Splits of each subject's data along time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from creativenet.settings import Fraction
from creativenet.splits.split import GappedSplit, by_block, by_time, parts_from_the_end


@dataclass(frozen=True)
class Chronological(GappedSplit):
    name: str = "chronological"
    test_fraction: Fraction = 0.2
    """The tested fraction of each subject's windows of each class."""

    def tests(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[np.ndarray]:
        yield parts_from_the_end(by_time(table), self.test_fraction)[0]

    def describe(self) -> str:
        return (
            f"For each subject and class the last {self.test_fraction:.0%} of the windows were tested, "
            f"and training windows within {self.gap_s:g} s of them were dropped."
        )


@dataclass(frozen=True)
class WithinSubject(GappedSplit):
    name: str = "within_subject"
    n_folds: Annotated[int, Field(ge=2)] = 5
    """The number of folds for each subject."""

    def tests(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[np.ndarray]:
        yield from reversed(parts_from_the_end(by_block(table, self.n_folds), 1 / self.n_folds))

    def places(self, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        return by_block(table, max(self.n_folds - 1, 2))

    def describe(self) -> str:
        return (
            f"Each subject's data were cross-validated in {self.n_folds} folds of consecutive blocks (of "
            f"contiguous slices where a class had fewer blocks), with a gap of {self.gap_s:g} s."
        )

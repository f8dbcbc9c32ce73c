"""The papers' random split of windows, which leaks wherever windows overlap."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from creativenet.settings import Count, Fraction
from creativenet.splits.split import Split, by_chance, parts_from_the_end


@dataclass(frozen=True)
class Shuffled(Split):
    name: str = "shuffled"
    scheme: Literal["kfold", "holdout", "leave_one_out"] = "kfold"
    """How the windows are divided."""
    n_folds: Annotated[int, Field(ge=2)] = 5
    """The number of folds, for `kfold`."""
    test_fraction: Fraction = 0.2
    """The tested fraction, for `holdout`."""
    repeats: Count = 1
    """How often `kfold` or `holdout` is sampled anew."""

    def tests(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[np.ndarray]:
        if self.scheme == "leave_one_out":
            yield from (np.arange(len(table)) == row for row in range(len(table)))
            return
        for _ in range(self.repeats):
            if self.scheme == "kfold":
                yield from parts_from_the_end(by_chance(table, rng), 1 / self.n_folds)
            else:
                yield parts_from_the_end(by_chance(table, rng), self.test_fraction)[0]

    def places(self, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        return by_chance(table, rng)

    def describe(self) -> str:
        whose = "Each subject's windows" if self.per_subject else "The windows of all subjects together"
        times = f", {self.repeats} times" if self.repeats > 1 else ""
        how = {
            "kfold": f"assigned at random to {self.n_folds} stratified folds{times}",
            "holdout": f"split at random with {self.test_fraction:.0%} for the test{times}",
            "leave_one_out": "tested one at a time on a model trained on the rest",
        }
        return f"{whose} were {how[self.scheme]}."


@dataclass(frozen=True)
class Pooled(Shuffled):
    name: str = "pooled"
    per_subject = False
    pool_subjects: ClassVar[bool] = False  # type: ignore[misc]

"""k folds of whole people."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from creativenet.errors import UserError
from creativenet.splits.leave_one_out import LeaveOneSubjectOut


@dataclass(frozen=True)
class SubjectKFold(LeaveOneSubjectOut):
    """Tests every subject once, on a model trained on the subjects of the other folds.

    Where each subject has one label, as patients and controls do, the folds and the validation set are
    stratified by it. The folds depend on the subjects' names and the seed, not on the order of the files.
    """

    name: str = "subject_kfold"
    n_folds: Annotated[int, Field(ge=2)] = 5
    """The number of folds."""

    def tests(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[np.ndarray]:
        subjects = _shuffled_strata(table, rng).index
        if len(subjects) < self.n_folds:
            advice = (
                f"Set split.n_folds={len(subjects)}." if len(subjects) > 1 else "Use split=chronological."
            )
            raise UserError(
                f"split={self.name} cannot make {self.n_folds} folds of {len(subjects)} subject(s). {advice}"
            )
        for fold in range(self.n_folds):
            yield table["subject"].isin(subjects[fold :: self.n_folds]).to_numpy()

    def places(self, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        strata = _shuffled_strata(table, rng)
        within = strata.groupby(strata)
        return table["subject"].map((within.cumcount() + 1) / within.transform("size")).to_numpy(float)

    def describe(self) -> str:
        return (
            f"The subjects were divided at random into {self.n_folds} folds, and each fold was tested on a "
            "model trained on the others."
        )


def _shuffled_strata(table: pd.DataFrame, rng: np.random.Generator) -> pd.Series:
    """Each subject's stratum, indexed by subject: stratum after stratum, in random order within each."""
    labels = table.groupby("subject", observed=True)["label"]
    strata = labels.first().astype(str)
    if labels.nunique().max() > 1:
        strata[:] = ""
    return strata.iloc[rng.permutation(len(strata))].sort_values(kind="stable")

"""Splits that test on a recording, a session or a person that training has not seen."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field

from creativenet.errors import UserError
from creativenet.settings import Positive
from creativenet.splits.fold import Fold, Timeline
from creativenet.splits.split import GappedSplit, by_group, opening


@dataclass(frozen=True)
class _LeaveOneOut(GappedSplit):
    column: ClassVar[str]

    def tests(self, table: pd.DataFrame, rng: np.random.Generator) -> Iterator[np.ndarray]:
        codes, values = pd.factorize(table[self.column])
        if len(values) < 2:
            owner = f"subject {table['subject'].iloc[0]} has" if self.per_subject else "the study has"
            raise UserError(
                f"split={self.name} needs two {self.column}s or more, and {owner} only {values[0]}. "
                "Add more, or use split=chronological."
            )
        yield from (codes == code for code in range(len(values)))

    def places(self, table: pd.DataFrame, rng: np.random.Generator) -> np.ndarray:
        return by_group(table[self.column], rng)

    def advice(self) -> str:
        other = "split=loso" if self.per_subject else "split=chronological"
        return f"Every class must occur in two {self.column}s or more. Add more, or use {other}."

    def describe(self) -> str:
        whose = "the same subject's" if self.separate_models else "the"
        others = f"{whose} other {self.column}s"
        return f"Each {self.column} was tested on a model trained on {others}."


@dataclass(frozen=True)
class LeaveOneRecordingOut(_LeaveOneOut):
    name: str = "leave_one_recording_out"
    column = "recording"


@dataclass(frozen=True)
class LeaveOneSessionOut(_LeaveOneOut):
    name: str = "leave_one_session_out"
    column = "session"

    def held_out(self, table: pd.DataFrame) -> np.ndarray:
        return np.asarray(pd.factorize(table["session"])[0])


@dataclass(frozen=True)
class LeaveOneSubjectOut(_LeaveOneOut):
    name: str = "loso"
    column = "subject"
    per_subject = False
    pool_subjects: ClassVar[bool] = False  # type: ignore[misc]


@dataclass(frozen=True)
class Calibrated(LeaveOneSubjectOut):
    """The tested subject gives the first `calibration_s` of each class, with its labels."""

    name: str = "calibrated"
    calibration_s: Positive = 20.0
    """The opening stretch of each class that the tested subject gives, with its labels."""
    curve: bool = True
    """Also score none, a quarter and half of that time, and the subject's calibration data alone. `false`
    saves those fits.
    """

    def stretch(self, table: pd.DataFrame, sfreq: float) -> np.ndarray:
        return np.flatnonzero(opening(table, self.calibration_s * sfreq, ["subject", "label"]))

    def folds(self, table: pd.DataFrame, sfreq: float, seed: int) -> list[Fold]:
        stretch = self.stretch(table, sfreq)
        return [
            replace(
                hold_back(table, fold, stretch, round(self.gap_s * sfreq), "split.calibration_s"), adapt=True
            )
            for fold in super().folds(table, sfreq, seed)
        ]

    def describe(self) -> str:
        return (
            f"A model trained on the other subjects was adapted on the first {self.calibration_s:g} s of "
            f"each class of the tested subject, and scored on the rest after a gap of {self.gap_s:g} s."
        )


def hold_back(table: pd.DataFrame, fold: Fold, stretch: np.ndarray, gap: int, key: str) -> Fold:
    """Move the test rows that are in `stretch` to the calibration set. `key` sets its length."""
    calibration = np.intersect1d(fold.test, stretch)
    test = Timeline(table).apart(fold.test, calibration, gap)
    subject = table["subject"].iloc[fold.test[0]]
    if not len(calibration):
        raise UserError(f"{key} is shorter than one window. Raise it, or shorten data.windows.length_s.")
    if lost := set(table["label"].iloc[fold.test]) - set(table["label"].iloc[test]):
        raise UserError(
            f"{key} leaves nothing of class '{min(lost)}' to test for subject {subject}. Shorten it."
        )
    return replace(fold, test=test, calibration=calibration)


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

"""Which of a subject's windows set their alignment. The models do the aligning."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from creativenet.settings import NonNegative, Positive, Settings
from creativenet.splits.fold import Fold
from creativenet.splits.leave_one_out import Calibrated, hold_back
from creativenet.splits.ordering import opening
from creativenet.splits.split import Split

Method = Literal["whiten", "scale"]


@dataclass(frozen=True)
class Alignment(Settings):
    """No alignment. `whiten` removes a subject's mean covariance, `scale` only each channel's power."""

    name: str = "none"
    method: Method = "whiten"

    def apply(self, table: pd.DataFrame, sfreq: float, split: Split, folds: list[Fold]) -> list[Fold]:
        return folds

    def describe(self) -> str:
        return ""


@dataclass(frozen=True)
class Transductive(Alignment):
    name: str = "transductive"

    def apply(self, table: pd.DataFrame, sfreq: float, split: Split, folds: list[Fold]) -> list[Fold]:
        subjects = pd.factorize(table["subject"])[0]
        return [
            replace(
                fold,
                reference=np.flatnonzero(np.isin(subjects, subjects[np.r_[fold.development, fold.test]])),
            )
            for fold in folds
        ]

    def describe(self) -> str:
        return "Each subject was aligned on all their windows, test windows included, without the labels."


@dataclass(frozen=True)
class OnCalibration(Alignment):
    """Aligns on data that are never tested.

    Where a split tests unseen people, everyone is aligned on the same opening stretch of their data,
    so that training sees what the test will be like. Otherwise a subject's training part serves.
    """

    name: str = "calibration"
    calibration_s: Positive = 30.0
    gap_s: NonNegative = 2.0

    def apply(self, table: pd.DataFrame, sfreq: float, split: Split, folds: list[Fold]) -> list[Fold]:
        if isinstance(split, Calibrated):
            return [replace(fold, reference=split.stretch(table, sfreq)) for fold in folds]
        stretch = np.flatnonzero(opening(table, self.calibration_s * sfreq, ["subject"]))
        subjects = pd.factorize(table["subject"])[0]
        aligned = []
        for fold in folds:
            if len(fold.test) and np.isin(subjects[fold.test], subjects[fold.train]).all():
                aligned.append(replace(fold, reference=fold.train))
                continue
            if len(fold.test):
                fold = hold_back(table, fold, stretch, round(self.gap_s * sfreq), "align.calibration_s")
            aligned.append(replace(fold, reference=stretch))
        return aligned

    def describe(self) -> str:
        return "Each subject was aligned on a stretch of their data that was kept out of the test."

"""Which of a subject's windows set their alignment. The models do the aligning.

Warns
-----
sessions_not_aligned
    A new session is tested, but shares its alignment with the subject's others. Set `align.per=session`.
classes_aligned_away
    A session that lacks a class was aligned on its own. Set `align.per=subject`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.settings import NonNegative, Positive, Settings
from creativenet.splits.fold import Fold
from creativenet.splits.leave_one_out import Calibrated, hold_back
from creativenet.splits.split import Split, opening
from creativenet.windows.table import Windows, domains_of

Method = Literal["whiten", "scale"]


@dataclass(frozen=True)
class Alignment(Settings):
    """No alignment. `whiten` removes a subject's mean covariance, `scale` only each channel's power.

    `per` says what gets an alignment of its own. `auto` is the session, unless a session lacks one of its
    subject's classes: aligning it alone would then remove part of the difference between the classes.
    """

    name: str = "none"
    method: Method = "whiten"
    """`whiten` is Euclidean alignment (He and Wu 2020) for networks and xDAWN, and Riemannian re-centring in
    each band (Zanini et al. 2018) for covariance models. `scale` divides each channel by its standard
    deviation. Under either, other features have the subject's mean subtracted.
    """
    per: Literal["subject", "session", "auto"] = field(default="auto", kw_only=True)
    """What gets a reference of its own. `auto` is each session; or each subject, if a session lacks one of
    its subject's classes, or with `split=calibrated align=calibration`. `subject` cannot help from one
    session to the next.
    """

    def unit(self, table: pd.DataFrame) -> str:
        """`per`, with `auto` decided for this table."""
        if type(self) is Alignment:  # which only a model of pooled subjects asks for
            return "subject"
        if self.per != "auto":
            return self.per
        return "subject" if _incomplete_sessions(table) else "session"

    def grouped(self, windows: Windows) -> Windows:
        """The same windows, marked with what the models are to align as one."""
        return replace(windows, aligned_per=self.unit(windows.table))

    def caveats(self, table: pd.DataFrame, folds: Sequence[Fold]) -> list[Caveat]:
        """Warnings for an alignment that cannot work as the user will expect."""
        if type(self) is Alignment:
            return []
        incomplete = _incomplete_sessions(table)
        if self.unit(table) == "session":
            message = (
                f"{len(incomplete)} session(s) lack one of their subject's classes "
                f"({'; '.join(incomplete[:2])}). Aligning each on its own removes part of what separates "
                "the classes. Use align.per=subject."
            )
            return [Caveat("classes_aligned_away", message)] if incomplete else []
        subjects, sessions = domains_of(table, "subject"), domains_of(table, "session")
        if not any(_seen(subjects, fold) and not _seen(sessions, fold) for fold in folds):
            return []
        message = (
            "A subject's sessions share one alignment, so it cannot reduce the difference between the "
            "session that is tested and those that were trained on. align.per=session aligns each on its "
            f"own{', but here some sessions lack a class' if incomplete else ''}."
        )
        return [Caveat("sessions_not_aligned", message)]

    @property
    def _each(self) -> str:
        return {
            "subject": "Each subject",
            "session": "Each session of each subject",
            "auto": "Each subject (each session, where all held every class)",
        }[self.per]

    def apply(self, table: pd.DataFrame, sfreq: float, split: Split, folds: list[Fold]) -> list[Fold]:
        """The folds with their `reference`. Pooled subjects are always aligned, on their training sets."""
        return [replace(fold, reference=fold.development) if split.pool_subjects else fold for fold in folds]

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
        return f"{self._each} was aligned on all their windows, test windows included, without the labels."


@dataclass(frozen=True)
class OnCalibration(Alignment):
    """Aligns on data that are never tested.

    Where a split tests unseen people or sessions, each is aligned on the same opening stretch of its data,
    so that training sees what the test will be like. Otherwise a subject's training set serves.
    """

    name: str = "calibration"
    calibration_s: Positive = 30.0
    """The opening stretch on which an unseen person or session is aligned, whatever its class. It is not
    tested.
    """
    gap_s: NonNegative = 2.0
    """The time after that stretch that is not tested either."""

    def apply(self, table: pd.DataFrame, sfreq: float, split: Split, folds: list[Fold]) -> list[Fold]:
        if isinstance(split, Calibrated):
            return [replace(fold, reference=split.stretch(table, sfreq)) for fold in folds]
        domains = domains_of(table, self.unit(table))
        stretch = np.flatnonzero(
            opening(table.assign(domain=domains), self.calibration_s * sfreq, ["domain"])
        )
        aligned = []
        for fold in folds:
            if len(fold.test) and _seen(domains, fold):
                untrained = fold.validation[~np.isin(domains[fold.validation], domains[fold.train])]
                aligned.append(replace(fold, reference=np.r_[fold.train, untrained]))
                continue
            if len(fold.test):
                fold = hold_back(table, fold, stretch, round(self.gap_s * sfreq), "align.calibration_s")
            aligned.append(replace(fold, reference=stretch))
        return aligned

    def describe(self) -> str:
        return f"{self._each} was aligned on a stretch of their data that was kept out of the test."


def _seen(domains: np.ndarray, fold: Fold) -> bool:
    """Whether every tested subject or session also has training windows."""
    return bool(np.isin(domains[fold.test], domains[fold.train]).all())


def _incomplete_sessions(table: pd.DataFrame) -> list[str]:
    sessions = domains_of(table, "session")
    own, subjects = (table.groupby(by)["label"].transform("nunique") for by in (sessions, "subject"))
    return list(pd.unique(sessions[own < subjects]))

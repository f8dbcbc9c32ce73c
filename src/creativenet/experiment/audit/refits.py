"""Scoring one model under any split and any labels."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from creativenet.checks import Check
from creativenet.errors import UserError
from creativenet.evaluation.classes import block_interval, scores_by_subject
from creativenet.evaluation.design import clock_scores
from creativenet.evaluation.metrics import clipped
from creativenet.evaluation.uncertainty import (
    FEWEST_SUBJECTS,
    Interval,
    mean_interval,
    variance_factor,
    wilson_interval,
)
from creativenet.experiment.plan import Plan
from creativenet.splits.fold import Fold, Timeline
from creativenet.splits.leave_one_out import LeaveOneRecordingOut, LeaveOneSubjectOut
from creativenet.splits.shuffled import Shuffled
from creativenet.splits.split import Split
from creativenet.splits.temporal import Chronological
from creativenet.windows import Windows

T = TypeVar("T")

# Something "explains" a score if it accounts for this share of the score's margin over chance.
MOST = 0.5
WORTH_A_REFIT = 0.25  # of that margin. A model may read an artefact better than our features do


@dataclass(frozen=True)
class Outcome:
    """A balanced accuracy, and what to hold it against."""

    split: str
    balanced_accuracy: float
    chance: float
    clock: float
    interval: Interval | None
    # A generous interval, which exists even for one block per class. It only ever counts against a score.
    rough_interval: Interval
    subjects: dict[str, float]

    def margin(self, score: float | None = None) -> float:
        """How far `score`, or the outcome's own, is from chance (0) towards perfection (1)."""
        return ((self.balanced_accuracy if score is None else score) - self.chance) / (1 - self.chance)


@dataclass(frozen=True)
class Remainder:
    """What is left of a run's score in a control, whether it decodes classes or a rating."""

    share: float  # of its margin over chance
    score: str
    clearly_less: bool


@dataclass(frozen=True)
class Refitter:
    make_folds: Callable[[Split, Windows], list[Fold]]
    predict: Callable[[Split, Windows, Sequence[Fold]], pd.DataFrame]  # fits each fold; the predictions table
    on_refit: Callable[[str, int], None] = lambda stage, refits: None
    # `predict` for many labellings side by side
    predict_all: Callable[[Split, Iterable[tuple[Windows, list[Fold]]]], Iterable[pd.DataFrame]] | None = None
    plan: Plan | None = None  # of the run, whose checks are then followed up
    doubts: Sequence[Check] = ()  # further findings against its score

    def score(self, windows: Windows, split: Split, stage: str) -> Outcome:
        """Subjects whom the split cannot divide are left out. If that is all of them, its error is raised."""
        try:
            folds = self.make_folds(split, windows)
        except UserError:
            people = windows.by_subject(np.arange(len(windows))).values() if split.per_subject else ()
            usable = [rows for rows in people if self._can_split(windows.subset(rows), split)]
            if not usable:
                raise
            windows = windows.subset(np.sort(np.concatenate(usable)))
            folds = self.make_folds(split, windows)
        self.on_refit(stage, 1)
        return outcome(windows, split, folds, self.predict(split, windows, folds))

    def permuted(
        self, split: Split, labellings: Iterable[tuple[Windows, list[Fold]]], total: int
    ) -> Iterator[pd.DataFrame]:
        """The predictions table of each labelling, in order. The permutation test makes `total` refits."""
        one_by_one = (self.predict(split, *labelling) for labelling in labellings)
        for table in self.predict_all(split, labellings) if self.predict_all else one_by_one:
            self.on_refit("permutations", total)
            yield table

    def _can_split(self, windows: Windows, split: Split) -> bool:
        try:
            self.make_folds(split, windows)
        except UserError:
            return False
        return windows.table["label"].nunique() == len(windows.classes)


def ladder(own: Split) -> list[Split]:
    """The splits from the most lenient to the strictest, with the run's own gap and validation share."""
    share, gap_s = own.validation_fraction, getattr(own, "gap_s", Chronological.gap_s)
    rungs = [
        Shuffled(validation_fraction=share, allow_leakage=True, scheme="holdout"),
        *(
            kind(validation_fraction=share, gap_s=gap_s)
            for kind in (Chronological, LeaveOneRecordingOut, LeaveOneSubjectOut)
        ),
    ]
    return [own if rung.name == own.name else rung for rung in rungs]


def score_each(splits: Iterable[Split], score: Callable[[Split], T]) -> tuple[dict[str, T], dict[str, str]]:
    """By name, each split's `score`; and for the splits that the data do not allow, the reason."""
    scores, skipped = {}, {}
    for split in splits:
        try:
            scores[split.name] = score(split)
        except UserError as error:
            skipped[split.name] = cause_of(error)
    return scores, skipped


def cause_of(error: UserError) -> str:
    """The first sentence. The rest advises on a setting that the user did not make."""
    return str(error).split(". ")[0].rstrip(".") + "."


def outcome(windows: Windows, split: Split, folds: Sequence[Fold], predictions: pd.DataFrame) -> Outcome:
    scores = scores_by_subject(predictions, windows.classes)
    value = float(scores.mean())
    over_blocks = block_interval(predictions)
    factor = variance_factor(not split.per_subject, len(folds))
    interval = clipped("balanced_accuracy", mean_interval(scores, factor)) if len(scores) > 1 else over_blocks
    tested = np.concatenate([fold.test for fold in folds])
    length = (windows.table["stop"] - windows.table["start"]).iloc[0]
    without_overlap = Timeline(windows.table).spans(tested)[1].sum() / length
    rough = (interval if len(scores) >= FEWEST_SUBJECTS else over_blocks) or wilson_interval(
        value, without_overlap
    )
    recalls = (predictions["label"] == predictions["predicted"]).groupby(
        [predictions["subject"], predictions["label"]], sort=False, observed=True
    )
    subjects = recalls.mean().groupby(level=0, sort=False, observed=True).mean().to_dict()
    clock = max(clock_scores(windows.table, folds).values())
    return Outcome(split.name, value, 1 / len(windows.classes), clock, interval, rough, subjects)

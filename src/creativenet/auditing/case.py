"""A run under audit, and what its model scores when it is refitted."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from creativenet.auditing.check import Check
from creativenet.errors import UserError
from creativenet.evaluation.design import Design
from creativenet.evaluation.standing import MOST
from creativenet.evaluation.task import Task, task_of
from creativenet.evaluation.uncertainty import FEWEST_SUBJECTS, Interval
from creativenet.evaluation.verdict import number
from creativenet.preprocessing.step import Step
from creativenet.recordings.study import DataSettings
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split
from creativenet.windows import Windows

_NEARLY_ALL = 0.9  # a control that keeps this much of the margin is as sure as the run itself

Labelling = tuple[Windows, Sequence[Fold]]


class Refitter(Protocol):
    """Repeats the stages of a run with something changed."""

    def windows(self, data: DataSettings, steps: Mapping[str, Step]) -> Windows:
        """The study, cleaned and cut anew."""

    def folds(self, split: Split, windows: Windows) -> list[Fold]: ...

    def predict(self, split: Split, labellings: Iterable[Labelling]) -> Iterator[pd.DataFrame]:
        """Fit every fold of each labelling. The predictions tables come in their order."""


@dataclass(frozen=True)
class Outcome:
    """A score, and what to hold it against."""

    split: str  # or the name of a control
    task: Task
    score: float  # the task's `tested_metric`; chance where none exists
    headline: float  # its `metric`, which `interval` and `subjects` are about
    clock: float
    interval: Interval | None
    subjects: dict[str, float]
    rough_interval: Interval  # of `score`: over five or more subjects, or else over trials
    above_chance: bool  # whether the interval over subjects or that over trials excludes chance

    def margin(self, score: float | None = None) -> float:
        """How far `score`, or the outcome's own, is from chance (0) towards perfection (1)."""
        return ((self.score if score is None else score) - self.task.chance) / (1 - self.task.chance)

    def __str__(self) -> str:
        return "a partial r of " * self.task.regression + number(self.score, self.task.metric)

    def stored(self) -> dict[str, Any]:
        """As audit.json holds it."""
        scores = {self.task.metric: self.headline, self.task.tested_metric: self.score}
        kept = {name: getattr(self, name) for name in ("clock", "interval", "rough_interval", "subjects")}
        return {"split": self.split, **scores, "chance": self.task.chance, **kept}


def outcome(name: str, task: Task, design: Design, predictions: pd.DataFrame) -> Outcome:
    found = task.scores(predictions, design)
    subjects = {subject: one[task.metric] for subject, one in found["subjects"].items()}
    over_trials = task.trial_interval(predictions, design)
    over_subjects = found["intervals"][task.tested_metric] if len(subjects) >= FEWEST_SUBJECTS else None
    rough = over_subjects or over_trials
    return Outcome(
        name,
        task,
        float(np.nan_to_num(found["mean"][task.tested_metric], nan=task.chance)),
        found["mean"][task.metric],
        design.clock,
        found["intervals"][task.metric],
        {subject: score for subject, score in subjects.items() if np.isfinite(score)},
        rough,
        max(rough[0], over_trials[0]) > task.chance,
    )


@dataclass(eq=False)
class Case:
    """The run that made `predictions` on `folds`. The last four fields fill with what the audit scores."""

    windows: Windows
    split: Split
    folds: Sequence[Fold]
    predictions: pd.DataFrame
    refitter: Refitter
    data: DataSettings | None = None  # None for a study that has no files
    steps: Mapping[str, Step] = field(default_factory=dict)
    weights: str | None = None  # what the model starts from
    # Told of each refit as it starts: the stage's name, and how many refits that stage takes.
    on_refit: Callable[[str, int], None] = lambda stage, refits: None
    rungs: dict[str, Outcome] = field(default_factory=dict)  # the model under other splits
    skipped: dict[str, str] = field(default_factory=dict)  # why the data do not allow a rung
    controls: dict[str, Outcome] = field(default_factory=dict)  # the model without a flaw
    alone: dict[str, Outcome] = field(default_factory=dict)  # what artefacts score without the model

    @cached_property
    def task(self) -> Task:
        return task_of(self.windows)

    @cached_property
    def design(self) -> Design:
        return self.task.design(self.windows, self.folds)

    @cached_property
    def run(self) -> Outcome:
        return outcome(self.split.name, self.task, self.design, self.predictions)

    def predict(
        self, name: str, windows: Windows, folds: Sequence[Fold], split: Split | None = None
    ) -> pd.DataFrame:
        """The predictions table of one refit."""
        self.on_refit(name.replace("_", " "), 1)
        (predictions,) = self.refitter.predict(split or self.split, [(windows, folds)])
        return predictions

    def refit(
        self, name: str, windows: Windows, folds: Sequence[Fold], split: Split | None = None
    ) -> Outcome:
        task, predictions = task_of(windows), self.predict(name, windows, folds, split)
        return outcome(name, task, task.design(windows, folds), predictions)

    def resplit(self, name: str, windows: Windows, split: Split) -> Outcome:
        """Subjects whom `split` cannot divide are left out. If that is all of them, its error is raised."""
        try:
            folds = self.refitter.folds(split, windows)
        except UserError:
            people = windows.by_subject(np.arange(len(windows))).values() if split.per_subject else ()
            usable = [rows for rows in people if self._can_split(windows.subset(rows), split)]
            if not usable:
                raise
            windows = windows.subset(np.sort(np.concatenate(usable)))
            folds = self.refitter.folds(split, windows)
        return self.refit(name, windows, folds, split)

    def _can_split(self, windows: Windows, split: Split) -> bool:
        try:
            self.refitter.folds(split, windows)
        except UserError:
            return False
        return windows.table["label"].nunique() == len(windows.classes)

    def keep(self, control: Outcome) -> Outcome:
        """Store `control`, unless a lower score has its name. Unseen stimuli are a rung of the ladder."""
        kept = self.rungs if control.split == "unseen_stimuli" else self.controls
        kept[control.split] = min(kept.get(control.split, control), control, key=lambda one: one.score)
        return control

    def holds(self, control: Outcome) -> bool:
        """Whether `control` keeps nearly all of the margin, or most of it while clearly above chance."""
        return control.margin() >= (MOST if control.above_chance else _NEARLY_ALL) * self.run.margin() > 0

    def falls(self, control: Outcome) -> bool:
        """Whether `control` loses most of the run's margin, and is clearly below the run."""
        return control.margin() < MOST * self.run.margin() and control.rough_interval[1] < self.run.score

    def weighed(self, check: Check, control: Outcome, how: str) -> Check:
        """`check`, explained if the score holds in `control`, and decisive if it falls."""
        check = check.adding(f"{how}, the model scores {self.keep(control)}.")
        if self.holds(control):
            return replace(check, status="explained")
        return check.as_decisive() if self.falls(control) else check


def cause_of(error: UserError) -> str:
    """The first sentence. The rest advises on a setting that the user did not make."""
    return str(error).split(". ")[0].rstrip(".") + "."

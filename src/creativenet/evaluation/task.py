"""What a run decodes: classes or a rating. Whatever differs between the two is asked of its `Task`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from creativenet.evaluation.classes import class_scores, class_test, scores_by_subject, trial_interval
from creativenet.evaluation.design import Design, describe_design
from creativenet.evaluation.permutations import NullLabels, null_classes, null_ratings
from creativenet.evaluation.ratings import (
    RatingDesign,
    describe_ratings,
    partial_r,
    partial_r_interval,
    rating_scores,
    rating_test,
)
from creativenet.evaluation.uncertainty import Interval
from creativenet.splits.fold import Fold
from creativenet.windows import Windows
from creativenet.windows.groups import places_of


@dataclass(frozen=True)
class Task(ABC):
    """The score, chance, loss, null draws and wording of one kind of target.

    Attributes
    ----------
    names : tuple of str
        The classes, or the rating's name alone. A model has one output for each.
    """

    names: tuple[str, ...]

    regression: ClassVar[bool]
    noun: ClassVar[str]  # what messages call the target
    metric: ClassVar[str]  # the score that heads a run
    tested_metric: ClassVar[str]
    loss: ClassVar[str]  # what a network minimises by default

    @property
    @abstractmethod
    def chance(self) -> float:
        """Of `metric` and `tested_metric`."""

    @property
    def validation_key(self) -> str:
        """The name of `selection_score` on validation data, in curves.csv, trials.csv and metrics.json."""
        return f"validation_{self.metric}"

    @abstractmethod
    def truth(self, windows: Windows) -> np.ndarray:
        """(windows,): each window's index in `names`, or its rating."""

    @abstractmethod
    def with_truth(self, windows: Windows, truth: np.ndarray) -> Windows:
        """The same signals with another `truth`."""

    @abstractmethod
    def selection_score(self, outputs: np.ndarray, truth: np.ndarray, subjects: np.ndarray) -> float:
        """What choices inside a fold maximise. `outputs` is (windows, names), and the others (windows,)."""

    @abstractmethod
    def answers(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        """A model's `outputs`, (windows, names), as columns of the predictions table."""

    @abstractmethod
    def design(self, windows: Windows, folds: Sequence[Fold]) -> Design:
        """What the folds give away without any EEG."""

    @abstractmethod
    def scores(self, predictions: pd.DataFrame, design: Any, ordered: bool = False) -> dict[str, Any]:
        """The scores of the `subjects`, with their `mean`, `chance` and `intervals`, for metrics.json."""

    @abstractmethod
    def tested_score(self, predictions: pd.DataFrame, design: Any) -> float:
        """The mean of `tested_metric` alone."""

    @abstractmethod
    def trial_interval(self, predictions: pd.DataFrame, design: Any) -> Interval:
        """A rough 95% interval of `tested_score`, with trials as the units. It exists for every design."""

    @abstractmethod
    def group_test(self, predictions: pd.DataFrame, design: Any) -> dict[str, Any]:
        """The test over subjects: `p`, or None and the `reason` why no valid test exists."""

    @abstractmethod
    def null_labels(self, windows: Windows, design: Any, rng: np.random.Generator) -> NullLabels:
        """The draws of a permutation test."""


class Classes(Task):
    """Two or more classes, scored by balanced accuracy."""

    regression = False
    noun = "class"
    metric = tested_metric = "balanced_accuracy"
    loss = "torch.nn.functional.cross_entropy"

    @property
    def chance(self) -> float:
        return 1 / len(self.names)

    def truth(self, windows: Windows) -> np.ndarray:
        return windows.labels

    def with_truth(self, windows: Windows, truth: np.ndarray) -> Windows:
        return windows.relabelled(np.array(self.names, object)[truth])

    def selection_score(self, outputs: np.ndarray, truth: np.ndarray, subjects: np.ndarray) -> float:
        right = outputs.argmax(1) == truth
        return float(np.mean([right[truth == label].mean() for label in np.unique(truth)]))

    def answers(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        probabilities = {f"p_{name}": column for name, column in zip(self.names, outputs.T, strict=True)}
        return {"predicted": np.array(self.names)[outputs.argmax(1)], **probabilities}

    def design(self, windows: Windows, folds: Sequence[Fold]) -> Design:
        return describe_design(windows.table, folds)

    def scores(
        self, predictions: pd.DataFrame, design: Design | None, ordered: bool = False
    ) -> dict[str, Any]:
        return class_scores(predictions, self.names, design, ordered)

    def tested_score(self, predictions: pd.DataFrame, design: Design) -> float:
        return float(scores_by_subject(predictions, self.names).mean())

    def trial_interval(self, predictions: pd.DataFrame, design: Design) -> Interval:
        return trial_interval(predictions, self.tested_score(predictions, design))

    def group_test(self, predictions: pd.DataFrame, design: Design) -> dict[str, Any]:
        return class_test(predictions, self.names, design)

    def null_labels(self, windows: Windows, design: Design, rng: np.random.Generator) -> NullLabels:
        return null_classes(windows, design, rng)


class Rating(Task):
    """A number for each trial or person, scored by Pearson's r and tested once drift is removed."""

    regression = True
    noun = "rating"
    metric, tested_metric = "pearson_r", "partial_r"
    loss = "torch.nn.functional.mse_loss"

    @property
    def chance(self) -> float:
        return 0.0

    def truth(self, windows: Windows) -> np.ndarray:
        assert windows.targets is not None
        return windows.targets

    def with_truth(self, windows: Windows, truth: np.ndarray) -> Windows:
        return windows.with_targets(truth)

    def selection_score(self, outputs: np.ndarray, truth: np.ndarray, subjects: np.ndarray) -> float:
        """Pearson's r of the `centred` ratings, or 0 where that is undefined."""
        true, predicted = self.centred(outputs, truth, subjects)
        return float(true @ predicted / (np.linalg.norm(true) * np.linalg.norm(predicted) or 1))

    def centred(self, outputs: np.ndarray, truth: np.ndarray, subjects: np.ndarray) -> np.ndarray:
        """(2, windows): true and predicted ratings less each subject's mean, unless each has one rating.

        Telling people apart then earns nothing.
        """
        pair, codes = np.column_stack([truth, outputs[:, 0]]), np.unique(subjects, return_inverse=True)[1]
        means = np.array([pair[own].mean(0) for _, own in sorted(places_of(codes).items())])
        within, rounding = pair - means[codes], 1e-9 * np.abs(pair).max(0)
        centred = within if np.abs(within[:, 0]).max() > rounding[0] else pair - pair.mean(0)
        return np.asarray((centred * (np.abs(centred).max(0) > rounding)).T)

    def answers(self, outputs: np.ndarray) -> dict[str, np.ndarray]:
        return {"predicted": outputs[:, 0]}

    def design(self, windows: Windows, folds: Sequence[Fold]) -> RatingDesign:
        return describe_ratings(windows.table, self.truth(windows), folds, windows.facts)

    def scores(
        self, predictions: pd.DataFrame, design: RatingDesign | None, ordered: bool = False
    ) -> dict[str, Any]:
        return {"regression": True, "target": self.names[0], **rating_scores(predictions, design)}

    def tested_score(self, predictions: pd.DataFrame, design: RatingDesign) -> float:
        return partial_r(predictions, design)

    def trial_interval(self, predictions: pd.DataFrame, design: RatingDesign) -> Interval:
        return partial_r_interval(predictions, design)

    def group_test(self, predictions: pd.DataFrame, design: RatingDesign) -> dict[str, Any]:
        return rating_test(predictions, design)

    def null_labels(self, windows: Windows, design: RatingDesign, rng: np.random.Generator) -> NullLabels:
        return null_ratings(windows, design, rng)


def make_task(names: Sequence[str], regression: bool) -> Task:
    """The task of the classes `names` or, with `regression`, of the rating that they name."""
    return (Rating if regression else Classes)(tuple(names))


def task_of(windows: Windows) -> Task:
    """The task that the labels of `windows` pose."""
    return make_task(windows.classes, windows.targets is not None)

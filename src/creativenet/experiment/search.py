"""A search as a run sees it, and its account in trials.csv and the report: what each fold chose, and why.

Each fold has a search of its own, because one fold's validation rows are another's test.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.engines import Pool
from creativenet.evaluation.task import Task
from creativenet.evaluation.verdict import number
from creativenet.exhibit import Exhibit
from creativenet.experiment.fold_task import FoldTask
from creativenet.experiment.plan import Config, Plan, Recipe
from creativenet.experiment.search_space import Range, Space, Trial, best_trial
from creativenet.report.folds import in_words
from creativenet.settings import Settings
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

MOST_ROWS = 400


@dataclass(frozen=True)
class Searched:
    """Each fold's trials by the fold's index, and what the run's results say of them."""

    trials: Mapping[int, list[Trial]] = field(default_factory=dict)
    sections: Sequence[dict[str, Any]] = ()
    caveats: Sequence[Caveat] = ()
    methods: Sequence[str] = ()


@dataclass(frozen=True)
class Search(Settings):
    """The default searches nothing."""

    name: str = "none"

    def check(self, config: Config) -> None:
        pass

    def check_plan(self, plan: Plan) -> None:
        pass

    def is_finished(self, task: FoldTask) -> bool:
        """Whether this finished fold was chosen from all the trials that are asked for."""
        return True

    def run(
        self, plan: Plan, tasks: Sequence[FoldTask], pool: Pool, on_trial: Callable[[dict[str, Any]], None]
    ) -> Searched:
        """Make the trials that the folds lack. `on_trial` gets each new one's row of trials.csv."""
        return Searched()

    def choose(self, recipe: Recipe, windows: Windows, fold: Fold) -> Recipe:
        """`recipe` with the values that `run` would choose for this fold. Nothing is written to disk."""
        return recipe


@dataclass(frozen=True)
class Studies:
    """Each fold's trials so far. `own` holds the config's value of each key of the space: trial 0's."""

    trials: Mapping[int, Sequence[Trial]]
    space: Space
    own: Mapping[str, Any]
    task: Task

    def row(self, fold: int, trial: Trial) -> dict[str, Any]:
        """As in trials.csv."""
        values = {key: (trial.values or self.own)[key] for key in self.space}
        return {
            "fold": fold,
            "trial": trial.number,
            "state": trial.state,
            "chosen": trial == best_trial(self.trials[fold]),
            self.task.validation_key: trial.score,
            **{key: _cell(value) for key, value in values.items()},
            "reason": trial.reason,
        }

    def table(self) -> pd.DataFrame:
        rows = [self.row(fold, trial) for fold, own in self.trials.items() for trial in own]
        return pd.DataFrame(rows, dtype=object).sort_values(["fold", "trial"])

    def best_so_far(self) -> str:
        """A note for the progress line."""
        bests = [best.score or 0 for own in self.trials.values() if (best := best_trial([*own]))]
        return f"best validation score so far {self._shown(fmean(bests))}" if bests else ""

    def gains(self) -> list[tuple[int, Trial, float]]:
        """Each scored trial with its fold, and its score less that fold's mean, since folds differ."""
        gains = []
        for fold, own in self.trials.items():
            scores = [trial.score for trial in own if trial.score is not None]
            gains += [(fold, trial, trial.score - fmean(scores)) for trial in own if trial.score is not None]
        return gains

    def sections(
        self, tested: Mapping[int, str], n_windows: Mapping[int, int], importances: Mapping[str, float]
    ) -> list[dict[str, Any]]:
        """For exhibits.json. By fold, `tested` are its subjects and `n_windows` its validation windows."""
        states = Counter(trial.state for own in self.trials.values() for trial in own)
        length = max(map(len, self.trials.values()))
        own_values = ", ".join(f"{key}={in_words(value)}" for key, value in self.own.items())
        text = (
            f"Each fold ran its own search of {length} trials, without its test windows: "
            f"{', '.join(f'{count} {state}' for state, count in states.items())}. Trial 0 is the config as "
            f"it is ({own_values}), and stands unless another beats it. The best validation score is the "
            "highest of many, so it is optimistic: report the test score. The table gives each fold's choice."
        )
        choices = [
            {"fold": fold, "tests": tested[fold], **self._words(best)}
            | {"trial 0": self._shown(own[0].score), "validation windows": n_windows[fold]}
            for fold, own in self.trials.items()
            if (best := best_trial(own))
        ]
        shown = [
            {"fold": fold, "state": trial.state, **self._words(trial)}
            for fold, own in list(self.trials.items())[: max(1, MOST_ROWS // length)]
            for trial in own
        ]
        about = (
            f"{len(shown)} of {states.total()} trials. trials.csv holds all, with the reason for any failure."
        )
        return [
            {"title": "Search", "text": text, "exhibits": [self._history()], "table": choices},
            self._reasons(importances),
            {"title": "Trials", "text": about, "table": shown},
        ]

    def _shown(self, score: float | None) -> str:
        return number(score, self.task.validation_key.removeprefix("validation_"))

    def _words(self, trial: Trial) -> dict[str, Any]:
        values = {key: in_words((trial.values or self.own)[key]) for key in self.space}
        return {"trial": trial.number, **values, "validation": self._shown(trial.score)}

    def _history(self) -> Exhibit:
        def scores(*states: str) -> pd.DataFrame:
            """(trials, folds)"""
            rows = [
                [one.score if one.state in states else np.nan for one in own] for own in self.trials.values()
            ]
            return pd.DataFrame(rows, dtype=float).T

        lines = [scores("complete").cummax().ffill().mean(axis=1), scores("complete", "pruned").mean(axis=1)]
        return Exhibit(
            "lines",
            "Validation score by trial",
            ["best so far", "each trial"],
            list(range(len(lines[0]))),
            [line.tolist() for line in lines],
            "Mean over folds. A pruned trial counts with the score at which it stopped.",
            "trial",
            self.task.validation_key.replace("_", " "),
        )

    def _reasons(self, importances: Mapping[str, float]) -> dict[str, Any]:
        gains = self.gains()
        chosen = [trial == best_trial(self.trials[fold]) for fold, trial, _ in gains]
        rows = [
            [
                gain if is_chosen == wanted else np.nan
                for (*_, gain), is_chosen in zip(gains, chosen, strict=True)
            ]
            for wanted in (False, True)
        ]
        caption = "Each trial's validation score against each key, in all folds."
        exhibits, y_label = [], "score less the fold's mean"
        for key, dimension in self.space.items():
            values = [(trial.values or self.own)[key] for _, trial, _ in gains]
            if isinstance(dimension, Range):  # the config's own value may be a word, such as scale
                places: Any = [value if isinstance(value, int | float) else np.nan for value in values]
            else:
                places = [in_words(value) for value in values]
            exhibits.append(Exhibit("points", key, ["trial", "chosen"], places, rows, caption, "", y_label))
        shares = ", ".join(f"{key} {share:.0%}" for key, share in importances.items())
        text = f"Optuna's fANOVA gives each key this share of the explained variance in score: {shares}."
        return {"title": "Why a trial won", "text": text if shares else "", "exhibits": exhibits}


def _cell(value: Any) -> Any:
    return value if type(value) in (int, float) else "null" if value is None else str(value)

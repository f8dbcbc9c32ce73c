"""A search in the report and in trials.csv, from each fold's `fold.json`."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from creativenet.exhibit import Exhibit
from creativenet.experiment.search.trial import Trial, best_trial
from creativenet.models.selection import validation_key
from creativenet.report.folds import in_words

MOST_ROWS = 400
Stored = dict[str, Any]


def trials_table(folds: Sequence[Stored]) -> pd.DataFrame:
    """One row for each trial. The searched keys are empty in trial 0, which tries the config as it is."""
    keys = list(dict.fromkeys(key for fold in folds for trial in _trials(fold) for key in trial.values))
    rows = []
    for fold in folds:
        best = best_trial(trials := _trials(fold))
        rows += [
            {
                "fold": fold["fold"],
                "trial": trial.number,
                "state": trial.state,
                "chosen": trial == best,
                validation_key(_of_ratings(folds)): trial.score,
                **{key: _text(trial.values[key]) if trial.values else None for key in keys},
                "reason": trial.reason,
            }
            for trial in trials
        ]
    return pd.DataFrame(rows)


def search_section(folds: Sequence[Stored]) -> list[Stored]:
    studies = [_trials(fold) for fold in folds]
    if not all(studies):
        return []
    keys = list(dict.fromkeys(key for trial in studies[0] for key in trial.values))
    ratings = _of_ratings(folds)
    states = Counter(trial.state for trials in studies for trial in trials)
    text = (
        f"Each fold ran its own search of {len(studies[0])} trials, without its test windows: "
        f"{', '.join(f'{count} {state}' for state, count in states.items())}. Trial 0 is the config as it "
        "is, and stands unless another trial beats it. The best validation score is the highest of many, so "
        "it is optimistic: report the test score. The table gives each fold's chosen trial."
    )
    choices = [
        {"fold": fold["fold"], "tests": in_words(fold["subjects"]), **_row(best, keys, ratings)}
        for fold, trials in zip(folds, studies, strict=True)
        if (best := best_trial(trials))
    ]
    shown = [
        {"fold": fold["fold"], "state": trial.state, **_row(trial, keys, ratings)}
        for fold, trials in list(zip(folds, studies, strict=True))[: max(1, MOST_ROWS // len(studies[0]))]
        for trial in trials
    ]
    about = f"{len(shown)} of {states.total()} trials. trials.csv holds all, with the reason for any failure."
    return [
        {"title": "Search", "text": text, "exhibits": [_history(studies, ratings)], "table": choices},
        {"title": "Trials", "text": about, "table": shown},
    ]


def _of_ratings(folds: Sequence[Stored]) -> bool:
    return validation_key(regression=True) in folds[0]


def _trials(fold: Stored) -> list[Trial]:
    return [Trial(**stored) for stored in fold.get("trials", [])]


def _text(value: Any) -> str:
    return "null" if value is None else str(value)


def _row(trial: Trial, keys: Sequence[str], ratings: bool) -> Stored:
    return {
        "trial": trial.number,
        "validation": "" if trial.score is None else f"{trial.score:{'.3f' if ratings else '.1%'}}",
        **{key: in_words(trial.values[key]) if trial.values else "as set" for key in keys},
    }


def _history(studies: Sequence[Sequence[Trial]], ratings: bool) -> Exhibit:
    def scores(states: Sequence[str]) -> pd.DataFrame:
        """(trials, folds)"""
        rows = [[trial.score if trial.state in states else np.nan for trial in own] for own in studies]
        return pd.DataFrame(rows, dtype=float).T

    lines = [scores(["complete"]).cummax().ffill().mean(axis=1), scores(["complete", "pruned"]).mean(axis=1)]
    return Exhibit(
        "lines",
        "Validation score by trial",
        ["best so far", "each trial"],
        list(range(len(studies[0]))),
        [line.tolist() for line in lines],
        "Mean over folds. A pruned trial counts with the score at which it stopped.",
        "trial",
        "validation r" if ratings else "validation balanced accuracy",
    )

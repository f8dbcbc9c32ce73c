"""The stored study: one small JSON file for each trial, and their place in the report and in trials.csv.

Each is written once, by rename, so the study needs no database and no lock that a shared disk could break.

Warns
-----
failed_trials
    Some trials of a search failed, as on a NaN loss, and were left out. Narrow `search.space`.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.evaluation.task import Rating, make_task
from creativenet.exhibit import Exhibit
from creativenet.files import read_json, write_json
from creativenet.migrations import FORMAT_VERSION, refuse_newer
from creativenet.report.folds import in_words


@dataclass(frozen=True)
class Trial:
    number: int
    values: dict[str, Any]  # by dotted config key; trial 0 has none, and tries the config as it is
    state: Literal["complete", "pruned", "failed"]
    score: float | None = None  # validation balanced accuracy
    steps: list[float] = field(default_factory=list)  # that score after each epoch, or each inner split
    reason: str | None = None  # why it failed


def trial_path(fold: Path, number: int) -> Path:
    return fold / "search" / f"trial-{number:03d}.json"


def write_trial(fold: Path, trial: Trial) -> None:
    write_json(trial_path(fold, trial.number), {"format_version": FORMAT_VERSION, **asdict(trial)})


def read_trial(fold: Path, number: int) -> Trial | None:
    """None if it is missing or damaged: it is then run again, and ends the same."""
    path = trial_path(fold, number)
    try:
        stored = dict(read_json(path))
        refuse_newer(path, stored.pop("format_version"))
        return Trial(**stored)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None


def best_trial(trials: Sequence[Trial]) -> Trial | None:
    """Of equals the earliest, so the config's own values stand unless something beats them."""
    complete = [trial for trial in trials if trial.state == "complete"]
    return max(complete, key=lambda trial: (trial.score, -trial.number), default=None)


def failure_caveats(trials: Sequence[Trial]) -> list[Caveat]:
    message = (
        "Some trials of the search failed, so the choice was made among fewer. trials.csv gives each "
        "reason; narrow search.space to leave such values out."
    )
    return [Caveat("failed_trials", message)] if any(trial.state == "failed" for trial in trials) else []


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
                make_task((), _of_ratings(folds)).validation_key: trial.score,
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
    return Rating(()).validation_key in folds[0]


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

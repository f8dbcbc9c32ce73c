"""The stored study: one small JSON file for each trial.

Each is written once, by rename, so the study needs no database and no lock that a shared disk could break.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from creativenet.files import read_json, write_json
from creativenet.migrations import FORMAT_VERSION, refuse_newer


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

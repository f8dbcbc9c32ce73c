"""The runs below a folder, one row each."""

import os
from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.run import Run, load_run

COLUMNS = (
    "run",
    "started",
    "state",
    "data",
    "model",
    "split",
    "subjects",
    "metric",
    "score",
    "p",
    "clock",
    "verdict",
    "warnings",
)
_MARKS = {"run.json", "predictions.csv"}  # either, beside a config.yaml


def list_runs(folders: Sequence[Path]) -> pd.DataFrame:
    """The `COLUMNS` of every run in or below `folders`, oldest first. A run's own baseline is not listed."""
    rows: dict[Path, dict[str, Any]] = {}
    for folder in (Path(one).expanduser() for one in folders):
        if not folder.is_dir():
            raise UserError(f"{folder} is not a folder. Name the folder that holds your runs.")
        rows |= {place.resolve(): _row(place) for place in runs_in(folder)}
    return pd.DataFrame(rows.values(), columns=COLUMNS).sort_values(["started", "run"], ignore_index=True)


def runs_in(folder: Path) -> list[Path]:
    """The folders of the runs in or below `folder`, finished or not. Hidden folders are not searched."""
    found = []
    for place, inner, files in os.walk(folder, followlinks=True):
        is_run = "config.yaml" in files and bool(_MARKS & set(files))
        inner[:] = [] if is_run else sorted(name for name in inner if not name.startswith("."))
        found += [Path(place)] * is_run
    return found


def _row(folder: Path) -> dict[str, Any]:
    first = folder / "run.json" if (folder / "run.json").is_file() else folder / "config.yaml"
    row = {"run": str(folder), "started": f"{datetime.fromtimestamp(first.stat().st_mtime):%Y-%m-%d %H:%M}"}
    if not (folder / "metrics.json").is_file():
        return row | {"state": f"unfinished, {len(list(folder.glob('folds/*/fold.json')))} fold(s) done"}
    try:
        return row | _scores(load_run(folder))
    except UserError as error:
        return row | {"state": "unreadable", "warnings": str(error)}


def _scores(run: Run) -> dict[str, Any]:
    metrics, standing = run.metrics, run.standing
    metric = standing.metric
    return {
        "state": "finished",
        **{group: run.choice(group) for group in ("data", "split")},
        "model": run.model_name,
        "subjects": str(len(metrics["subjects"])),
        "metric": metric,
        "score": metrics["mean"][metric],
        "p": metrics["test"]["p"],
        "clock": standing.clock,
        "verdict": standing.verdict,
        "warnings": " ".join(dict.fromkeys(caveat.code for caveat in standing.warnings)),
    }

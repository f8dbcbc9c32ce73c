"""A finished run's recipe and windows again, checked against what the run recorded."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from creativenet.errors import UserError
from creativenet.evaluation.run import Run
from creativenet.experiment.fold import DONE
from creativenet.experiment.recipe import Recipe
from creativenet.experiment.search.space import overlaid
from creativenet.experiment.task import fold_folder
from creativenet.preprocessing.study import clean_study
from creativenet.preprocessing.together import some
from creativenet.recordings.layouts import find_study
from creativenet.windows import Windows, cut_windows


def fold_summary(run: Run, index: int) -> dict[str, Any]:
    path = fold_folder(run.path, index) / DONE
    if (summary := run.optional(str(path.relative_to(run.path)))) is None:
        raise UserError(f"{path} is missing. Copy the run's whole folder, or repeat the run.")
    return dict(summary)


def favourite_overrides(summaries: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """What a search chose in most folds; of those, what did best on validation data. No test score enters."""
    votes: dict[str, list[float]] = {}
    for summary in summaries:
        choice = json.dumps(summary.get("overrides") or {})
        votes.setdefault(choice, []).append(summary.get("validation_balanced_accuracy") or 0.0)
    return dict(json.loads(max(votes, key=lambda choice: (len(votes[choice]), np.mean(votes[choice])))))


def config_of(run: Run, overrides: Mapping[str, Any], root: Path | str | None) -> dict[str, Any]:
    """The run's config, with a search's `overrides`, and its recordings in `root` if they have moved."""
    config = overlaid(run.config, overrides)
    data = config["data"] = dict(config["data"])
    if root is not None:
        new = Path(root).expanduser().absolute()
        manifest = Path(data["manifest"]) if data["manifest"] else None
        if manifest and manifest.is_relative_to(old := data["root"] or manifest.parent):
            data["manifest"] = str(new / manifest.relative_to(old))
        data["root"] = str(new)
    if data["root"] is not None and not Path(data["root"]).expanduser().exists():
        raise UserError(
            f"Exporting needs the run's recordings, and {data['root']} does not exist. Say where they are "
            "with --root FOLDER."
        )
    return config


def windows_of(run: Run, recipe: Recipe) -> Windows:
    """The windows that the run had. Recordings that were added to the study since are left out."""
    hashes, study = run.metrics["inputs"], find_study(recipe.data)
    files = {file.name: file for file in study.files}
    if gone := [name for name in hashes if name not in files]:
        raise UserError(
            f"{study.root} no longer holds {some(gone)}, which the run used. Put them back, say where the "
            "study is with --root FOLDER, or train again."
        )
    study = replace(study, files=tuple(files[name] for name in hashes))
    cleaned = clean_study(study, recipe.data.read, recipe.steps)
    if changed := [item.name for item in cleaned.recordings if item.sha256 != hashes[item.name]]:
        raise UserError(
            f"{some(changed)} changed since the run, or a table that belongs to it did, so the run's score "
            "would not describe the decoder. Restore the files, or train again."
        )
    windows = cut_windows(cleaned, recipe.data.classes, recipe.data.windows)
    scored = run.predictions.assign(start=(run.predictions["onset_s"] * cleaned.sfreq).round().astype(int))
    keys = ["subject", "recording", "start", "label"]
    if not set(scored[keys].itertuples(index=False)) <= set(windows.table[keys].itertuples(index=False)):
        raise UserError(
            f"The windows in {run.path / 'predictions.csv'} are not those that the study gives now: its "
            "manifest, the run's config.yaml or CreativeNet's cleaning has changed. Restore it, or train "
            "again."
        )
    return windows

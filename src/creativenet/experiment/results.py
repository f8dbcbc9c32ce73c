"""A run's files: the record of its data before any fit, then its predictions, metrics and report."""

import platform
from collections.abc import Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from creativenet import shell
from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.evaluation.design import describe_design
from creativenet.evaluation.levels import LEVELS, predictions_by
from creativenet.evaluation.ratings import describe_ratings
from creativenet.evaluation.run import Run, load_run, read_predictions, read_run_table
from creativenet.evaluation.summary import summarise
from creativenet.evaluation.tables import write_table
from creativenet.evaluation.task import task_of
from creativenet.experiment.calibration import calibration_section
from creativenet.experiment.fold_task import DONE, HARDWARE, fold_folder
from creativenet.experiment.groupings import groupings_section
from creativenet.experiment.methods import methods
from creativenet.experiment.plan import Plan
from creativenet.experiment.search import Searched
from creativenet.files import read_json, write_json
from creativenet.migrations import FORMAT_VERSION
from creativenet.preprocessing.cache import CleanRecording
from creativenet.report.run import write_report
from creativenet.splits.fold import ROLES, Fold, Timeline
from creativenet.windows import Windows

MOST_EXAMPLES = 8


def write_records(plan: Plan, folder: Path) -> None:
    write_table(spans_table(plan.windows, plan.folds), folder / "splits.csv")
    write_json(folder / "cleaning.json", cleaning_record(plan.windows))
    write_json(folder / "inputs.json", _inputs(plan))


def spans_table(windows: Windows, folds: Sequence[Fold]) -> pd.DataFrame:
    table, sfreq = windows.table, windows.study.sfreq
    timeline = Timeline(table, as_stored=True)
    spans = [
        (index, role, row, length)
        for index, fold in enumerate(folds)
        for role in ROLES
        for row, length in zip(*timeline.spans(getattr(fold, role)), strict=True)
    ]
    indices, roles, rows, lengths = map(np.array, zip(*spans, strict=True))
    first = table.iloc[rows].reset_index(drop=True)
    times = {"start_s": first["start"] / sfreq, "stop_s": (first["start"] + lengths) / sfreq}
    return pd.DataFrame({"fold": indices, "role": roles, **first[["subject", "recording"]], **times})


def cleaning_record(windows: Windows) -> dict[str, Any]:
    study = windows.study
    recordings = [
        {
            "recording": recording.name,
            "subject": recording.subject,
            "group": recording.group,
            "duration_s": recording.n_samples / study.sfreq,
            "bad_s": _bad_s(recording),
            "log": recording.log,
        }
        for recording in study.recordings
    ]
    return {
        "notes": [*study.notes, *windows.notes],
        "recordings": recordings,
        "windows": windows.counts.to_dict("records"),
        "trials": windows.trials.to_dict("records"),
    }


def _bad_s(recording: CleanRecording) -> float:
    total = reach = 0.0
    for onset_s, duration_s, *_ in sorted(recording.bad_spans):
        total += max(0.0, onset_s + duration_s - max(onset_s, reach))
        reach = max(reach, onset_s + duration_s)
    return total


def _input_channels(plan: Plan) -> list[str]:
    return list(plan.recipe.inputs.spatial(plan.windows.geometry).geometry.channels)


def _inputs(plan: Plan) -> dict[str, Any]:
    """One training window of each class, from the first fold."""
    windows, inputs, train = plan.windows, plan.recipe.inputs, plan.folds[0].train
    spatial = inputs.spatial(windows.geometry)
    representation = inputs.array_representation(spatial.geometry)
    exhibits = []
    for label, name in enumerate(windows.classes[:MOST_EXAMPLES]):
        rows = next(iter(windows.by_subject(train[windows.labels[train] == label]).values()))
        computed = representation.compute_array(spatial.read(windows, rows[[len(rows) // 2]]))
        example = representation.example(computed[0], name)
        exhibits += example if isinstance(example, list) else [example]
    return {"channels": windows.study.channels, "positions": windows.study.positions, "exhibits": exhibits}


PACKAGES = (
    "creativenet",
    "numpy",
    "scipy",
    "mne",
    "scikit-learn",
    "pyriemann",
    "torch",
    "lightning",
    "braindecode",
)
# Each takes the content of every fold's fold.json, and gives sections for the report.
SECTIONS = (calibration_section, groupings_section)
_RESULTS = ("metrics.json", "report.html", "predictions.csv")  # metrics.json marks a run as finished


def has_results(folder: Path) -> bool:
    """Whether they are there and whole. If not, they are made again from the folds."""
    try:
        run = load_run(folder)
        for name in ("cleaning.json", "inputs.json", "exhibits.json"):
            run.optional(name)
        for path in folder.glob("predictions_by_*.csv"):
            read_run_table(path)
        page = (folder / "report.html").read_bytes().strip()
    except (OSError, UserError):
        return False
    return bool(page) and page.startswith(b"<") == page.endswith(b"</html>")


def remove_results(folder: Path) -> None:
    for name in _RESULTS:
        (folder / name).unlink(missing_ok=True)


def write_results(plan: Plan, folder: Path, baseline: Run | None, searched: Searched | None = None) -> None:
    try:
        _write(plan, folder, baseline, searched or Searched())
    except BaseException:
        remove_results(folder)
        raise


def _write(plan: Plan, folder: Path, baseline: Run | None, searched: Searched) -> None:
    folders = [fold_folder(folder, index) for index in range(len(plan.folds))]
    folds = [read_json(fold / DONE) for fold in folders]
    predictions = pd.concat(
        [read_predictions(fold / "predictions.csv") for fold in folders], ignore_index=True
    )
    write_table(predictions, folder / "predictions.csv")
    for level in LEVELS:
        if (answers := predictions_by(predictions, plan.windows.classes, level)) is not None:
            write_table(answers, folder / f"predictions_by_{level}.csv")
    if sections := [*(section for gather in SECTIONS for section in gather(folds)), *searched.sections]:
        write_json(folder / "exhibits.json", {"sections": sections})
    caveats = [*plan.caveats, *(Caveat(**warning) for fold in folds for warning in fold["warnings"])]
    caveats += searched.caveats
    metrics = _metrics(plan, folder, predictions, list(dict.fromkeys(caveats)), baseline)
    metrics["methods"] = [*methods(plan, folds), *searched.methods]
    key = task_of(plan.windows).validation_key
    validation = [fold[key] for fold in folds]
    metrics[key] = None if None in validation else fmean(validation)
    metrics["hardware"] = _hardware(folders)
    write_json(folder / "metrics.json", metrics)
    write_report(folder)


def _hardware(folders: list[Path]) -> dict[str, str | None]:
    """Where the folds differ, as when a run has continued elsewhere, each value lists them all."""
    records = [read_json(folder / HARDWARE) for folder in folders if (folder / HARDWARE).is_file()]
    return {
        key: ", ".join(dict.fromkeys(record[key] for record in records)) or None
        for key in ("device", "name", "precision")
    }


def _metrics(
    plan: Plan, folder: Path, predictions: pd.DataFrame, caveats: list[Caveat], baseline: Run | None
) -> dict[str, Any]:
    recipe, windows, study = plan.recipe, plan.windows, plan.windows.study
    scores = summarise(
        predictions,
        windows.classes,
        ordered=recipe.data.ordered,
        groups={recording.subject: recording.group for recording in study.recordings if recording.group},
        seed=recipe.seed,
        design=describe_design(windows.table, plan.folds)
        if windows.targets is None
        else describe_ratings(windows.table, windows.targets, plan.folds, windows.facts),
    )
    shown = Path(folder.name) if folder.is_absolute() else folder
    return {
        "format_version": FORMAT_VERSION,
        "simulated": study.simulated,
        "warnings": caveats,
        **scores,
        "channels": _input_channels(plan),
        "baseline": baseline
        and {
            "name": baseline.model_name,
            "channels": baseline.metrics.get("channels"),
            **{key: baseline.metrics[key] for key in ("mean", "subjects")},
        },
        "command": f"creativenet train --config {shell.quote(str(shown / 'config.yaml'))}",
        "versions": versions(),
        "inputs": {recording.name: recording.sha256 for recording in study.recordings},
    }


def versions() -> dict[str, str]:
    return {"python": platform.python_version(), **{name: _version(name) for name in PACKAGES}}


@cache
def _version(package: str) -> str:
    return metadata.version(package)

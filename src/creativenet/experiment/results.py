"""From a run's finished folds to its predictions, metrics and report."""

import platform
import shlex
from importlib import metadata
from pathlib import Path
from statistics import fmean
from typing import Any

import pandas as pd

from creativenet.caveats import Caveat
from creativenet.evaluation.design import describe_design
from creativenet.evaluation.run import FORMAT_VERSION, Run, read_predictions
from creativenet.evaluation.summary import summarise
from creativenet.evaluation.tables import write_table
from creativenet.experiment.calibration import calibration_section
from creativenet.experiment.fold import DONE
from creativenet.experiment.groupings import groupings_section
from creativenet.experiment.plan import Plan
from creativenet.experiment.records import methods
from creativenet.experiment.search.section import search_section, trials_table
from creativenet.experiment.task import fold_folder
from creativenet.files import read_json, write_json
from creativenet.report.run import write_report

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
SECTIONS = (calibration_section, groupings_section, search_section)
_RESULTS = ("metrics.json", "report.html", "predictions.csv")  # metrics.json marks a run as finished


def has_results(folder: Path) -> bool:
    return all((folder / name).is_file() and (folder / name).stat().st_size for name in _RESULTS)


def remove_results(folder: Path) -> None:
    for name in _RESULTS:
        (folder / name).unlink(missing_ok=True)


def write_results(plan: Plan, folder: Path, baseline: Run | None, about_search: str = "") -> None:
    try:
        _write(plan, folder, baseline, about_search)
    except BaseException:
        remove_results(folder)
        raise


def _write(plan: Plan, folder: Path, baseline: Run | None, about_search: str) -> None:
    folders = [fold_folder(folder, index) for index in range(len(plan.folds))]
    folds = [read_json(fold / DONE) for fold in folders]
    predictions = pd.concat(
        [read_predictions(fold / "predictions.csv") for fold in folders], ignore_index=True
    )
    write_table(predictions, folder / "predictions.csv")
    if sections := [section for gather in SECTIONS for section in gather(folds)]:
        write_json(folder / "exhibits.json", {"sections": sections})
    caveats = [*plan.caveats, *(Caveat(**warning) for fold in folds for warning in fold["warnings"])]
    if len(trials := trials_table(folds)):
        write_table(trials, folder / "trials.csv")
    metrics = _metrics(plan, folder, predictions, list(dict.fromkeys(caveats)), baseline)
    metrics["methods"] += [about_search] if about_search else []
    validation = [fold["validation_balanced_accuracy"] for fold in folds]
    metrics["validation_balanced_accuracy"] = None if None in validation else fmean(validation)
    write_json(folder / "metrics.json", metrics)
    write_report(folder)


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
        design=describe_design(windows.table, plan.folds),
    )
    return {
        "format_version": FORMAT_VERSION,
        "simulated": study.simulated,
        "warnings": caveats,
        **scores,
        "baseline": baseline
        and {
            "name": baseline.choice("model"),
            **{key: baseline.metrics[key] for key in ("mean", "subjects")},
        },
        "methods": methods(plan),
        "command": f"creativenet train --config {shlex.quote(str(folder / 'config.yaml'))}",
        "versions": {
            "python": platform.python_version(),
            **{name: metadata.version(name) for name in PACKAGES},
        },
        "inputs": {recording.name: recording.sha256 for recording in study.recordings},
    }

"""From a run's finished folds to its predictions, metrics and report."""

import platform
import shlex
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from creativenet.caveats import Caveat
from creativenet.evaluation.design import describe_design
from creativenet.evaluation.run import FORMAT_VERSION, Run, read_predictions
from creativenet.evaluation.summary import summarise
from creativenet.evaluation.tables import write_table
from creativenet.experiment.calibration import calibration_section
from creativenet.experiment.fold import DONE, fold_folder
from creativenet.experiment.plan import Plan
from creativenet.experiment.records import methods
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
SECTIONS = (calibration_section,)


def write_results(plan: Plan, folder: Path, baseline: Run | None) -> None:
    folders = [fold_folder(folder, index) for index in range(len(plan.folds))]
    folds = [read_json(fold / DONE) for fold in folders]
    predictions = pd.concat(
        [read_predictions(fold / "predictions.csv") for fold in folders], ignore_index=True
    )
    write_table(predictions, folder / "predictions.csv")
    if sections := [section for gather in SECTIONS for section in gather(folds)]:
        write_json(folder / "exhibits.json", {"sections": sections})
    caveats = [*plan.caveats, *(Caveat(**warning) for fold in folds for warning in fold["warnings"])]
    write_json(
        folder / "metrics.json", _metrics(plan, folder, predictions, list(dict.fromkeys(caveats)), baseline)
    )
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

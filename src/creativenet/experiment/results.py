"""A run's files: the record of its data before any fit, then its predictions, metrics, methods and report.

Warns
-----
image_near_chance
    A network on the scalogram of a few channels is near chance, and the linear baseline is not. Try
    `datamodule=scalogram_planes`.
"""

import platform
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from creativenet import shell
from creativenet.caveats import Caveat
from creativenet.errors import UserError, some
from creativenet.evaluation.run import Run, load_run, read_predictions, read_run_table
from creativenet.evaluation.standing import clock_caveats
from creativenet.evaluation.summary import LEVELS, predictions_by, summarise
from creativenet.evaluation.tables import write_table
from creativenet.evaluation.task import task_of
from creativenet.evaluation.verdict import counted
from creativenet.experiment.fold_task import DONE, HARDWARE, fold_folder
from creativenet.experiment.plan import Plan
from creativenet.experiment.protocols import calibration_section, groupings_section
from creativenet.experiment.search import Searched
from creativenet.files import read_json, write_json
from creativenet.migrations import FORMAT_VERSION
from creativenet.models.contract import Elsewhere
from creativenet.preprocessing.cache import CleanRecording
from creativenet.preprocessing.steps import describe_steps
from creativenet.report.run import write_report
from creativenet.splits.fold import ROLES, Fold, Timeline
from creativenet.windows import Windows
from creativenet.windows.accounting import describe_trials

MOST_EXAMPLES = 8
CLEAR_LEAD = 0.1  # of the baseline's score over chance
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
_RESULTS = ("metrics.json", "report.html", "predictions.csv")  # metrics.json marks a run as finished
_ABOUT_CLASSES = re.compile(" and class| of each class| stratified")  # untrue of a split of ratings
_NUMBER = re.compile(r"(?<![\w.,-])(\d+(?:\.\d+)?(?:e[-+]\d+)?)(?![\w-])")  # not in EEGNet-8,2 or 8-13 Hz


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
    if sections := [*calibration_section(folds), *groupings_section(folds), *searched.sections]:
        write_json(folder / "exhibits.json", {"sections": sections})
    caveats = [*plan.caveats, *(Caveat(**warning) for fold in folds for warning in fold["warnings"])]
    caveats += searched.caveats
    metrics = _metrics(plan, folder, predictions, list(dict.fromkeys(caveats)), baseline)
    metrics["warnings"] += _image_caveats(plan, metrics, baseline)
    metrics["methods"] = [*methods(plan, folds), *searched.methods]
    key = task_of(plan.windows).validation_key
    validation = [fold[key] for fold in folds]
    metrics[key] = None if None in validation else fmean(validation)
    metrics["hardware"] = _hardware(folders)
    write_json(folder / "metrics.json", metrics)
    write_report(folder)


def _image_caveats(plan: Plan, metrics: Mapping[str, Any], baseline: Run | None) -> list[Caveat]:
    """Advice where the image of a few channels seems to lack an effect that the baseline finds."""
    if not baseline or plan.recipe.inputs.name != "scalogram":
        return []
    task = task_of(plan.windows)
    own, theirs = ((one["mean"][task.metric] or 0) - task.chance for one in (metrics, baseline.metrics))
    if not (theirs >= CLEAR_LEAD and own < theirs / 3):
        return []
    within = " split.pool_subjects=true" * plan.recipe.split.separate_models
    message = (
        f"The network is near chance on its image of {some(_input_channels(plan))}, and the linear baseline "
        f"is not. The effect may lie on other channels. Try datamodule=scalogram_planes{within}, which sees "
        "them all."
    )
    return [Caveat("image_near_chance", message)]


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
        design=task_of(windows).design(windows, plan.folds),
    )
    shown = Path(folder.name) if folder.is_absolute() else folder
    return {
        "format_version": FORMAT_VERSION,
        "simulated": study.simulated,
        "warnings": [*caveats, *clock_caveats(scores)],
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


def methods(plan: Plan, folds: Sequence[Mapping[str, Any]]) -> list[str]:
    """The sentences of the methods paragraph. `folds` holds the content of each fold.json."""
    recipe, windows, study = plan.recipe, plan.windows, plan.windows.study
    cut = windows.settings
    repeat = f"every {cut.step_s:g} s" if cut.step_s else "one per event"
    recordings = counted(windows.table["recording"].nunique(), "simulated " * study.simulated + "recording")
    rejected = int(windows.counts["rejected"].sum()) if len(windows.counts) else 0
    classes = f", in the classes {', '.join(windows.classes)}" * (windows.targets is None)
    planned = recipe.model.methods(recipe.trainer, windows.targets is not None)
    held_out = fmean(len(fold.validation) / len(fold.development) for fold in plan.folds)
    sentences = [
        f"We analysed {recordings} of {counted(len(set(windows.subjects)), 'subject')}, with "
        f"{counted(len(study.channels), 'EEG channel')} at {study.sfreq:g} Hz.",
        describe_steps(recipe.steps),
        f"{len(windows)} windows of {cut.length_s:g} s were cut, {repeat}, from {cut.start_s:g} s after each "
        f"block's onset{classes}"
        f"{', with class counts equalised per subject' if cut.equalise else ''}.",
        f"Beyond these, {counted(rejected, 'window')} touched a bad span, a join or a gap." * bool(rejected),
        describe_trials(windows, recipe.data),
        _about_split(plan),
        recipe.align.describe(),
        f"The inputs {'on offer ' * isinstance(recipe.model, Elsewhere)}were {recipe.inputs.describe()}.",
        f"The model was {over_folds([fold.get('methods') or planned for fold in folds])}.",
        f"On average, {held_out:.0%} of a fold's training windows served for validation." * recipe.validates,
        "Probabilities were calibrated by damped temperature scaling, on people or blocks held out of each "
        "fold's training set, which changed no predicted class."
        * any(fold.get("probability_calibration") for fold in folds),
    ]
    return [sentence for sentence in sentences if sentence]


def over_folds(phrases: Sequence[Sequence[str]]) -> str:
    """Each fold's phrases as one text. Numbers that differ become ranges; other differences are counted."""
    numbers = defaultdict(list)
    for phrase in (phrase for own in phrases for phrase in own):
        parts = _NUMBER.split(phrase)
        numbers[tuple(parts[::2])].append(parts[1::2])
    texts = []
    for words, rows in numbers.items():
        ranges = [_range(column) for column in zip(*rows, strict=True)]
        text = "".join(word + value for word, value in zip(words, [*ranges, ""], strict=True))
        texts.append(text + f" (in {len(rows)} of {len(phrases)} folds)" * (len(rows) < len(phrases)))
    return re.sub(r"(?<!to )\b1 epochs", "1 epoch", "; ".join(texts))


def _range(values: Sequence[str]) -> str:
    return " to ".join(dict.fromkeys([min(values, key=float), max(values, key=float)]))


def _about_split(plan: Plan) -> str:
    split, windows = plan.recipe.split, plan.windows
    owners = [windows.subjects[fold.test[0]] if split.separate_models else "" for fold in plan.folds]
    text = re.sub(
        r"up to \d+ folds", f"{_range(list(map(str, Counter(owners).values())))} folds", split.describe()
    )
    if split.pool_subjects:
        personal = ", with a personal part for each" * (not isinstance(plan.recipe.model, Elsewhere))
        text += f" In each fold one model learnt from all subjects' training windows{personal}."
        text += " Each subject was normalised on their own." * (plan.recipe.align.name == "none")
    if windows.targets is None:
        return text
    return _ABOUT_CLASSES.sub("", text).replace("a class had", "there were")

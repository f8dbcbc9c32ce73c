"""What a run writes down about its data, before any model is fitted."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from creativenet.evaluation.tables import write_table
from creativenet.evaluation.verdict import counted
from creativenet.experiment.plan import Plan
from creativenet.files import write_json
from creativenet.preprocessing.cleaned import CleanRecording
from creativenet.preprocessing.steps import describe_steps
from creativenet.splits.fold import ROLES, Timeline

MOST_EXAMPLES = 8


def write_records(plan: Plan, folder: Path) -> None:
    write_table(splits_table(plan), folder / "splits.csv")
    write_json(folder / "cleaning.json", _cleaning(plan))
    write_json(folder / "inputs.json", _inputs(plan))


def splits_table(plan: Plan) -> pd.DataFrame:
    table, sfreq = plan.windows.table, plan.windows.study.sfreq
    timeline = Timeline(table, as_stored=True)
    spans = [
        (index, role, row, length)
        for index, fold in enumerate(plan.folds)
        for role in ROLES
        for row, length in zip(*timeline.spans(getattr(fold, role)), strict=True)
    ]
    folds, roles, rows, lengths = map(np.array, zip(*spans, strict=True))
    first = table.iloc[rows].reset_index(drop=True)
    times = {"start_s": first["start"] / sfreq, "stop_s": (first["start"] + lengths) / sfreq}
    return pd.DataFrame({"fold": folds, "role": roles, **first[["subject", "recording"]], **times})


def methods(plan: Plan) -> list[str]:
    """Sentences for the report's methods paragraph."""
    recipe, windows, study = plan.recipe, plan.windows, plan.windows.study
    cut = windows.settings
    repeat = f"every {cut.step_s:g} s" if cut.step_s else "one per event"
    recordings = counted(len(study.recordings), "simulated recording" if study.simulated else "recording")
    sentences = [
        f"We analysed {recordings} of {counted(len(set(windows.subjects)), 'subject')}, with "
        f"{counted(len(study.channels), 'EEG channel')} at {study.sfreq:g} Hz.",
        describe_steps(recipe.steps),
        f"{len(windows)} windows of {cut.length_s:g} s were cut, {repeat}, from {cut.start_s:g} s after each "
        f"block's onset, in the classes {', '.join(windows.classes)}"
        f"{', with class counts equalised per subject' if cut.equalise else ''}.",
        recipe.split.describe(),
        recipe.align.describe(),
        f"The inputs were {recipe.inputs.describe()}.",
        f"The model was {recipe.model.describe(recipe.trainer)}.",
        f"{recipe.split.validation_fraction:.0%} of each training part was split off by the same rule for "
        "validation."
        if recipe.model.validates
        else "",
    ]
    return [sentence for sentence in sentences if sentence]


def _cleaning(plan: Plan) -> dict[str, Any]:
    study = plan.windows.study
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
    return {"notes": study.notes, "recordings": recordings, "windows": plan.windows.counts.to_dict("records")}


def _bad_s(recording: CleanRecording) -> float:
    total = reach = 0.0
    for onset_s, duration_s, _ in sorted(recording.bad_spans):
        total += max(0.0, onset_s + duration_s - max(onset_s, reach))
        reach = max(reach, onset_s + duration_s)
    return total


def _inputs(plan: Plan) -> dict[str, Any]:
    """One training window of each class, from the first fold."""
    windows, inputs, train = plan.windows, plan.recipe.inputs, plan.folds[0].train
    spatial = inputs.spatial(windows.geometry)
    representation = inputs.representation(spatial.geometry)
    exhibits = []
    for label, name in enumerate(windows.classes[:MOST_EXAMPLES]):
        rows = next(iter(windows.by_subject(train[windows.labels[train] == label]).values()))
        computed = representation.compute(torch.from_numpy(spatial.read(windows, rows[[len(rows) // 2]])))
        exhibits.append(representation.example(computed[0].numpy(), name))
    return {"channels": windows.study.channels, "positions": windows.study.positions, "exhibits": exhibits}

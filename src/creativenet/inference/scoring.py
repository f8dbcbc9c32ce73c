"""A saved decoder on a labelled study. Nothing is fitted, and the result reads as a run does.

Warns
-----
known_subjects
    The decoder was trained on subjects of these names, so the score may not be that of new people.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from creativenet.auditing.check import warnings_of
from creativenet.auditing.checks import check_recordings
from creativenet.auditing.file_order import with_start_order
from creativenet.auditing.filter_reach import check_filter_reach
from creativenet.auditing.set_up import check_set_up
from creativenet.caveats import Caveat
from creativenet.config.stored import config_text
from creativenet.errors import UserError, some
from creativenet.evaluation.design import Design, describe_design
from creativenet.evaluation.ratings import RatingDesign, find_stimulus, rated_unit
from creativenet.evaluation.summary import summarise
from creativenet.evaluation.tables import write_table
from creativenet.experiment.crossvalidation import predictions_table
from creativenet.experiment.results import cleaning_record, spans_table, versions
from creativenet.files import plain, write_json, write_text
from creativenet.inference.card import Card, Labelling
from creativenet.inference.decoder import Decoder
from creativenet.inference.prediction import Calibration, alignment, outputs, trained_on
from creativenet.inference.training_data import screen
from creativenet.migrations import FORMAT_VERSION
from creativenet.models.contract import part
from creativenet.preprocessing.cache import CleanStudy
from creativenet.preprocessing.load import asked_markers, clean_study
from creativenet.preprocessing.steps import describe_steps
from creativenet.recordings.layouts import find_study
from creativenet.recordings.study import DataSettings
from creativenet.report.run import write_report
from creativenet.settings import parse
from creativenet.splits.fold import Fold, Timeline, no_rows
from creativenet.splits.split import opening
from creativenet.windows import Windows, study_windows
from creativenet.windows.accounting import lopsided_rejection
from creativenet.windows.table import domains_of


def score_decoder(decoder: Decoder, config: Mapping[str, Any], folder: Path) -> None:
    """Write the predictions, metrics and report of `decoder` on a study into `folder`.

    Parameters
    ----------
    config : mapping
        `data` is the study, `decoder` the file's path, and `calibration_s` the opening stretch of each
        session on which an aligned decoder is calibrated (None: as in training).
    """
    card, data = decoder.card, _as_in_training(decoder.card, parse(DataSettings, config["data"], "data"))
    study = clean_study(
        find_study(data),
        data.read,
        decoder.steps,
        data.skip_bad_files,
        asked_markers(data),
        (card.sfreq, card.channels),
    )
    windows = with_start_order(_labelled(card, study, data))
    chosen = card.calibration_s if config["calibration_s"] is None else config["calibration_s"]
    seconds = Calibration(seconds=chosen).settled(card).seconds
    windows, outside = _within_range(card, windows)
    known = _known_people(card, windows) if config["calibration_s"] is None else []
    fold = _fold(windows, seconds, known)
    about_ratings = (
        None
        if card.target is None
        else {
            **dict.fromkeys(("predicted_by_mean", "predicted_by_clock"), card.target.mean),
            "trial_trained_on": False,
        }
    )
    scored = set(windows.table["recording"])
    seen = [one.name for one in study.recordings if one.name in scored and trained_on(decoder, study, one)]
    design = _design(windows.subset(fold.test), bool(seen))
    windows = windows.using(getattr(design, "stimulus", None))
    predictions = predictions_table(
        windows, fold.test, _outputs(decoder, windows, fold, known), 0, about_ratings
    )
    groups = {one.subject: one.group for one in windows.study.recordings if one.group}
    caveats = [
        *study.caveats,
        *windows.caveats,
        *lopsided_rejection(windows),
        *_flaws(windows, decoder),
        *outside,
        *_caveats(card, windows, seen, design),
    ]
    metrics = {
        "format_version": FORMAT_VERSION,
        "simulated": study.simulated,
        "warnings": caveats,
        **summarise(predictions, windows.classes, ordered=data.ordered, groups=groups, seed=0, design=design),
        "baseline": None,
        "methods": _methods(decoder, windows, seconds if len(fold.calibration) else None, known),
        "versions": versions(),
        "inputs": {one.name: one.sha256 for one in study.recordings},
    }
    stored = {**config, "data": plain(data), "model": card.model, "split": {"name": "external"}}
    write_text(folder / "config.yaml", config_text(stored))
    write_table(predictions, folder / "predictions.csv")
    write_table(spans_table(windows, [fold]), folder / "splits.csv")
    write_json(folder / "cleaning.json", cleaning_record(windows))
    write_json(folder / "metrics.json", metrics)
    write_report(folder)


def _as_in_training(card: Card, data: DataSettings) -> DataSettings:
    """Where the user names no labels, those that the decoder was trained on."""
    data = replace(data, windows=data.windows.lasting(card.windows.length_s))
    if data.windows.length_s != card.windows.length_s:
        raise UserError(
            f"data.windows.length_s was fixed in training, at {card.windows.length_s:g} s. Leave it out."
        )
    if data.regression and not card.target:
        raise UserError(f"This decoder tells {', '.join(card.classes)} apart. Leave out data.regression.")
    by_name = Labelling({name: (name,) for name in card.classes}, None, None, None)
    made = card.labelling or (Labelling(None, card.classes[0], None, None) if card.target else by_name)
    if not (data.classes or data.target):
        where = {**(made.where or {}), **(data.where or {})} or None
        data = replace(
            data, classes=made.classes, target=made.target, thresholds=made.thresholds, where=where
        )
    elif made.target and not data.classes and data.thresholds is None:  # the column may have another name
        data = replace(data, classes=made.classes, thresholds=made.thresholds)
    return replace(data, target=data.target or made.target, regression=True) if card.target else data


def _labelled(card: Card, study: CleanStudy, data: DataSettings) -> Windows:
    """The study's windows, with the decoder's classes in the decoder's order."""
    try:
        windows = study_windows(study, data)
    except UserError as error:
        raise UserError(
            f"{error} Unless you set data.classes or data.target, labels are made as in training, for the "
            f"decoder's {', '.join(card.classes)}."
        ) from None
    if card.target:
        return windows
    if unknown := [name for name in windows.classes if name not in card.classes]:
        raise UserError(
            f"The decoder has no class '{unknown[0]}': it knows {', '.join(card.classes)}. Say which labels "
            "of this study mean each, as in "
            f"'data.classes={{{card.classes[0]}:[LABEL],{card.classes[1]}:[OTHER]}}'."
        )
    return windows.relabelled(windows.table["label"], card.classes)


def _within_range(card: Card, windows: Windows) -> tuple[Windows, list[Caveat]]:
    """The windows that `predict` would answer, and why it would not answer the others."""
    inside, caveats = np.ones(len(windows), bool), []
    for rows in windows.table.groupby("recording", sort=False).indices.values():
        statuses, own = screen(card, windows, rows)
        inside[rows] = statuses == ""
        caveats += own
    if not inside.any():
        raise UserError(f"No recording of this study can be scored. {caveats[0].message}")
    return windows.subset(np.flatnonzero(inside)), caveats


def _known_people(card: Card, windows: Windows) -> list[str]:
    """The subjects for whom a decoder of pooled subjects holds a personal part, by their names."""
    held = card.aligned.subjects if card.aligned and card.aligned.personal else {}
    return [name for name in pd.unique(windows.subjects) if name in held]


def _fold(windows: Windows, seconds: float | None, known: list[str]) -> Fold:
    """Every window is tested, but for those that share a sample with a calibration stretch."""
    table, rows = windows.table, np.arange(len(windows))
    if seconds is None:
        return Fold(no_rows(), test=rows)
    stretch = rows[opening(table, seconds * windows.study.sfreq, ["subject", "session"])]
    stretch = stretch[~np.isin(windows.subjects[stretch], known)]
    test = Timeline(table).apart(rows, stretch, 0)
    if short := [name for name in pd.unique(windows.subjects) if name not in set(windows.subjects[test])]:
        raise UserError(
            f"Calibrating on {seconds:g} s of each session leaves {some(short)} no window to test. Shorten "
            "--calibrate, or leave them out with data.subjects."
        )
    return Fold(no_rows(), test=test, calibration=stretch, reference=stretch)


def _outputs(decoder: Decoder, windows: Windows, fold: Fold, known: list[str]) -> np.ndarray:
    sessions, found = domains_of(windows.table, "session"), np.empty((len(windows), len(decoder.classes)))
    for session in pd.unique(sessions[fold.test]):
        rows, own = (among[sessions[among] == session] for among in (fold.test, fold.reference))
        reference = alignment(decoder, windows.read(own)) if len(own) else None
        if (subject := windows.subjects[rows[0]]) in known:
            reference = decoder.stored_reference(subject)
        found[rows] = outputs(decoder, windows, rows, reference)
    if not np.isfinite(found[fold.test]).all():
        raise UserError(
            "The decoder gives NaN for a window. Look for flat channels with 'creativenet inspect'."
        )
    return found[fold.test]


def _design(windows: Windows, overlap: bool) -> Design:
    """The decoder may have learnt an order of classes that this study repeats.

    So the clock of each subject learns that order from the others, or a single subject's from their own.
    """
    table = windows.table
    if (ratings := windows.targets) is not None:
        stimulus = find_stimulus(table, ratings, windows.facts)
        return RatingDesign({"trend": 0.0}, overlap, False, False, rated_unit(table, ratings), 0.0, stimulus)
    design = describe_design(table, _by_subject(windows))
    clocks = design.clocks | dict.fromkeys(("block", "neighbour"), 1 / len(windows.classes))
    return replace(design, clocks=clocks, overlap=overlap, shared_training=False)


def _flaws(windows: Windows, decoder: Decoder) -> list[Caveat]:
    """The checks of a run. A decoder may know a set-up from its own study, so set-ups are scored here too."""
    checks = check_set_up(windows, _by_subject(windows)), check_filter_reach(windows, decoder.steps)
    return warnings_of([*check_recordings(windows.study), *checks])


def _by_subject(windows: Windows) -> list[Fold]:
    """Each subject against the others, or a single one against themselves."""
    rows = np.arange(len(windows))
    folds = [Fold(np.setdiff1d(rows, own), test=own) for own in windows.by_subject(rows).values()]
    return folds if len(folds) > 1 else [Fold(rows, test=rows)]


def _caveats(card: Card, windows: Windows, seen: list[str], design: Design) -> list[Caveat]:
    found = [Caveat(one.code, f"Of the run behind the decoder: {one.message}") for one in card.warnings]
    if seen:
        message = (
            f"The decoder was trained on the signal of {some(seen)}, or on part of it, so this score says "
            "nothing about new data. Leave them out with data.subjects or data.where."
        )
        found.append(Caveat("trained_on", message))
    elif known := [name for name in pd.unique(windows.subjects) if name in card.origin.subjects]:
        message = (
            f"The decoder was trained on other recordings of subjects named {some(known)}. If these are the "
            "same people, the score holds for them, and not for a new person."
        )
        found.append(Caveat("known_subjects", message))
    if stimulus := getattr(design, "stimulus", None):
        message = (
            f"Trials with the same '{stimulus}' have similar ratings, and a decoder does not record which "
            "stimuli it was trained on. If it met these, it can score by recognising them: leave them out "
            "with data.where."
        )
        found.append(Caveat("stimulus_confound", message))
    return found


def _methods(decoder: Decoder, windows: Windows, seconds: float | None, known: list[str]) -> list[str]:
    card = decoder.card
    aligned = (
        f"Each session was aligned on its first {seconds:g} s of windows, which were not scored."
        if seconds
        else ""
    )
    return [
        f"A saved {card.model.get('name')} decoder, {card.origin.fitted} (data={card.origin.data}), was "
        f"applied unchanged to windows of {card.windows.length_s:g} s from {len(windows.study.recordings)} "
        f"recording(s), with its {len(card.channels)} channels at {card.sfreq:g} Hz.",
        f"Of the run behind it: {card.score.verdict} {card.score.standing}",
        describe_steps(decoder.steps),
        aligned,
        f"{some(known)} got their own alignment and personal part from training{' instead' * bool(aligned)}."
        if known
        else "",
        "The study was searched for the signals that the decoder was trained on."
        if part("landmarks", decoder.arrays)
        else "The decoder knows its training recordings only by their files' hashes, so a processed copy "
        "goes unnoticed.",
    ]

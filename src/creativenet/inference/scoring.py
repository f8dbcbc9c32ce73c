"""A saved decoder on a labelled study. Nothing is fitted, and the result reads as a run does.

Warns
-----
trained_on
    The decoder was fitted on this recording, or on part of it, so `score` makes no test. Use other
    recordings.
known_subjects
    The decoder was trained on subjects of these names, so the score may not be that of new people.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.checks import check_recordings, warnings_of, with_start_order
from creativenet.checks.filter_reach import check_filter_reach
from creativenet.checks.recording_facts import check_recording_facts
from creativenet.config.stored import config_text
from creativenet.errors import UserError
from creativenet.evaluation.design import Design, describe_design
from creativenet.evaluation.ratings.design import RatingDesign, find_stimulus
from creativenet.evaluation.ratings.scores import rated_unit
from creativenet.evaluation.summary import summarise
from creativenet.evaluation.tables import write_table
from creativenet.experiment.crossvalidation import predictions_table
from creativenet.experiment.results import cleaning_record, spans_table, versions
from creativenet.files import plain, write_json, write_text
from creativenet.inference.card import Card
from creativenet.inference.decoder import Decoder
from creativenet.inference.prediction import BATCH_VALUES, amplitude_caveats, amplitude_of
from creativenet.migrations import FORMAT_VERSION
from creativenet.preprocessing.harmonise import some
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
    windows = with_start_order(_in_decoder_s_classes(card, study_windows(study, data)))
    seconds = _calibration_s(card, config["calibration_s"])
    fold = _fold(windows, seconds)
    mean = card.target.mean if card.target else None
    about_ratings = {"predicted_by_mean": mean, "predicted_by_clock": mean, "trial_trained_on": False}
    predictions = predictions_table(windows, fold.test, _outputs(decoder, windows, fold), 0, about_ratings)
    trained_on = [one.name for one in study.recordings if one.sha256 in card.origin.recordings]
    design = _design(windows.subset(fold.test), bool(trained_on))
    groups = {one.subject: one.group for one in study.recordings if one.group}
    caveats = [
        *study.caveats,
        *windows.caveats,
        *lopsided_rejection(windows),
        *_flaws(windows, decoder),
        *_caveats(card, windows, trained_on, design),
    ]
    metrics = {
        "format_version": FORMAT_VERSION,
        "simulated": study.simulated,
        "warnings": caveats,
        **summarise(predictions, windows.classes, ordered=data.ordered, groups=groups, seed=0, design=design),
        "baseline": None,
        "methods": _methods(decoder, windows, seconds),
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
    if data.windows.length_s != card.windows.length_s:
        raise UserError(
            f"data.windows.length_s was fixed in training, at {card.windows.length_s:g} s. Leave it out."
        )
    if card.target:
        return replace(data, target=data.target or card.classes[0], regression=True)
    if data.regression:
        raise UserError(f"This decoder tells {', '.join(card.classes)} apart. Leave out data.regression.")
    if data.classes or data.target:
        return data
    markers = card.markers if len(card.markers) == len(card.classes) else card.classes
    return replace(
        data, classes={name: (marker,) for name, marker in zip(card.classes, markers, strict=True)}
    )


def _in_decoder_s_classes(card: Card, windows: Windows) -> Windows:
    if card.target:
        return windows
    if unknown := [name for name in windows.classes if name not in card.classes]:
        raise UserError(
            f"The decoder has no class '{unknown[0]}': it knows {', '.join(card.classes)}. Say which labels "
            "of this study mean each, as in "
            f"'data.classes={{{card.classes[0]}:[LABEL],{card.classes[1]}:[OTHER]}}'."
        )
    return windows.relabelled(windows.table["label"], card.classes)


def _calibration_s(card: Card, seconds: float | None) -> float | None:
    if card.aligned is None:
        if seconds is not None:
            raise UserError("This decoder was trained with align=none, so it takes no --calibrate.")
        return None
    if seconds is not None and not card.windows.length_s <= seconds < np.inf:
        raise UserError(f"--calibrate {seconds:g} holds no window. Give {card.windows.length_s:g} s or more.")
    return seconds or max(card.aligned.calibration_s, card.windows.length_s)


def _fold(windows: Windows, seconds: float | None) -> Fold:
    """Every window is tested, but for those that share a sample with a calibration stretch."""
    table, rows = windows.table, np.arange(len(windows))
    if seconds is None:
        return Fold(no_rows(), test=rows)
    stretch = rows[opening(table, seconds * windows.study.sfreq, ["subject", "session"])]
    test = Timeline(table).apart(rows, stretch, 0)
    if short := [name for name in pd.unique(windows.subjects) if name not in set(windows.subjects[test])]:
        raise UserError(
            f"Calibrating on {seconds:g} s of each session leaves {some(short)} no window to test. Shorten "
            "--calibrate, or leave them out with data.subjects."
        )
    return Fold(no_rows(), test=test, calibration=stretch, reference=stretch)


def _outputs(decoder: Decoder, windows: Windows, fold: Fold) -> np.ndarray:
    card, sessions = decoder.card, domains_of(windows.table, "session")
    outputs = np.empty((len(windows), len(card.classes)))
    size = max(1, BATCH_VALUES // (len(card.channels) * card.geometry.n_samples))
    for session in pd.unique(sessions[fold.test]):
        rows, own = (part[sessions[part] == session] for part in (fold.test, fold.reference))
        reference = decoder.fitted.reference(windows, own) if len(own) else None
        for batch in np.split(rows, range(size, len(rows), size)):
            outputs[batch] = decoder.probabilities(windows.read(batch), reference)
    if not np.isfinite(outputs[fold.test]).all():
        raise UserError(
            "The decoder gives NaN for a window. Look for flat channels with 'creativenet inspect'."
        )
    return outputs[fold.test]


def _design(windows: Windows, overlap: bool) -> Design:
    """The decoder may have learnt an order of classes that this study repeats.

    So the clock of each subject learns that order from the others, or a single subject's from their own.
    """
    table = windows.table
    if (ratings := windows.targets) is not None:
        stimulus = find_stimulus(table, ratings, windows.facts)
        return RatingDesign({"trend": 0.0}, overlap, False, False, rated_unit(table, ratings), 0.0, stimulus)
    rows = np.arange(len(table))
    folds = [Fold(np.setdiff1d(rows, own), test=own) for own in windows.by_subject(rows).values()]
    design = describe_design(table, folds if len(folds) > 1 else [Fold(rows, test=rows)])
    clocks = design.clocks | dict.fromkeys(("block", "neighbour"), 1 / len(windows.classes))
    return replace(design, clocks=clocks, overlap=overlap, shared_training=False)


def _flaws(windows: Windows, decoder: Decoder) -> list[Caveat]:
    """The checks of a run. A decoder may know a set-up from its own study, so facts are scored here too."""
    rows = np.arange(len(windows))
    people = list(windows.by_subject(rows).values())
    folds = [Fold(np.setdiff1d(rows, own), test=own) for own in people] if len(people) > 1 else []
    facts = check_recording_facts(windows, folds or [Fold(rows, test=rows)])
    return warnings_of([*check_recordings(windows.study), facts, check_filter_reach(windows, decoder.steps)])


def _caveats(card: Card, windows: Windows, trained_on: list[str], design: Design) -> list[Caveat]:
    found = [Caveat(one.code, f"Of the run behind the decoder: {one.message}") for one in card.warnings]
    found += amplitude_caveats("This study", amplitude_of(windows, np.arange(len(windows))), card.amplitude_v)
    if trained_on:
        message = (
            f"The decoder was trained on {some(trained_on)}, or on part of them, so this score says nothing "
            "about new data. Leave them out with data.subjects or data.where."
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


def _methods(decoder: Decoder, windows: Windows, seconds: float | None) -> list[str]:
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
        describe_steps(decoder.steps),
        aligned,
        "Recordings that it was trained on are known by their files' hashes, so a processed copy goes "
        "unnoticed.",
    ]

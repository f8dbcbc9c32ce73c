"""Small simulated studies that are already clean, for tests that need no files or cleaning."""

import hashlib
from dataclasses import replace

import numpy as np
import pandas as pd

from creativenet.config.compose import compose
from creativenet.experiment.crossvalidation import fit_job, fold_predictions
from creativenet.experiment.plan import job_of, make_folds, parse_recipe
from creativenet.preprocessing.cache import CleanRecording, CleanStudy
from creativenet.recordings.events import Event
from creativenet.recordings.head_model import standard_electrodes_m
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.windows import study_windows

CHANNELS = ("Fz", "Pz", "F3", "F4", "C3", "C4", "P3", "P4", "O1", "O2")
SFREQ = 128.0
TINY = ["trainer.max_epochs=2", "trainer.draws_per_epoch=16", "trainer.batch_size=8"]
TINY_RESNET = ["model=resnet18", "model.pretrained=false", "datamodule.size_px=32", *TINY]


def recording(folder, signal, name="a", subject="s", label=None, events=(), bad_spans=()):
    signal = np.asarray(signal, np.float32)
    digest = hashlib.sha256(signal.tobytes()).hexdigest()
    path = folder / f"{digest}.npy"
    if not path.exists():
        np.save(path, signal)
    events, bad_spans = (tuple(Event(*span) for span in spans) for spans in (events, bad_spans))
    rows = tuple(range(len(signal)))
    return CleanRecording(
        name, subject, "1", label, None, digest, digest, path, rows, signal.shape[1], events, bad_spans
    )


def study_of(recordings, sfreq=SFREQ):
    channels = CHANNELS[: len(recordings[0].rows)]
    return CleanStudy(tuple(recordings), sfreq, channels, tuple(map(tuple, standard_electrodes_m(channels))))


def planted(folder, subjects=1, effect=1.0, classes=("rest", "task"), blocks=5, mixing=0.0, seed=0):
    """Noise in 8 s blocks.

    Class k has a 10 Hz rhythm on channel k. With `mixing`, people differ just as the first two classes do.
    """
    rng, length = np.random.default_rng(seed), int(8 * SFREQ)
    recordings = []
    for subject in range(subjects):
        order = np.tile(np.arange(len(classes)), blocks)
        signal = rng.normal(size=(len(CHANNELS), len(order), length))
        for block, label in enumerate(order):
            signal[label, block] += (
                2 * effect * np.sin(2 * np.pi * 10 * np.arange(length) / SFREQ + rng.uniform(0, 7))
            )
        gains = np.exp(mixing * subject * np.r_[1, -1, np.zeros(len(CHANNELS) - 2)])[:, None]
        events = [(8.0 * block, 8.0, classes[label]) for block, label in enumerate(order)]
        signal = 1e-5 * gains * signal.reshape(len(CHANNELS), -1)
        recordings.append(
            recording(folder, signal, f"{seed}-{subject}.edf", f"S{seed}{subject}", events=events)
        )
    return study_windows(study_of(recordings), DataSettings(windows=WindowSettings(length_s=2.0, step_s=1.0)))


def recipe_of(*words):
    return parse_recipe(compose("train", words))


def cross_validate(recipe, windows, folds):
    """The predictions table, with nothing written to disk."""
    fits = [fit_job(recipe.model, job_of(recipe, windows, fold)) for fold in folds]
    tables = [fold_predictions(fits[index], windows, fold, index) for index, fold in enumerate(folds)]
    return pd.concat(tables, ignore_index=True)


def first_job(windows, *words):
    """The recipe, its first fold and that fold's job."""
    recipe = recipe_of(*words)
    fold = make_folds(recipe, windows)[0]
    return recipe, fold, job_of(recipe, windows, fold)


def with_other_test_data(folder, windows, fold):
    """The same study with loud noise in the fold's test windows, and their labels reversed."""
    recordings = []
    for source in windows.study.recordings:
        signal = source.signal().copy()
        for row in windows.table.iloc[fold.test].itertuples():
            if row.recording == source.name:
                signal[:, row.start : row.stop] = np.random.default_rng(row.start).normal(
                    0, 1e-3, (len(signal), row.stop - row.start)
                )
        recordings.append(recording(folder, signal, source.name, source.subject, events=source.events))
    labels = windows.labels.copy()
    labels[fold.test] = len(windows.classes) - 1 - labels[fold.test]
    changed = replace(windows, study=replace(windows.study, recordings=tuple(recordings)))
    return changed.relabelled(np.array(windows.classes)[labels])

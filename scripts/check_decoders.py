"""Measure, on real recordings, how probabilities are calibrated and which signals a decoder refuses.

    python scripts/check_decoders.py DATA [probabilities | signals]

DATA is the folder that CREATIVENET_TEST_DATA names.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from creativenet.config.compose import compose
from creativenet.experiment.plan import Recipe, job_of, load_windows, make_folds, parse_recipe
from creativenet.inference.training_data import (
    kept_landmarks,
    measures,
    original_of,
    outside,
    screen,
    training_range,
)
from creativenet.windows import Windows

SEED = 2
FOLDS = {"tangent_logreg": 17, "auto": 5, "eegnet": 5}  # the most that are fitted of each study
BLOCK_S = 15


def recipe_of(data: Path, study: str, *words: str) -> Recipe:
    preset = study if study == "eegmat" else "folder"
    return parse_recipe(compose("train", [f"data={preset}", f"data.root={data / study}", *words]))


def in_blocks(windows: Windows) -> Windows:
    """Each recording cut into blocks of `BLOCK_S`, less the windows that would lie in two."""
    length = BLOCK_S * windows.study.sfreq
    whole = windows.table["start"] // length == (windows.table["stop"] - 1) // length
    windows = windows.subset(np.flatnonzero(whole))
    blocks = windows.table.groupby(["recording", windows.table["start"] // length], sort=False).ngroup()
    return windows.relabelled(windows.table["label"], blocks=blocks.to_numpy())


def shuffled(windows: Windows, unit: str, within: np.ndarray, rng: np.random.Generator) -> Windows:
    """Half of the units in each group `within` get the label a, and the others b."""
    units, labels = windows.table[unit].to_numpy(), np.empty(len(windows), object)
    for group in np.unique(within):
        codes, names = pd.factorize(units[within == group])
        labels[within == group] = rng.permutation(np.resize(["a", "b"], len(names)))[codes]
    return windows.relabelled(labels, ("a", "b"))


def probabilities(data: Path) -> None:
    eyes, rest = (load_windows(recipe_of(data, one, "model=auto")) for one in ("mumtaz", "eegmat"))
    rest, rng = in_blocks(rest.subset(np.flatnonzero(rest.labels == 0))), np.random.default_rng(SEED)
    closed = eyes.subset(np.flatnonzero(eyes.labels == 0))
    studies = {
        "random labels of blocks": (shuffled(rest, "block", rest.subjects, rng), "chronological"),
        "random labels of people": (shuffled(closed, "subject", closed.labels, rng), "loso"),
        "eyes, within people": (in_blocks(eyes), "chronological"),
        "eyes, unseen people": (eyes, "loso"),
    }
    print("model, study: accuracy; mean highest p and share at 0.9 or more, raw and calibrated; added time")
    for model, most in FOLDS.items():
        for name, (windows, split) in studies.items():
            recipe = recipe_of(data, "mumtaz", f"model={model}", f"split={split}")
            folds, parts, seconds = make_folds(recipe, windows), [], np.zeros(2)
            for index in np.unique(np.linspace(0, len(folds) - 1, most).astype(int)):
                test, job = folds[index].test, job_of(recipe, windows, folds[index])
                started = time.process_time()
                raw = (fitted := recipe.model.fit(job)).predict(windows, test)
                between = time.process_time()
                calibration: Any = recipe.calibration(job, fitted, test)
                seconds += between - started, time.process_time() - between
                parts.append([raw.argmax(1) == windows.labels[test], raw.max(1), calibration(raw).max(1)])
            right, *highest = np.hstack(parts)
            shown = "; ".join(f"{one.mean():.2f} {np.mean(one >= 0.9):.0%}" for one in highest)
            print(f"{model}, {name}: {right.mean():.2f}; {shown}; {seconds[1]:.1f} s on {seconds[0]:.1f} s")


def signals(data: Path) -> None:
    """Recordings that get no prediction from a decoder of everyone else, or of the person's first one."""
    for study in ("mumtaz", "eegmat", "ssvep_exo", "sam40", "muse_cueing"):
        words = ["data.windows.length_s=1"] * (study == "muse_cueing")
        windows, found = load_windows(recipe_of(data, study, "model=auto", *words)), []
        cleaned, rows_of = windows.study, windows.table.groupby("recording", sort=False).indices
        for own in windows.by_subject(np.arange(len(windows))).values():
            first, *later = names = pd.unique(windows.table["recording"].iloc[own])
            others = np.setdiff1d(np.arange(len(windows)), own)[::4]
            for kind, trained, tested in (
                ("new person", others, names),
                ("new session", rows_of[first], later),
            ):
                card: Any = SimpleNamespace(**training_range(windows, trained, False))
                card.sfreq, card.channels = cleaned.sfreq, cleaned.channels
                for name in tested:
                    signal = windows.read(rows_of[name][::4])
                    changed = (10 * signal, signal / 10, signal - signal.mean(1, keepdims=True))
                    far = [outside(card, np.median(measures(one), 0)[None], None)[0] != "" for one in changed]
                    found.append([kind, np.mean(screen(card, windows, rows_of[name])[0] != ""), *far])
        table = pd.DataFrame(found, columns=["", "as it is", "x10", "/10", "average reference"]).groupby("")
        print(study, table.mean().round(3).assign(recordings=table.size()).to_string(), sep="\n")
        hashes = [one.sha256 for one in cleaned.recordings[::2]]
        kept = kept_landmarks(cleaned, hashes)
        known = [
            bool(original_of(cleaned, replace(one, sha256=""), hashes, kept)) for one in cleaned.recordings
        ]
        print(f"known by their signal: {sum(known[::2])} of {len(hashes)}; falsely: {sum(known[1::2])}\n")


if __name__ == "__main__":
    for measure in sys.argv[2:] or ["probabilities", "signals"]:
        {"probabilities": probabilities, "signals": signals}[measure](Path(sys.argv[1]))

"""Cleaning a player's aligned signals, through the cache."""

import hashlib
from collections.abc import Mapping
from typing import Any

import mne
import numpy as np

from creativenet.code_identity import code_identity
from creativenet.preprocessing.cache import Facts, cached
from creativenet.preprocessing.electrodes import names, positions, rows_of, samples
from creativenet.preprocessing.pipeline import apply_steps
from creativenet.preprocessing.steps import SHIPPED, Step
from creativenet.recordings.epochs import EpochOrigin, epoch_origin
from creativenet.recordings.events import Marker, annotate, markers_of


def clean_cached(raw: mne.io.BaseRaw, steps: Mapping[str, Step]) -> tuple[mne.io.BaseRaw, dict[str, Any]]:
    """The player's cleaned EEG channels, and what each step did. `raw` is left as it is.

    Alignment makes one player's signal depend on the others' files, so the cache knows it by its samples.
    """
    content = hashlib.sha256(np.ascontiguousarray(samples(raw)).data).hexdigest()
    channels = _describe(raw, list(range(len(raw.ch_names)))), raw.get_channel_types(), raw.info["bads"]
    recipe = [
        [name, type(step).__name__ if type(step) in SHIPPED.values() else code_identity(type(step)), step]
        for name, step in steps.items()
    ]

    def build() -> tuple[np.ndarray, Facts]:
        cleaned, log = apply_steps(raw, steps)
        rows = rows_of(cleaned, "eeg")
        return samples(cleaned)[rows], _describe(cleaned, rows) | {"log": log}

    entry = cached(["ensemble", content, channels, recipe], build)
    facts = entry.facts
    info = mne.create_info(facts["channels"], facts["sfreq"], "eeg")
    for channel, place in zip(info["chs"], facts["positions"], strict=True):
        channel["loc"][:3] = np.array(place, float)
    cleaned = mne.io.RawArray(np.load(entry.path), info)
    annotate(cleaned, (Marker(*marker) for marker in facts["markers"]))
    if facts["epochs"]:
        selection, tmin_s, n_samples = facts["epochs"]
        cleaned.info["temp"] = EpochOrigin(tuple(selection), tmin_s, n_samples)
    return cleaned, facts["log"]


def _describe(raw: mne.io.BaseRaw, rows: list[int]) -> Facts:
    origin = epoch_origin(raw)
    return {
        "sfreq": raw.info["sfreq"],
        "channels": names(raw, rows),
        "positions": positions(raw, rows),
        "markers": markers_of(raw),
        "epochs": origin and (origin.selection, origin.tmin_s, origin.n_samples),
    }

"""Files that are already cut into epochs, laid end to end as one recording."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from creativenet.recordings.events import JOIN, Event
from creativenet.recordings.formats import Contents
from creativenet.recordings.study import REPEATS

if TYPE_CHECKING:
    import mne


@dataclass(frozen=True)
class EpochOrigin:
    """Epoch i begins at sample `i * n_samples`, which lies `tmin_s` from its event."""

    selection: tuple[int, ...]  # each epoch's number before any were dropped
    tmin_s: float
    n_samples: int


def epoch_origin(raw: "mne.io.BaseRaw") -> EpochOrigin | None:
    """Where the epochs of a recording read by `read_recording` came from; None for a continuous file."""
    origin = raw.info.get("temp")
    return origin if isinstance(origin, EpochOrigin) else None


def join_epochs(epochs: "mne.BaseEpochs", event_column: str | None = None) -> Contents:
    """If the metadata have `event_column`, it names the epochs, and their own names become `event_name`."""
    import mne

    data = epochs.get_data(copy=False)  # (epochs, channels, samples)
    raw = mne.io.RawArray(data.transpose(1, 0, 2).reshape(data.shape[1], -1), epochs.info)
    meaning = {code: name for name, code in epochs.event_id.items()}
    names = [meaning.get(code, str(code)) for code in epochs.events[:, 2]]
    records = [] if epochs.metadata is None else epochs.metadata.to_dict("records")
    metadata = [as_text(record) for record in records]
    columns = {column.lower(): column for row in metadata[:1] for column in row}
    if event_column and (column := columns.get(event_column.lower())):
        metadata = [{"event_name": name} | row for name, row in zip(names, metadata, strict=True)]
        names = ["" if row[column].lower() == "n/a" else row[column] for row in metadata]
    raw.info["temp"] = EpochOrigin(tuple(map(int, epochs.selection)), float(epochs.tmin), data.shape[2])
    length_s = data.shape[2] / raw.info["sfreq"]
    trials = [
        Event(n * length_s, length_s, name, tuple(metadata[n].items()) if metadata else ())
        for n, name in enumerate(names)
    ]
    joins = [
        Event(trial.onset_s, 0.0, f"{REPEATS}{shared / raw.info['sfreq']:.6f}" if shared else JOIN)
        for trial, shared in zip(trials[1:], _shared_samples(epochs, data), strict=True)
    ]
    return Contents(raw, [*(trial for trial in trials if trial.name), *joins], names.count(""))


def as_text(record: Mapping[Any, Any]) -> dict[str, str]:
    """A row of Python values as a table would hold it: 3.0 is 3, and a missing value is empty."""

    def text(value: Any) -> str:
        if pd.api.types.is_scalar(value) and pd.isna(value):
            return ""
        return str(value).removesuffix(".0") if isinstance(value, float) else str(value).strip()

    return {str(name).strip(): text(value) for name, value in record.items()}


def _shared_samples(epochs: "mne.BaseEpochs", data: np.ndarray) -> np.ndarray:
    """How many samples each epoch after the first has in common with the one before."""
    # Events count at the rate before any decimation.
    onsets = epochs.events[:, 0] * epochs.info["sfreq"] / getattr(epochs, "_raw_sfreq", epochs.info["sfreq"])
    shifts = np.round(np.diff(onsets)).astype(int)
    shared = np.where(shifts > 0, data.shape[2] - shifts, 0).clip(min=0)
    # An EpochsArray's events may be mere numbers, so the signals must agree. Slopes ignore the baselines.
    likeness = []
    for index in np.flatnonzero(shared > 2)[:20]:
        ends = data[index, :, shifts[index] :], data[index + 1, :, : shared[index]]
        one, other = (np.diff(end) for end in ends)
        sizes = np.linalg.norm(one, axis=1) * np.linalg.norm(other, axis=1)
        likeness += list((one * other).sum(1)[sizes > 0] / sizes[sizes > 0])
    return shared if likeness and np.median(likeness) > 0.7 else np.zeros_like(shared)

"""Files that are already cut into epochs, laid end to end as one recording."""

from dataclasses import dataclass

import mne
import numpy as np

from creativenet.recordings.events import JOIN, Marker, annotate
from creativenet.recordings.study import REPEATS


@dataclass(frozen=True)
class EpochOrigin:
    """Epoch i begins at sample `i * n_samples`, which lies `tmin_s` from its event."""

    selection: tuple[int, ...]  # each epoch's number before any were dropped
    tmin_s: float
    n_samples: int


def epoch_origin(raw: mne.io.BaseRaw) -> EpochOrigin | None:
    """Where the epochs of a recording read by `read_recording` came from; None for a continuous file."""
    origin = raw.info.get("temp")
    return origin if isinstance(origin, EpochOrigin) else None


def join_epochs(epochs: mne.BaseEpochs) -> mne.io.RawArray:
    data = epochs.get_data(copy=False)  # (epochs, channels, samples)
    raw = mne.io.RawArray(data.transpose(1, 0, 2).reshape(data.shape[1], -1), epochs.info)
    raw.info["temp"] = EpochOrigin(tuple(map(int, epochs.selection)), float(epochs.tmin), data.shape[2])
    names = {code: name for name, code in epochs.event_id.items()}
    length_s = data.shape[2] / raw.info["sfreq"]
    trials = [
        Marker(n * length_s, length_s, names.get(code, str(code)))
        for n, code in enumerate(epochs.events[:, 2])
    ]
    joins = [
        Marker(trial.onset_s, 0.0, f"{REPEATS}{shared / raw.info['sfreq']:.6f}" if shared else JOIN)
        for trial, shared in zip(trials[1:], _shared_samples(epochs, data), strict=True)
    ]
    annotate(raw, [*trials, *joins])
    return raw


def _shared_samples(epochs: mne.BaseEpochs, data: np.ndarray) -> np.ndarray:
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

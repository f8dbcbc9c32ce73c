"""Files that are already cut into epochs, laid end to end as one recording."""

from dataclasses import dataclass

import mne

from creativenet.recordings.events import JOIN, Marker, annotate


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
    annotate(raw, [*trials, *(Marker(trial.onset_s, 0.0, JOIN) for trial in trials[1:])])
    return raw

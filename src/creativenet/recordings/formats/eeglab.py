"""EEGLAB's .set, in MATLAB's old or HDF5 format, continuous or epoched, with or without a .fdt."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from creativenet.errors import UserError
from creativenet.recordings.epochs import join_epochs
from creativenet.recordings.events import events_of
from creativenet.recordings.formats import Contents, Format
from creativenet.recordings.limits import check_shape, damaged
from creativenet.recordings.study import ReadSettings


def read(path: Path, settings: ReadSettings) -> Contents:
    import mne

    fields = _fields(path, ["data", "nbchan", "pnts", "trials", "srate", "epoch", "ref"])
    n_channels, n_samples, n_trials = (int(fields.get(key, 1)) for key in ("nbchan", "pnts", "trials"))
    check_shape(path, n_channels, n_samples * n_trials, float(fields["srate"]))
    data = fields.pop("data")
    signal = _signal_file(path, data) if isinstance(data, str) else path
    held = signal.stat().st_size // 4 if isinstance(data, str) else np.size(data)
    del data
    if held != (claimed := n_channels * n_samples * n_trials):
        raise damaged(signal, f"{path.name} claims {claimed:,} values, and it holds {held:,}")
    units = ["uV"] * n_channels
    references = [str(one) for one in np.ravel(fields.get("ref", [])) if one != "common"]  # its default
    if n_trials == 1:
        raw = mne.io.read_raw_eeglab(path, preload=True)
        # Where the types of events are numbers, EEGLAB writes a boundary as -99.
        events = [e._replace(name="boundary") if e.name in ("-99", "-99.0") else e for e in events_of(raw)]
        return Contents(raw, events, units=units, references=references)
    names = _epoch_names(fields.get("epoch"), n_trials)
    codes = {name: code for code, name in enumerate(dict.fromkeys(names), 1)}
    onsets = np.array([[n * n_samples, 0, codes[name]] for n, name in enumerate(names)])
    joined = join_epochs(mne.read_epochs_eeglab(path, onsets, codes), settings.event_column)
    return replace(joined, units=units, references=references)


def parts(path: Path) -> list[Path]:
    """The .fdt that the header names, which need not share its name."""
    if not any(path.parent.glob("*.fdt")):
        return []
    data = _fields(path, ["data"])["data"]
    return [_signal_file(path, data)] if isinstance(data, str) else []


def _fields(path: Path, names: list[str]) -> dict[str, Any]:
    from pymatreader import read_mat

    try:
        with warnings.catch_warnings(action="ignore"):
            fields = read_mat(path, variable_names=[*names, "EEG"])
    except PermissionError:
        raise
    except Exception as error:
        raise damaged(path, f"it is not a whole MATLAB file ({error})") from None
    fields = fields.get("EEG", fields)
    if "data" not in fields:
        raise damaged(path, "it holds no EEGLAB data set")
    return dict(fields)


def _signal_file(path: Path, name: str) -> Path:
    for signal in (path.parent / name, path.with_suffix(".fdt")):
        if signal.is_file():
            return signal
    raise UserError(f"{path} needs {name}, which is missing from its folder. Copy it there.")


def _epoch_names(epochs: Any, n_trials: int) -> list[str]:
    """The event that each epoch is locked to. MNE would add the names of responses in the epoch."""
    if isinstance(epochs, list) and epochs:
        epochs = {key: [epoch[key] for epoch in epochs] for key in epochs[0]}
    if not isinstance(epochs, dict) or "eventtype" not in epochs:
        return ["epoch"] * n_trials
    names = []
    for types, latencies in zip(epochs["eventtype"], epochs.get("eventlatency", [0] * n_trials), strict=True):
        kinds = np.ravel(np.array(types, dtype=object))
        names.append(
            str(kinds[np.abs(np.ravel(latencies).astype(float)).argmin()]) if len(kinds) else "epoch"
        )
    return names


FORMATS = [Format("EEGLAB", (".set",), read, ("unit",), parts=parts)]

"""MNE objects as files, so that they are read, checked and cleaned exactly as files are."""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import mne
import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.files import cache_folder, fingerprint, whole_folder
from creativenet.recordings.epochs import as_text

Signal: TypeAlias = mne.io.BaseRaw | mne.BaseEpochs
Recorded: TypeAlias = Path | str | Signal
_COLUMNS = ["subject", "session", "label", "group"]


@dataclass(frozen=True, eq=False)
class Recording:
    """An MNE object and whose it is, for the `recordings` of `train` and `load_windows`.

    Parameters
    ----------
    signal : mne.io.Raw or mne.Epochs
        The recording, in volts.
    subject : str
        Who was recorded. Splits between subjects rely on it.
    session : str
        Which of the subject's sessions it belongs to.
    label : str, optional
        The class of the whole recording. By default its annotations or event names are the labels.
    group : str, optional
        The subject's group, such as `"musician"`, for comparisons between groups.
    facts : mapping, optional
        Further metadata that hold for the whole recording, such as `{"task": "improvise", "age": 31}`.
        They become columns for `data.where`, `data.target` and `split.by`.
    """

    signal: Signal
    subject: str = "1"
    session: str = "1"
    label: str | None = None
    group: str | None = None
    facts: Mapping[str, Any] | None = None


def save_signal(signal: Signal, folder: Path, stem: str) -> Path:
    """Write `signal` without rounding, and leave the object as it is."""
    _check(signal)
    is_raw = isinstance(signal, mne.io.BaseRaw)
    path = folder / f"{stem}{'_raw' if is_raw else '-epo'}.fif"
    with warnings.catch_warnings(action="ignore"):
        (signal if is_raw or signal.preload else signal.copy()).save(path, fmt="double", verbose="error")
    return path


def study_folder(recordings: Sequence[Recording]) -> Path:
    """A folder in the cache with the recordings and their manifest, named after their content."""
    if not recordings:
        raise UserError("recordings is empty. Give at least one Raw or Epochs.")
    about = [[item.subject, item.session, item.label, item.group] for item in recordings]
    facts = [as_text(item.facts or {}) for item in recordings]
    if taken := [name for own in facts for name in own if name.lower() in (*_COLUMNS, "file", "events")]:
        raise UserError(f"A Recording's facts cannot be called '{taken[0]}'. Choose another name.")
    contents = [_content(item.signal) for item in recordings]
    folder = cache_folder("studies") / fingerprint(about, contents, *[facts] * any(facts))
    if not folder.is_dir():
        with whole_folder(folder) as stage:
            files = [save_signal(item.signal, stage, f"{n:03d}").name for n, item in enumerate(recordings)]
            manifest = pd.DataFrame(about, columns=_COLUMNS, dtype=object).join(pd.DataFrame(facts))
            manifest.assign(file=files).to_csv(stage / "manifest.csv", index=False)
    return folder


def _check(signal: object) -> None:
    if not isinstance(signal, mne.io.BaseRaw | mne.BaseEpochs):
        raise UserError(
            f"A recording must be an MNE Raw or Epochs, not {type(signal).__name__}. Wrap an array in "
            "mne.io.RawArray or mne.EpochsArray."
        )


def _content(signal: Signal) -> list[object]:
    _check(signal)
    info = signal.info
    if isinstance(signal, mne.io.BaseRaw):
        data, notes = signal.get_data(verbose="error"), signal.annotations
        events = [notes.onset - signal.first_time, notes.duration, notes.description]
        rows = [dict(extra) for extra in notes.extras]
    else:
        loaded = signal if signal.preload else signal.copy()
        data = loaded.get_data(verbose="error")
        events = [loaded.events, loaded.event_id, loaded.tmin]
        rows = [] if loaded.metadata is None else loaded.metadata.to_dict("records")
    if any(rows):
        events.append([as_text(row) for row in rows])
    channels = [info["ch_names"], info["bads"], signal.get_channel_types(), [c["loc"] for c in info["chs"]]]
    return [hashlib.sha256(np.ascontiguousarray(data).data).hexdigest(), info["sfreq"], channels, events]

"""A stream's channels: which are EEG, under which standard names, and in which unit."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import mne
import numpy as np

from creativenet.errors import UserError
from creativenet.recordings.channels import find_channel
from creativenet.recordings.naming import name_channels
from creativenet.recordings.positions import place_channels
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.units import volts_per


@dataclass(frozen=True, eq=False)
class StreamChannels:
    rows: list[int]
    names: list[str]
    volts: np.ndarray  # (channels,) per number; NaN where the stream states no unit


def eeg_channels(
    owner: str, labels: Sequence[str], types: Sequence[str], units: Sequence[str], read: ReadSettings
) -> StreamChannels:
    """The EEG among a stream's channels, named by the rules that name a file's. "" stands for unstated."""
    if read.channels and len(read.channels) != len(labels) and not all(labels):
        raise UserError(
            f"data.read.channels has {len(read.channels)} names, and {owner} {len(labels)} channels."
        )
    names = list(read.channels) if read.channels and len(read.channels) == len(labels) else list(labels)
    if not all(names):
        raise UserError(
            f"{owner} does not name its {len(labels)} channels. Give their names in order, as in "
            "'data.read.channels=[Fp1,Fp2,...]'."
        )
    kinds = ["eeg" if kind.lower() in ("", "eeg") else "misc" for kind in types]
    # A stream need not carry the EOG, trigger and spare channels that training set aside.
    known = [*names, *(name[len(read.prefix or "") :] for name in names), *(read.rename or {}).values()]
    present = {
        key: tuple(name for name in getattr(read, key) if find_channel(known, name))
        for key in ("eog", "ecg", "emg", "misc")
    }
    trigger = read.trigger if read.trigger and find_channel(known, read.trigger) else None
    settings = replace(read, trigger=trigger, **present)  # type: ignore[arg-type]
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
        # Each channel holds its own number, which follows it through renaming and picking.
        raw = mne.io.RawArray(np.arange(len(names), dtype=float)[:, None], mne.create_info(names, 1.0, kinds))
        name_channels(raw, Path(owner), settings, {})
        if "biosemi" in (read.montage or "").lower():  # these montages also rename the pins
            place_channels(raw, Path(owner), settings)
        raw.pick("eeg")
    rows = raw.get_data()[:, 0].astype(int).tolist()
    volts = [volts_per(read.unit) or _volts(units[row]) for row in rows]
    return StreamChannels(rows, list(raw.ch_names), np.array(volts))


def _volts(unit: str) -> float:
    """MNE-LSL states a unit as a power of ten."""
    return 10.0 ** int(unit) if re.fullmatch(r"0|-[369]", unit.strip()) else volts_per(unit) or np.nan

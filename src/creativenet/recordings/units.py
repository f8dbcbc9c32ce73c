"""Units of voltage, and which one a file's numbers are in when it does not say, or says it wrongly."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from creativenet.errors import UserError
from creativenet.recordings.channels import channel_type, find_channel, types_of
from creativenet.recordings.notices import notice, problem
from creativenet.recordings.study import ReadSettings

if TYPE_CHECKING:
    import mne

_VOLTS = {"v": 1.0, "mv": 1e-3, "uv": 1e-6, "nv": 1e-9}
_SPELLINGS = {
    "µ": "u",
    "μ": "u",
    "мкв": "uv",
    "мв": "mv",
    "micro": "u",
    "milli": "m",
    "nano": "n",
    "volts": "v",
    "volt": "v",
}
# Narrower than a factor of 1000, so that amplitudes between two units are refused and not guessed.
_USUAL_V = (1.5e-6, 200e-6)
PLAUSIBLE_UV = (0.2, 1000.0)  # outside these amplitudes, the unit is wrong
VOLTAGES = ("eeg", "eog", "ecg", "emg")  # the types of channel that are scaled to volts


def volts_per(unit: str | None) -> float | None:
    """None if `unit` is no unit of voltage."""
    text = (unit or "").strip().lower()
    for spelling, short in _SPELLINGS.items():
        text = text.replace(spelling, short)
    return _VOLTS.get(text)


def amplitudes(data: np.ndarray, sfreq: float, seconds: int = 60) -> np.ndarray:
    """Each channel's typical standard deviation within a second, free of offset and drift.

    (channels, samples) -> (channels,), from this many `seconds`, spread over the recording.
    """
    size = min(max(round(sfreq), 3), data.shape[1])
    starts = np.unique(np.linspace(0, data.shape[1] - size, seconds).astype(int))
    ramp = np.arange(size) - (size - 1) / 2
    squares = np.empty((len(starts), len(data)))
    for at, start in enumerate(starts):
        second = data[:, start : start + size]
        second = second if np.isfinite(second).all() else np.nan_to_num(second, posinf=0, neginf=0)
        second = second - second.sum(axis=1, keepdims=True) / size
        rest = second - (second @ ramp / max(ramp @ ramp, 1))[:, None] * ramp
        squares[at] = np.einsum("ij,ij->i", rest, rest)
    return np.median(np.sqrt(squares / size), axis=0)


def unstated_scale(data: np.ndarray, sfreq: float, path: Path, unit: str | None) -> float:
    """Volts per number in `data` (channels, samples): by `unit`, else by the unit that fits EEG."""
    if scale := volts_per(unit):
        return scale
    sizes = amplitudes(data, sfreq)
    typical = float(np.median(sizes[sizes > 0])) if sizes.any() else 0.0
    for name in ("uV", "mV", "V"):
        if _USUAL_V[0] <= typical * _VOLTS[name.lower()] <= _USUAL_V[1]:
            notice(path, f"states no unit; its amplitudes fit {name}. Set data.read.unit if that is wrong.")
            return _VOLTS[name.lower()]
    raise UserError(
        f"{path} states no unit, and its amplitudes (about {typical:.3g}) do not settle it. "
        "Set data.read.unit to V, mV, uV or nV; for raw counts, add data.read.scale with the units per count."
    )


def correct_units(raw: "mne.io.BaseRaw", units: Sequence[str], path: Path, settings: ReadSettings) -> None:
    """Take the file's `units` off its trigger channels again, and give its EEG `data.read.unit`. In place."""
    trigger, eeg = find_channel(raw.ch_names, settings.trigger or ""), {}
    for row, ((name, kind), unit) in enumerate(zip(types_of(raw).items(), units, strict=False)):
        if not (scale := volts_per(unit)):
            continue
        if name == trigger or "stim" in (kind, channel_type(name)):
            if (raw._data[row] % 1).any():  # MNE leaves some as they are
                raw._data[row] /= scale
        elif (channel_type(name) or kind) == "eeg" and scale != (given := volts_per(settings.unit) or scale):
            eeg[row] = given / scale
    if not eeg:
        return
    stated, sizes = units[min(eeg)], amplitudes(raw._data, raw.info["sfreq"])[list(eeg)] * settings.scale
    if _USUAL_V[0] <= np.median(sizes) <= _USUAL_V[1]:  # the key may be meant for the study's other files
        problem(
            path,
            f"It states {stated}, and its amplitudes are like EEG's in that unit alone, so data.read.unit="
            f"{settings.unit} is not used for it. To scale it all the same, set data.read.scale.",
        )
        return
    notice(path, f"states {stated}; read as {settings.unit}, as data.read.unit says.")
    for row, factor in eeg.items():
        raw._data[row] *= factor

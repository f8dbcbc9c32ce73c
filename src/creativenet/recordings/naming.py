"""Channels' names and types: from the file, from their names, and from `data.read`."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import mne

from creativenet.errors import UserError, nearest
from creativenet.recordings.channels import (
    channel_type,
    find_channel,
    references_in,
    some,
    standard_names,
    types_of,
)
from creativenet.recordings.study import ReadSettings


def name_channels(
    raw: mne.io.BaseRaw, path: Path, settings: ReadSettings, stated: Mapping[str, str]
) -> list[str]:
    """Rename and retype in place, and return the references that the EEG's old names stated.

    `stated` holds the types that a sidecar gives, by the file's names.
    """
    _retype(raw, {name: kind for name, kind in stated.items() if name in raw.ch_names})
    if settings.prefix:
        _keep_cap(raw, path, settings.prefix, settings.trigger)
    # A study's files may differ, so a name that one of them lacks is no mistake.
    renames = {
        old: new for name, new in (settings.rename or {}).items() if (old := find_channel(raw.ch_names, name))
    }
    if (
        settings.rename
        and not renames
        and not any(find_channel(raw.ch_names, new) for new in settings.rename.values())
    ):
        raise _absent(raw, path, "rename", next(iter(settings.rename)))
    rename(raw, path, [renames.get(name, name) for name in raw.ch_names])
    types = dict(zip(raw.ch_names, types_of(raw), strict=True))
    for name, kind in types.items():
        if kind in ("eeg", "misc") and (guess := channel_type(name)):
            types[name] = guess
    if settings.eeg is not None:
        types = {name: "misc" if kind == "eeg" else kind for name, kind in types.items()}
    if settings.trigger:
        types = {name: "misc" if kind == "stim" else kind for name, kind in types.items()}
    chosen = {kind: getattr(settings, kind) or () for kind in ("eeg", "eog", "ecg", "emg", "misc")}
    for key, names in (chosen | {"trigger": [settings.trigger] if settings.trigger else []}).items():
        for name in names:
            if (found := find_channel(raw.ch_names, name)) is None:
                raise _absent(raw, path, key, name)
            types[found] = "stim" if key == "trigger" else key
    _retype(raw, types)
    eeg = [name for name, kind in types.items() if kind == "eeg"]
    if not eeg:
        listing = some([f"{name} ({kind})" for name, kind in types.items()])
        raise UserError(
            f"{path} holds no EEG: its channels are {listing}. "
            "If some of them are EEG, name them, as in 'data.read.eeg=[NAME,NAME]'."
        )
    standard = {
        old: new for old, new in zip(eeg, standard_names(eeg), strict=True) if new not in raw.ch_names
    }
    rename(raw, path, [standard.get(name, name) for name in raw.ch_names])
    return references_in(eeg)


def rename(raw: mne.io.BaseRaw, path: Path, names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise UserError(f"{path}: two channels would be named '{repeated[0]}'. Change data.read.rename.")
    if names != raw.ch_names:
        raw.rename_channels(dict(zip(raw.ch_names, names, strict=True)))


def _keep_cap(raw: mne.io.BaseRaw, path: Path, prefix: str, trigger: str | None) -> None:
    own = [name for name in raw.ch_names if name.lower().startswith(prefix.lower())]
    if not own:
        raise UserError(
            f"{path} has no channel that starts with '{prefix}': it has {some(raw.ch_names)}. Change "
            "data.read.prefix."
        )
    short = {name: name[len(prefix) :].lstrip(" -_:.") or name for name in own}
    # Triggers and sound belong to everyone; another person's EOG does not.
    shared = [
        name
        for name, kind in zip(raw.ch_names, types_of(raw), strict=True)
        if (name == trigger or (channel_type(name) or kind) in ("stim", "misc"))
        and name not in short.values()
    ]
    raw.pick([name for name in raw.ch_names if name in short or name in shared])
    rename(raw, path, [short.get(name, name) for name in raw.ch_names])


def _retype(raw: mne.io.BaseRaw, types: Mapping[str, str]) -> None:
    now = dict(zip(raw.ch_names, types_of(raw), strict=True))
    if changes := {name: kind for name, kind in types.items() if now[name] != kind}:
        raw.set_channel_types(changes, on_unit_change="ignore")


def _absent(raw: mne.io.BaseRaw, path: Path, key: str, name: str) -> UserError:
    return UserError(
        f"data.read.{key} names '{name}', but {path} has no such channel. {nearest(name, raw.ch_names)}"
    )

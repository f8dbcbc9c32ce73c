"""BIDS: which recordings a data set has, and the tables beside each of them.

mne-bids would open the signal with readers of its own, past the checks for damage, and a warm cache must
find the tables without importing MNE. So names are matched here, and tested on what mne-bids writes.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from creativenet.recordings.formats import is_recording
from creativenet.recordings.layouts.paths import name_below, natural_key
from creativenet.recordings.study import StudyFile
from creativenet.recordings.tables import read_rows

_TYPES = {
    "EEG": "eeg",
    "EOG": "eog",
    "HEOG": "eog",
    "VEOG": "eog",
    "ECG": "ecg",
    "EMG": "emg",
    "TRIG": "stim",
}


@dataclass(frozen=True)
class Sidecars:
    events: Path | None = None
    channels: Path | None = None
    electrodes: Path | None = None

    def channel_states(self, encoding: str | None) -> tuple[dict[str, str], set[str]]:
        """Each channel's MNE type, and the channels marked bad."""
        rows = read_rows(self.channels, ("name",), encoding) if self.channels else []
        types = {
            row["name"]: _TYPES.get(row["type"].upper(), "misc")
            for row in rows
            if row["type"] not in ("", "n/a")
        }
        return types, {row["name"] for row in rows if row["status"].lower() == "bad"}


def is_bids(root: Path) -> bool:
    return bool(_recordings(root))


def bids_files(root: Path, encoding: str | None = None) -> list[StudyFile]:
    """The EEG recordings, ordered by the times in scans.tsv where it has them. A file's task is its label
    if it has no events table."""
    people = root / "participants.tsv"
    rows = read_rows(people, ("participant_id",), encoding) if _has_rows(people) else []
    groups = {
        row["participant_id"].removeprefix("sub-"): row["group"]
        for row in rows
        if row["group"] not in ("", "n/a")
    }
    times = {
        scans.parent / row["filename"]: row["acq_time"]
        for pattern in ("sub-*/*_scans.tsv", "sub-*/ses-*/*_scans.tsv")
        for scans in root.glob(pattern)
        if _has_rows(scans)
        for row in read_rows(scans, ("filename",), encoding)
        if row["acq_time"] not in ("", "n/a")
    }
    files = []
    for path in _recordings(root):
        keys = entities(path)
        label = None if find_sidecars(path).events else keys.get("task")
        files.append(
            StudyFile(
                path,
                name_below(path, root),
                keys["sub"],
                keys.get("ses", "1"),
                label,
                groups.get(keys["sub"]),
            )
        )
    untimed = {file.subject for file in files if file.path not in times}
    return sorted(
        files,
        key=lambda file: (natural_key(file.subject), "" if file.subject in untimed else times[file.path]),
    )


def find_sidecars(path: Path) -> Sidecars:
    """The tables that apply to a recording with a BIDS name, by BIDS's inheritance rule."""
    if not re.match(r"sub-[^_]+_(.*_)?eeg\.", path.name):
        return Sidecars()
    folders = [path.absolute().parent]
    while len(folders) < 4 and re.fullmatch(r"eeg|(sub|ses)-.+", folders[-1].name):
        folders.append(folders[-1].parent)
    return Sidecars(*(_nearest(path, folders, kind) for kind in ("events", "channels", "electrodes")))


def entities(path: Path) -> dict[str, str]:
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", path.name))


def _nearest(path: Path, folders: list[Path], kind: str) -> Path | None:
    own = entities(path).items()
    for folder in folders:
        tables = [
            table
            for table in sorted([*folder.glob(f"*_{kind}.tsv"), *folder.glob(f"{kind}.tsv")])
            if not table.name.startswith(".")
            and all(pair in own or pair[0] == "space" for pair in entities(table).items())
        ]
        if tables:
            table = max(tables, key=lambda table: len(entities(table)))
            return table if (table.is_symlink() and not table.exists()) or _has_rows(table) else None
    return None


def _has_rows(table: Path) -> bool:
    """Converters write a header alone for recordings without events."""
    return table.is_file() and (
        table.stat().st_size > 4096 or len(table.read_bytes().strip().splitlines()) > 1
    )


def _recordings(root: Path) -> list[Path]:
    found = [
        path for pattern in ("sub-*/eeg", "sub-*/ses-*/eeg") for path in root.glob(f"{pattern}/sub-*_eeg.*")
    ]
    return sorted(filter(is_recording, found), key=natural_key)

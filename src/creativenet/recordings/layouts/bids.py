"""BIDS: which recordings a data set has, and which files describe each. `bids_reading` reads those files.

A warm cache must find them without importing MNE, so names are matched here and not by mne-bids.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

from creativenet.errors import UserError
from creativenet.recordings.layouts.folders import name_below, natural_key, recordings_among
from creativenet.recordings.limits import has_rows
from creativenet.recordings.study import DataSettings, StudyFile
from creativenet.recordings.tables import Row, read_rows

_TABLES = ("events", "channels", "electrodes", "scans")
_BLANK = ("", "n/a")
_NAMING = ("trial_type", "stim_type", "value", "label", "description", "condition", "event", "marker", "type")
_NO_EVENT = re.compile(r"|n/a|bad([\W_].*)?|((bad|edge)[ _])?boundary|new segment.*|-99(\.0)?", re.IGNORECASE)
_JOIN = re.compile(r"((bad|edge)[ _])?boundary|new segment/?.*", re.IGNORECASE)
_FEW_ROWS_BYTES = 2**14


@dataclass(frozen=True)
class Sidecars:
    events: Path | None = None
    channels: Path | None = None
    electrodes: Path | None = None
    scans: Path | None = None
    descriptions: tuple[Path, ...] = ()  # the `_eeg.json` files that apply, the nearest first

    def channel_states(self, encoding: str | None) -> tuple[dict[str, str], set[str]]:
        """Each channel's MNE type, and the channels marked bad, by the names in channels.tsv."""
        if not self.channels:
            return {}, set()
        from mne_bids.utils import _get_ch_type_mapping

        kinds, rows = (
            _get_ch_type_mapping(fro="bids", to="mne"),
            read_rows(self.channels, ("name",), encoding),
        )
        typed = [
            row for row in rows if row["type"] not in _BLANK and not row["type"].upper().startswith("MEG")
        ]
        types = {row["name"]: kinds.get(row["type"].upper(), "misc") for row in typed}
        return types, {row["name"] for row in rows if row["status"].lower() == "bad"}

    def context(self) -> list[Path]:
        """The files, other than the three tables, that a reading depends on."""
        frame = coordinate_system(self.electrodes) if self.electrodes else None
        return [path for path in (*self.descriptions, frame, self.scans) if path and path.is_file()]


def is_bids(root: Path) -> bool:
    return bool(_recordings(root))


def is_description(path: Path) -> bool:
    """Whether `path` is one of the files with which BIDS describes a data set."""
    return bool(
        re.fullmatch(
            r"dataset_description\.json|participants\.(tsv|json)|(sub|task)-.*\.json"
            r"|sub-.*_(scans|sessions|events|channels|electrodes)\.tsv",
            path.name,
        )
    ) and (path.name[:4] != "sub-" or path.parent.name.startswith(("eeg", "sub-", "ses-")))


def is_events_table(path: Path) -> bool:
    """Whether `path` is named and placed as BIDS's events.tsv is, and so follows BIDS's rules."""
    placed = path.name.startswith("task-") or (
        path.name.startswith("sub-") and path.absolute().parent.name == "eeg"
    )
    return placed and path.name.endswith("_events.tsv")


def bids_files(root: Path, encoding: str | None = None) -> list[StudyFile]:
    """The EEG recordings, ordered by the times in scans.tsv where it has them.

    A file's task is its label if no events table names an event.
    """
    table = root / "participants.tsv"
    rows = read_rows(table, ("participant_id",), encoding) if has_rows(table) else []
    people = {
        row["participant_id"].removeprefix("sub-"): {
            column: text
            for column, text in row.cells.items()
            if text not in _BLANK and column != "participant_id"
        }
        for row in rows
    }
    times: dict[Path, str] = {}
    for pattern in ("sub-*/*_scans.tsv", "sub-*/ses-*/*_scans.tsv"):
        for scans in root.glob(pattern):
            times |= acquisition_times(scans, encoding)
    files = []
    for path in _recordings(root):
        keys = entities(path)
        facts = people.get(keys["sub"], {}) | {
            key: keys[key] for key in ("task", "run", "acq") if key in keys
        }
        group = facts.pop("group", None)
        label = None if _names_events(find_sidecars(path).events, encoding) else keys.get("task")
        about = (keys["sub"], keys.get("ses", "1"), label, group)
        files.append(StudyFile(path, name_below(path, root), *about, facts=tuple(facts.items())))
    untimed = {file.subject for file in files if file.path.absolute() not in times}
    return sorted(
        files,
        key=lambda file: (
            natural_key(file.subject),
            "" if file.subject in untimed else times[file.path.absolute()],
        ),
    )


def with_study_names(files: Sequence[StudyFile], data: DataSettings) -> list[StudyFile]:
    """`files`, with each event named alike in all of them.

    mne-bids calls a `tone` of the value 11 `tone/11` only in a file that has tones of another value too. The
    values may also be mere numbers that each file gave its types, so they do not always make a name.
    """
    values = {} if data.read.event_column else {file: _values(file, data.read.encoding) for file in files}
    asked = {tag for names in (data.classes or {}).values() for name in names for tag in name.split("/")}
    everywhere, divided = defaultdict[str, set[str]](set), set()
    for own in values.values():
        for kind, found in own.items():
            everywhere[kind] |= found
            if len(found) > 1 or (found - set(kind.split("/"))) & asked:
                divided.add(kind)
    if len(everywhere) == 1 and not asked:  # nothing else could be the classes
        divided |= {kind for kind, found in everywhere.items() if len(found) > 1}
    named = []
    for file in files:
        own = {
            kind: found for kind, found in values.get(file, {}).items() if kind in divided and len(found) == 1
        }
        markers = tuple((kind, f"{kind}/{min(found)}") for kind, found in own.items())
        named.append(replace(file, markers=file.markers + markers))
    return named


def _values(file: StudyFile, encoding: str | None) -> dict[str, set[str]]:
    """Each trial type of a BIDS events table, with its values."""
    found = defaultdict(set)
    if (table := file.events or find_sidecars(file.path).events) and is_events_table(table):
        with suppress(UserError, OSError):  # it is reported when the recording is read
            for row in read_rows(table, ("onset", "value"), encoding):
                kind = row["trial_type"] or row["stim_type"]
                if not (is_join(row) or _NO_EVENT.fullmatch(kind)):
                    found[kind].add("na" if row["value"] in _BLANK else row["value"])
    return found


def acquisition_times(scans: Path | None, encoding: str | None = None) -> dict[Path, str]:
    """Recording -> its `acq_time` in the table `scans`."""
    if scans is None or not has_rows(scans):
        return {}
    rows = read_rows(scans, ("filename",), encoding)
    return {
        scans.absolute().parent / row["filename"]: row["acq_time"]
        for row in rows
        if row["acq_time"] not in _BLANK
    }


def find_sidecars(path: Path) -> Sidecars:
    """The files that apply to a recording with a BIDS name, by BIDS's inheritance rule."""
    if not re.match(r"sub-[^_]+_(.*_)?eeg\.", path.name):
        return Sidecars()
    found = _applying(path, _inherited_from(path))
    nearest = [next(iter(found[f"{kind}.tsv"]), None) for kind in _TABLES]
    # A link that leads nowhere is kept, so that reading it says how to fetch it.
    events, channels, electrodes, scans = (
        table if table and (not table.exists() or has_rows(table)) else None for table in nearest
    )
    return Sidecars(events, channels, electrodes, scans, tuple(filter(Path.is_file, found["eeg.json"])))


def coordinate_system(electrodes: Path) -> Path | None:
    """The coordsystem.json of an electrodes table."""
    found = _applying(electrodes, _inherited_from(electrodes), spaces=False)["coordsystem.json"]
    return next(filter(Path.is_file, found), None)


def _inherited_from(path: Path) -> list[Path]:
    """The folder of `path`, and those above it as far as the data set's root."""
    folders = [path.absolute().parent]
    while len(folders) < 4 and re.fullmatch(r"eeg|(sub|ses)-.+", folders[-1].name):
        folders.append(folders[-1].parent)
    return folders


def entities(path: Path) -> dict[str, str]:
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", path.name))


def is_join(row: Row) -> bool:
    """Whether a row of an events table marks a discontinuity. Converters put that word in any column."""
    return any(_JOIN.fullmatch(row[column]) for column in ("trial_type", "value", "type"))


def _names_events(table: Path | None, encoding: str | None) -> bool:
    if table is None:
        return False
    with suppress(UserError, OSError):  # it is reported when the recording is read
        if table.stat().st_size < _FEW_ROWS_BYTES:
            rows = [row for row in read_rows(table, ("onset",), encoding) if not is_join(row)]
            names = (next((row[key] for key in _NAMING if row[key] not in _BLANK), "") for row in rows)
            return not all(map(_NO_EVENT.fullmatch, names))
    return True


def _applying(path: Path, folders: list[Path], spaces: bool = True) -> dict[str, list[Path]]:
    """Ending -> the sidecars whose entities are among those of `path`, the most specific first."""
    own, found = entities(path).items(), defaultdict(list)
    for folder in filter(Path.is_dir, folders):
        sidecars = sorted(file for file in folder.iterdir() if file.name.endswith((".tsv", ".json")))
        for file in sorted(sidecars, key=lambda file: -len(entities(file))):
            if file.name[0] != "." and all(
                pair in own or (spaces and pair[0] == "space") for pair in entities(file).items()
            ):
                found[file.name.rpartition("_")[2]].append(file)
    return found


def _recordings(root: Path) -> list[Path]:
    patterns = ("sub-*/eeg/sub-*_eeg.*", "sub-*/ses-*/eeg/sub-*_eeg.*")
    return recordings_among([path for pattern in patterns for path in root.glob(pattern)])

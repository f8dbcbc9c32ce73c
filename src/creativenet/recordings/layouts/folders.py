"""A study's folder: the recordings in it, the events tables beside them, and paths as people write them."""

import glob
import os
import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath

from creativenet.errors import UserError, some
from creativenet.recordings.formats import arrays, format_of, is_recording, known_suffixes, reader_of
from creativenet.recordings.layouts.subjects import subjects_and_sessions
from creativenet.recordings.limits import has_rows, is_folder_format
from creativenet.recordings.study import DataSettings, StudyFile


def natural_key(text: object) -> list[tuple[int, str]]:
    """Sorts run2 before run10."""
    return [
        (int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", str(text).lower())
    ]


def name_below(path: Path, root: Path) -> str:
    """`path` from `root` with forward slashes, or in full if it lies elsewhere."""
    return (path.relative_to(root) if path.is_relative_to(root) else path).as_posix()


def locate(written: str, folders: list[Path]) -> Path | None:
    """The file that `written` means in one of `folders`, whatever its slashes, letter case and Unicode form.

    A full path from another computer (`D:\\study\\s1\\a.edf`) is matched by its last parts.
    """
    text = written.strip("\"'").replace("\\", "/")
    path = Path(text).expanduser() if text.startswith("~/") else Path(text)
    if path.is_absolute() and path.exists():
        return path
    parts = PureWindowsPath(text).parts
    tails = [parts[skip:] for skip in range(1, len(parts))] if PureWindowsPath(text).anchor else [path.parts]
    return next((found for tail in tails for folder in folders if (found := _descend(folder, tail))), None)


def _descend(folder: Path, parts: tuple[str, ...]) -> Path | None:
    for part in parts:
        if part == "..":
            folder = folder.resolve().parent
        elif (folder / part).exists() or (folder / part).is_symlink():
            folder = folder / part
        else:
            alike = (
                [entry for entry in folder.iterdir() if _folded(entry.name) == _folded(part)]
                if folder.is_dir()
                else []
            )
            if len(alike) != 1:
                return None
            folder = alike[0]
    return folder


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


_MAX_ENTRIES = 200_000
NOT_DATA = ("derivatives", "sourcedata", "outputs")
_CLUTTER = (".", "~$", "__MACOSX", "Thumbs.db", "desktop.ini")  # what systems leave in any folder


def folder_files(root: Path) -> list[StudyFile]:
    """`subject/session/file`, `subject/file`, or files in `root` itself."""
    entries = list_entries(root)
    if not (paths := recordings_among(entries)):
        raise UserError(f"{root} holds no recordings. {_why_none(entries)}")
    tables = _by_folded_name(entries)
    _refuse_exports(paths)
    return [
        StudyFile(path, name_below(path, root), subject, session, events=_events(path, tables))
        for path, (subject, session) in zip(paths, subjects_and_sessions(root, paths), strict=True)
    ]


def list_recordings(root: Path) -> list[Path]:
    """Every recording below `root`, in natural order. Hidden files and the folders of runs are skipped."""
    return recordings_among(list_entries(root))


def list_entries(root: Path, deep: bool = True) -> list[Path]:
    """The files below `root`, and the folders that are not entered: runs, derived data and recordings."""
    found, visited, entries = [], set(), 0
    for folder, folders, names in os.walk(root, followlinks=True):
        place = Path(folder).resolve()
        if place in visited or {"config.yaml", "folds"} <= {*names, *folders}:
            found += [] if place in visited else [Path(folder)]
            folders.clear()
            continue
        visited.add(place)
        if (entries := entries + len(names) + len(folders)) > _MAX_ENTRIES:
            raise UserError(f"{root} holds over {_MAX_ENTRIES:,} files. Name the study's own folder.")
        closed = [name for name in folders if name in NOT_DATA or is_folder_format(Path(folder, name))]
        folders[:] = sorted(
            name for name in folders if deep and not name.startswith(_CLUTTER) and name not in closed
        )
        found += [Path(folder, name) for name in [*names, *closed] if not name.startswith(_CLUTTER)]
    return found


def recordings_among(paths: list[Path]) -> list[Path]:
    found = [path for path in paths if (is_folder_format(path) or not path.is_dir()) and is_recording(path)]
    others = passed_over(found)
    return sorted((path for path in found if path not in others), key=natural_key)


def passed_over(recordings: list[Path]) -> dict[Path, str]:
    """Those of `recordings` that give way to others, each with the reason.

    Amplifiers save their own format beside an export, and experiments save their logs as arrays.
    """
    ranks = {path: reader.rank if (reader := reader_of(path)) else 0 for path in recordings}
    best: dict[Path, Path] = {}
    for path in sorted(recordings, key=ranks.__getitem__):
        best.setdefault(path.with_suffix(""), path)
    found = {
        path: f"also there as {first.suffix}, which is read"
        for path, rank in ranks.items()
        if rank > ranks[first := best[path.with_suffix("")]]
    }
    if min(ranks.values(), default=0) < arrays.RANK:
        reason = "arrays beside other recordings; if they are EEG, list them in a manifest"
        found |= {path: reason for path, rank in ranks.items() if rank == arrays.RANK}
    return found


def trial_tables(data: DataSettings) -> list[Path]:
    """The files that `data.trial_table` names or matches: here, or else in `data.root`."""
    for folder in (
        [Path(), *([Path(data.root).expanduser()] if data.root else [])] if data.trial_table else []
    ):
        path = folder / Path(data.trial_table or "").expanduser()
        # Only * is special: brackets are common in the names of folders.
        matches = glob.glob(glob.escape(str(path)).replace("[*]", "*"), recursive=True)  # noqa: PTH207
        if found := [
            path for path in map(Path, matches) if path.is_file() and not path.name.startswith(_CLUTTER)
        ]:
            return sorted(found, key=natural_key)
    return []


def events_beside(path: Path) -> Path | None:
    """`run1_events.csv` holds the events of `run1.edf`, in any letter case."""
    return _events(path, _by_folded_name(list(path.parent.glob("*"))))


def _by_folded_name(paths: list[Path]) -> dict[Path, Path]:
    return {path.with_name(path.name.lower()): path for path in sorted(paths)}


def _events(path: Path, entries: Mapping[Path, Path]) -> Path | None:
    stem = path.stem.lower()
    for suffix in (".csv", ".tsv", ".xlsx"):
        if table := entries.get(path.with_name(f"{stem}_events{suffix}")):
            return table
    # EmotivPRO writes this table beside `NAME.edf` or `NAME.md.csv`, even if there is no marker.
    table = entries.get(path.with_name(re.sub(r"(\.(md|mc|pm|fe|bp))+$", "", stem) + "_intervalmarker.csv"))
    return table if table and has_rows(table) else None


def _why_none(entries: list[Path]) -> str:
    for path in entries:
        if path.suffix.lower() in (".eeg", ".dat", ".raw", ".fdt", ".vmrk"):
            try:
                format_of(path)
            except UserError as error:
                return str(error)
    listing = f"It has {some([path.name for path in entries], 4)}. " if entries else ""
    return (
        f"{listing}Point data.root at a folder with files of these kinds: {known_suffixes()}. "
        "Text that names no EEG channels must be named itself, or listed in a manifest."
    )


def _refuse_exports(paths: list[Path]) -> None:
    """`run1.edf` beside `run1.set` is one recording, though no hash would say so."""
    seen: dict[Path, Path] = {}
    for path in paths:
        if (first := seen.setdefault(path.with_suffix(""), path)) != path:
            raise UserError(
                f"{first} and {path.name} look like one recording in two formats, which would be both "
                "trained and tested on. Move one away, or list the files to use in a manifest.csv."
            )

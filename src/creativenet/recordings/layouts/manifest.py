"""A study described by a table: one row for each recording, in the order of recording."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path

from creativenet.errors import UserError
from creativenet.recordings.formats import is_recording
from creativenet.recordings.layouts.folders import locate, name_below
from creativenet.recordings.notices import notice
from creativenet.recordings.study import StudyFile
from creativenet.recordings.tables import Row, read_rows

NAMES = ("manifest.csv", "manifest.tsv", "manifest.xlsx")
_OPTIONAL = ("session", "label", "group", "events")
_ALIASES = {
    **dict.fromkeys(("file name", "path", "file path", "recording"), "file"),
    **dict.fromkeys(("subject id", "participant", "participant id"), "subject"),
    **dict.fromkeys(("events file", "events table"), "events"),
}


def find_manifest(root: Path) -> Path | None:
    found = sorted(path for path in root.iterdir() if path.name.lower() in NAMES)
    if len(found) > 1:
        raise UserError(
            f"{root} holds both {found[0].name} and {found[1].name}. Choose one with data.manifest."
        )
    return found[0] if found else None


def is_manifest(path: Path, encoding: str | None) -> bool:
    """Whether a file that the user named is a manifest, and not a recording."""
    if path.name.lower() in NAMES or path.suffix.lower() == ".xlsx":
        return True
    if path.suffix.lower() not in (".csv", ".tsv") or is_recording(path):
        return False
    try:
        return bool(read_rows(path, ("file", "subject"), encoding, _ALIASES))
    except UserError:
        return False


def read_manifest(manifest: Path, root: Path, encoding: str | None = None) -> list[StudyFile]:
    """Files count from `root`, or else from the manifest's folder. An absent one fails when it is read."""
    rows = read_rows(manifest, ("file", "subject"), encoding, _ALIASES)
    for column in rows[0].cells.keys() - {"file", "subject", *_OPTIONAL}:
        for meant in get_close_matches(
            column, [name for name in _OPTIONAL if name not in rows[0].cells], 1, 0.75
        ):
            notice(manifest, f"the column '{column}' is only kept as metadata. Did you mean '{meant}'?")
    folders = list(dict.fromkeys([root, manifest.parent]))
    files = []
    lines: dict[Path, int] = {}
    for row in rows:
        file = _study_file(row, folders, has_sessions=any(other["session"] for other in rows))
        if (place := file.path.resolve()) in lines:
            raise row.error(
                f"{row['file']} is already on line {lines[place]}. One recording under two names would be "
                "both trained and tested on: list it once, and label its parts with an events table."
            )
        lines[place] = row.line
        files.append(file)
    for column in ("subject", "session", "label", "group"):
        _refuse_two_spellings(rows, column)
    return _with_groups(files, rows)


def _study_file(row: Row, folders: list[Path], has_sessions: bool) -> StudyFile:
    for column in ("file", "subject", *(["session"] if has_sessions else [])):
        if not row[column]:
            raise row.error(f"the {column} is empty. Fill it in on every row.")
    path = locate(row["file"], folders) or folders[0] / row["file"].replace("\\", "/")
    events = None
    if _given(row["events"]) and (events := locate(row["events"], [*folders, path.parent])) is None:
        raise row.error(f"the events table {row['events']} is not in {folders[0]}. Correct the path.")
    base = next((folder for folder in folders if path.is_relative_to(folder)), folders[0])
    return StudyFile(
        path,
        name_below(path, base),
        row["subject"],
        row["session"] or "1",
        _given(row["label"]),
        _given(row["group"]),
        events,
        facts=row.facts(("file", "subject", *_OPTIONAL)),
    )


def _given(text: str) -> str | None:
    return None if text.lower() in ("", "n/a") else text


def _refuse_two_spellings(rows: Sequence[Row], column: str) -> None:
    """`s01` beside `S01` would put one person on both sides of a split."""
    seen: dict[str, Row] = {}
    for row in rows:
        value = row[column]
        plain = re.sub(r"^0+(?=\d+(\.0*)?$)|\.0*$", "", unicodedata.normalize("NFKC", value).casefold())
        first = seen.setdefault(plain, row)
        if first[column] != value:
            raise row.error(
                f"{column} '{value}' is ambiguous beside '{first[column]}' on line {first.line}. "
                "Spell them alike if they are the same, or more differently if they are not."
            )


def _with_groups(files: list[StudyFile], rows: Sequence[Row]) -> list[StudyFile]:
    groups: dict[str, str] = {}
    for file, row in zip(files, rows, strict=True):
        if file.group and groups.setdefault(file.subject, file.group) != file.group:
            raise row.error(
                f"subject {file.subject} is in group '{file.group}' here and '{groups[file.subject]}' above. "
                "A subject has one group; use label for what differs between recordings."
            )
    return [replace(file, group=groups.get(file.subject)) for file in files]

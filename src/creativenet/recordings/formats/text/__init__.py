"""Text with one row for each sample, as Muse, OpenBCI, Mentalab and spreadsheets write it."""

import re
from dataclasses import replace
from pathlib import Path

from creativenet.errors import UserError
from creativenet.recordings.channels import is_site, standard_name
from creativenet.recordings.events import Event
from creativenet.recordings.formats import Contents
from creativenet.recordings.formats.text.layout import HEAD_LINES, find_layout
from creativenet.recordings.limits import check_text, has_rows
from creativenet.recordings.notices import held_notices
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.tables import Row, decode, parse_number, read_rows

NAME = "a text recording"
SUFFIXES = (".csv", ".tsv", ".txt")
KEYS = ("unit", "rate_hz", "channels")
READS_TRIGGER = True
check = check_text


def read(path: Path, settings: ReadSettings) -> Contents:
    from creativenet.recordings.formats.text.signals import from_text

    lines = read_lines(path, settings)
    layout = find_layout(lines[:HEAD_LINES])
    if layout is None:
        raise UserError(
            f"{path} holds no EEG: it has no rows of numbers. A text recording has one row for each sample "
            "and one column for each channel."
        )
    stamped = []
    for part in parts(path):
        if part.stem.endswith("_Meta"):
            about = read_rows(part, (), settings.encoding)[0]
            layout = replace(layout, preamble=f"rate={about['sr']} unit={about['exgunits']}")
        else:
            stamped = [
                _mentalab_marker(row) for row in read_rows(part, ("timestamp", "code"), settings.encoding)
            ]
    return from_text(lines, layout, path, settings, stamped)


def parts(path: Path) -> list[Path]:
    """Mentalab saves its markers and its settings beside `NAME_ExG.csv`."""
    name = path.name.removesuffix("_ExG.csv")
    found = [path.with_name(f"{name}_{part}.csv") for part in ("Marker", "Meta")]
    return [part for part in found if name != path.name and has_rows(part)]


def _mentalab_marker(row: Row) -> Event:
    try:
        return Event(parse_number(row["timestamp"]), 0.0, row["code"])
    except ValueError:
        raise row.error(f"the time stamp '{row['timestamp']}' is not a number. Correct it.") from None


def read_lines(path: Path, settings: ReadSettings) -> list[str]:
    return _lines(decode(path.read_bytes(), path, settings.encoding))


def is_recording(path: Path) -> bool:
    """Manifests, events tables and logs are short or name no channels."""
    if (
        re.search(r"(^|_)(manifest|events|channels|electrodes|scans)$", path.stem.lower())
        or not path.is_file()
        or re.search(r"_(Marker|Meta|ORN)\.csv$", path.name)  # Mentalab's other files
    ):
        return False
    with path.open("rb") as file:
        head = file.read(2**16)
    try:
        with held_notices():  # they are given when the file is read
            lines = _lines(decode(head[: head.rfind(b"\n") // 2 * 2], path))
    except UserError:
        return False
    layout = find_layout(lines[:-1][:60])
    if layout is None:
        return False
    if layout.names is None:
        return "openbci" in layout.preamble.lower() or len(head) == 2**16
    channel = re.compile(r"(eeg|exg|ch|chan|channel|e)[ _.-]*(channel ?)?\d+", re.IGNORECASE)
    named = any(is_site(standard_name(name)) or channel.fullmatch(name) for name in layout.names)
    return named or (path.stat().st_size > 2**18 and layout.width > 2)


def _lines(text: str) -> list[str]:
    return (re.sub(r"\r+\n?", "\n", text) if "\r" in text else text).split("\n")

"""Text with one row for each sample, as Muse, OpenBCI and spreadsheets write it."""

import re
from pathlib import Path

from creativenet.errors import UserError
from creativenet.recordings.channels import is_site, standard_name
from creativenet.recordings.formats import Contents
from creativenet.recordings.formats.text.layout import HEAD_LINES, find_layout
from creativenet.recordings.limits import MAX_TEXT_BYTES, check_file
from creativenet.recordings.notices import held_notices
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.tables import decode

NAME = "a text recording"
SUFFIXES = (".csv", ".tsv", ".txt")
KEYS = ("unit", "rate_hz", "channels")
READS_TRIGGER = True


def read(path: Path, settings: ReadSettings) -> Contents:
    from creativenet.recordings.formats.text.signals import from_text

    lines = read_lines(path, settings)
    layout = find_layout(lines[:HEAD_LINES])
    if layout is None:
        raise UserError(
            f"{path} holds no EEG: it has no rows of numbers. A text recording has one row for each sample "
            "and one column for each channel."
        )
    return from_text(lines, layout, path, settings)


def read_lines(path: Path, settings: ReadSettings) -> list[str]:
    check_file(path, MAX_TEXT_BYTES)
    return _lines(decode(path.read_bytes(), path, settings.encoding))


def is_recording(path: Path) -> bool:
    """Manifests, events tables and logs are short or name no channels."""
    if (
        re.search(r"(^|_)(manifest|events|channels|electrodes|scans)$", path.stem.lower())
        or not path.is_file()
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

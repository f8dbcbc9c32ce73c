"""Neuroelectrics' .easy: text without a header, which the .info file beside it describes."""

import re
from dataclasses import replace
from pathlib import Path

from creativenet.errors import UserError
from creativenet.recordings.formats import Contents
from creativenet.recordings.formats.text import from_text, read_lines
from creativenet.recordings.limits import MAX_TABLE_BYTES, check_file, check_text, damaged
from creativenet.recordings.notices import problem
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.text_columns import HEAD_LINES, find_layout

NAME = "Neuroelectrics text"
SUFFIXES = (".easy",)
KEYS = ("unit", "rate_hz", "channels")
READS_TRIGGER = True
RANK = 1
check = check_text
_CAPS = (8, 20, 32)  # Enobio's and Starstim's numbers of channels


def read(path: Path, settings: ReadSettings) -> Contents:
    """The columns are the EEG in nanovolts, other sensors if they were on, a marker and the time in ms."""
    lines = read_lines(path, settings)
    if (layout := find_layout(lines[:HEAD_LINES])) is None:
        raise damaged(path, "it has no rows of numbers")
    if (last := lines[-1].split()) and len(last[-1]) < len(lines[layout.first_row].split()[-1]):
        raise damaged(path, "it ends in the middle of a line")
    about = ""
    for part in parts(path):
        check_file(part, MAX_TABLE_BYTES)
        about = part.read_bytes().decode("utf-8", "replace")
    names = list(settings.channels or re.findall(r"^\s*Channel +\d+: *(\S+)", about, re.MULTILINE))
    names = names or [f"Ch{n + 1}" for size in _CAPS if 2 <= layout.width - size <= 6 for n in range(size)]
    if not 0 < len(names) <= layout.width - 2:
        raise UserError(
            f"{path} has {layout.width} columns, which do not show how many are EEG. Copy its .info file "
            "beside it, or name the EEG channels with data.read.channels."
        )
    claimed = re.search(r"Number of records of EEG: *(\d+)", about)
    if claimed and (held := sum(map(bool, lines))) < 0.99 * int(claimed[1]):
        problem(
            path,
            f"Its .info file counts {int(claimed[1]):,} samples, and it has {held:,}. It may be cut short.",
        )
    others = [f"Aux {n + 1}" for n in range(layout.width - 2 - len(names))]
    stated = re.search(r"EEG units: *(\w+)", about)
    rate = re.search(r"^\s*EEG sampling rate:.*", about, re.MULTILINE)
    layout = replace(
        layout,
        names=[*names, *others, "Marker", "time"],
        units=[*[stated[1] if stated else "nV"] * len(names), *[""] * len(others), "", "ms"],
        preamble=rate[0] if rate else "",
    )
    return from_text(lines, layout, path, replace(settings, channels=None))


def parts(path: Path) -> list[Path]:
    return [info] if (info := path.with_suffix(".info")).is_file() else []

"""The columns of a text recording: their names, their roles and their values."""

import io
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from creativenet.errors import UserError, nearest
from creativenet.recordings.channels import channel_type, find_channel, say_left_out, strangers
from creativenet.recordings.formats.text.layout import TextLayout, is_comment, split
from creativenet.recordings.formats.text.thousands import maybe_grouped, ungrouped
from creativenet.recordings.limits import check_shape
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.tables import parse_number, refuse_ambiguous

_ROLES = {
    "time": r"t|(lsl|unix|elapsed)?[ _]?(time|times|time[ _]?stamps?)(:\d+hz)?|seconds|время|zeit|시간",
    "counter": r"|#|n|(sample|row|line)s?[ _]?(index|number|no|#)?|index|counter|unnamed: 0",
    "label": r"labels?|class|condition|state|annotations?|elements|event[ _]?id|метка|маркер",
    "unused": r"not used|other|.*formatted.*|date|subject|participant|session|run|trial|epoch|block|-",
}


@dataclass(frozen=True)
class Column:
    place: int
    name: str
    unit: str
    role: str  # one of _ROLES, or an MNE channel type


def describe_columns(layout: TextLayout, path: Path, settings: ReadSettings) -> list[Column]:
    names = layout.names or _openbci_names(layout)
    given = list(settings.channels or ())
    if len(given) == layout.width or (given and names is None):
        names, given = given, []
    elif names is None:
        raise UserError(
            f"{path} has {layout.width} columns and no header. Name them in order, as in "
            "'data.read.channels=[time,Fz,Cz,marker]'; a dash skips one."
        )
    units = layout.units + [""] * len(names)
    columns = [Column(n, name, units[n], _role(name, n)) for n, name in enumerate(names)]
    if given:
        eeg = [column for column in columns if column.role == "eeg"]
        if len(given) != len(eeg):
            raise UserError(
                f"data.read.channels has {len(given)} names, but {path} has {len(eeg)} EEG columns among "
                f"{layout.width}. Give a name for each EEG column, or for every column."
            )
        for column, name in zip(eeg, given, strict=True):
            columns[column.place] = replace(column, name=name, role=_role(name, column.place))
    return _with_trigger(_without_strangers(columns, path, settings), path, settings.trigger)


def _role(name: str, place: int) -> str:
    if not name and place:
        return "unused"
    bare = name.lower().removeprefix("eeg.")
    roles = (role for role, pattern in _ROLES.items() if re.fullmatch(pattern, bare))
    return next(roles, channel_type(name) or "eeg")


def _openbci_names(layout: TextLayout) -> list[str] | None:
    """Before version 5, OpenBCI's GUI wrote no header: a counter, the EEG, three accelerations and times."""
    if "openbci" not in layout.preamble.lower():
        return None
    stated = re.search(r"number of channels\s*=\s*(\d+)", layout.preamble, re.IGNORECASE)
    count = int(stated[1]) if stated else max((n for n in (4, 8, 16) if n + 4 <= layout.width), default=0)
    names = ["Sample Index", *(f"EXG Channel {n}" for n in range(min(count, layout.width)))]
    names += [f"Accel Channel {n}" for n in range(3)]
    names = (names + ["-"] * layout.width)[: layout.width]
    stamps = [n for n, cell in enumerate(layout.cells) if re.fullmatch(r"\d+:\d\d:[\d.,]+|1\d{12}", cell)]
    return ["Timestamp" if [n] == stamps[-1:] else name for n, name in enumerate(names)]


def _without_strangers(columns: list[Column], path: Path, settings: ReadSettings) -> list[Column]:
    """A column such as `rating` is no electrode. It is set aside before the others' unit is worked out."""
    if settings.eeg or settings.montage or settings.prefix or settings.channels:
        return columns
    renames = settings.rename or {}
    eeg = {column: renames.get(column.name, column.name) for column in columns if column.role == "eeg"}
    foreign = strangers(list(eeg.values()), any_names=False)
    found = [column for column, name in eeg.items() if name in foreign]
    if shown := [column.name for column in found if not find_channel([column.name], settings.trigger or "")]:
        say_left_out(path, shown, "they are no part of the cap")
    return [replace(column, role="misc") if column in found else column for column in columns]


def _with_trigger(columns: list[Column], path: Path, trigger: str | None) -> list[Column]:
    if trigger is None:
        return columns
    names = [column.name for column in columns]
    if (found := find_channel(names, trigger)) is None:
        raise UserError(
            f"data.read.trigger={trigger}, but {path} has no such column. {nearest(trigger, names)}"
        )
    return [
        replace(column, role="label" if column.role == "label" else "stim")
        if column.name == found
        else replace(column, role="unused" if column.role in ("stim", "label") else column.role)
        for column in columns
    ]


def read_cells(lines: list[str], layout: TextLayout, columns: list[Column], path: Path) -> pd.DataFrame:
    """The rows below the header, indexed by line number, with a column for each of `columns` by its place.

    `attrs["maybe_grouped"]` lists the columns that were read as decimals and might be thousands.
    """
    header = lines[layout.first_row - 1] if layout.names else None
    blank = f' \t\xa0"{layout.delimiter}'
    numbers = [
        n + 1
        for n in range(layout.first_row, len(lines))
        if lines[n].strip(blank) and lines[n] != header and not is_comment(lines[n])
    ]
    check_shape(path, len(columns), len(numbers), 1)
    _check_widths([(n, lines[n - 1]) for n in numbers], layout, len(columns), len(lines), path)
    rows = [lines[n - 1] for n in numbers]
    worded = [column.place for column in columns if column.role in ("stim", "label", "unused")]
    table = _parsed(rows, layout, len(columns), dict.fromkeys(worded, str))
    places = maybe_grouped(rows, layout, [column.place for column in columns if column.place not in worded])
    if (
        whole := ungrouped(table, places, lambda: _parsed(rows, layout, len(columns), str), path)
    ) is not None:
        return whole.set_axis(numbers)
    table.attrs["maybe_grouped"] = [place for place in places if _has_sign(table[place])]
    return table.set_axis(numbers)


def _has_sign(cells: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(cells) or bool((cells % 1 > 0).any())


def _parsed(rows: list[str], layout: TextLayout, n_columns: int, dtype: Any) -> pd.DataFrame:
    return pd.read_csv(
        io.BytesIO("\n".join(rows).encode()),
        sep=r"\s+" if layout.delimiter == " " else layout.delimiter,
        decimal="," if layout.decimal_comma else ".",
        header=None,
        names=range(max(layout.width, n_columns)),
        index_col=False,
        skipinitialspace=True,
        keep_default_na=False,
        na_values=[""],
        low_memory=False,
        dtype=dtype,
    )


def _check_widths(
    rows: list[tuple[int, str]], layout: TextLayout, n_names: int, n_lines: int, path: Path
) -> None:
    """A row may lack a last, empty marker. Any other difference means that values have slipped."""
    for number, line in rows:
        if layout.width == n_names and line.count(layout.delimiter) == n_names - 1:
            continue
        cells = split(line, layout.delimiter)
        if any(cells[n_names:]):
            raise UserError(
                f"{path}, line {number}: {len(cells)} values under {n_names} column names. If commas are "
                "both the decimal sign and the separator, save it with semicolons; otherwise fix the "
                "header, or name the columns with data.read.channels."
            )
    number = rows[-1][0]
    before, last = (split(line, layout.delimiter) for _, line in (rows[max(len(rows) - 2, 0)], rows[-1]))
    if len(last) < min(layout.width, len(before)) or (number == n_lines and before[-1] and not last[-1]):
        raise UserError(
            f"{path} is cut short in the middle of line {number}. Copy it again, or delete that line."
        )


def numbers_in(cells: pd.Series, column: Column, path: Path) -> np.ndarray:
    """(samples,), with NaN for empty cells."""
    if pd.api.types.is_numeric_dtype(cells):
        return cells.to_numpy(dtype=float)
    refuse_ambiguous(((line, str(cell).strip()) for line, cell in cells.items()), path)
    values = np.full(len(cells), np.nan)
    for row, (line, cell) in enumerate(cells.items()):
        if str(cell).strip().lower() not in ("", "nan", "na", "n/a", "inf", "-inf"):
            try:
                values[row] = parse_number(str(cell))
            except ValueError:
                raise UserError(
                    f"{path}, line {line}: '{str(cell)[:40]}' in the column {column.name} is not a number. "
                    "Correct it, or skip the column with a dash in data.read.channels."
                ) from None
    return values

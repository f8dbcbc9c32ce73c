"""The columns of a text recording: where they start, what separates them, their names, roles and values."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from creativenet.errors import UserError, nearest
from creativenet.recordings.channels import channel_type, find_channel, say_left_out, strangers
from creativenet.recordings.limits import check_shape
from creativenet.recordings.notices import notice
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.tables import filled, parse_number, refuse_ambiguous
from creativenet.recordings.units import PLAUSIBLE_UV, amplitudes

HEAD_LINES = 600
_NUMBER = re.compile(
    r"[-+−]?(\d+([.,'\s]\d{3})*([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?(?<!,)|[-+]?(nan|inf)", re.IGNORECASE
)
_UNIT = r"[µμumn]?V|мкВ|microvolts?|s|sec|seconds|ms|msec|us|µs"
_COMMENT = ("%", "#", "//")
# Emotiv's first exports have no header row. Their title line lists the columns.
_EMOTIV_LABELS = re.compile(r"\blabels: ?(COUNTER [\w ]+)", re.IGNORECASE)
_ROLES = {
    "time": r"t|(lsl|unix|elapsed)?[ _]?(time|times|time[ _]?stamps?)(:\d+hz)?|seconds|время|zeit|시간",
    "counter": r"|#|n|(sample|row|line)s?[ _]?(index|number|no|#)?|index|counter|unnamed: 0",
    "label": r"labels?|class|condition|state|annotations?|elements|event[ _]?id|метка|маркер",
    "unused": r"not used|other|.*formatted.*|date|subject|participant|session|run|trial|epoch|block|-",
}
_GROUPED = {sign: rf"([-+]?(0|[1-9][0-9]{{0,2}}(\{sign}[0-9]{{3}})*))?" for sign in ",."}
_SAMPLED_ROWS = 200
_FAINTEST_V = PLAUSIBLE_UV[0] * 1e-6


@dataclass(frozen=True)
class TextLayout:
    delimiter: str  # a space stands for any run of white space
    first_row: int  # the index of the first line of numbers
    width: int
    decimal_comma: bool
    names: list[str] | None
    units: list[str]  # for each name; '' where none is stated
    preamble: str
    cells: list[str]  # of the first row of numbers


def find_layout(lines: list[str]) -> TextLayout | None:
    """From a file's first lines. None if they hold no rows of numbers."""
    splittings = {delimiter: [_split(line, delimiter) for line in lines] for delimiter in "\t;,| "}
    delimiter = max(splittings, key=lambda delimiter: _fit(splittings[delimiter]))
    rows = splittings[delimiter]
    numeric = [n for n, cells in enumerate(rows) if _is_data(cells)]
    if not numeric or 2 * len(numeric) < sum(any(row) and not _is_event(row) for row in rows[numeric[0] :]):
        return None
    width = Counter(len(rows[n]) for n in numeric).most_common(1)[0][0]
    numeric = [n for n in numeric if 2 * filled(rows[n]) > filled(rows[numeric[len(numeric) // 2]])]
    first = start = numeric[0]
    for n in reversed(range(start)):
        if _is_event(rows[n]):
            first = n
        elif any(rows[n]):
            break
    above = [_uncommented(cells) for cells in rows[:first] if _names_columns(cells, rows[start])]
    if listed := _EMOTIV_LABELS.search("\n".join(lines[:first])):
        above = [listed[1].split()]
    if not above and len(numeric) > 1 and not _is_number(rows[first][0]) and _is_number(rows[numeric[1]][0]):
        above, first = [rows[first]], numeric[1]  # time,1,2,3
    names, units = _header(above)
    signs = Counter(
        re.sub(r"[^.,]", "", cell)[-1:] for n in numeric[:50] for cell in rows[n] if _is_number(cell)
    )
    decimal_comma = signs[","] > signs["."]
    preamble = "\n".join(lines[:first])
    return TextLayout(delimiter, first, width, decimal_comma, names, units, preamble, rows[start])


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.replace("\u200b", "").strip() for cell in cells]


def _is_comment(text: str) -> bool:
    """A spreadsheet's `#DIV/0!` is a broken value, not a comment."""
    return text.startswith(_COMMENT) and not re.match(r"#(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?)", text)


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _is_data(cells: list[str]) -> bool:
    count = sum(map(_is_number, cells))
    return count > 0 and 2 * count >= filled(cells) and not _is_comment(cells[0])


def _is_event(cells: list[str]) -> bool:
    """Mind Monitor gives a marker a row of its own: a time of day, empty cells and a name."""
    stamped = any(re.fullmatch(r"([\d./-]+[ T])?\d+:\d\d:\d\d([.,]\d+)?", cell) for cell in cells)
    return stamped and 1 < filled(cells) <= len(cells) / 2


def _fit(rows: list[list[str]]) -> tuple[float, int]:
    """The share of cells that are numbers in the last rows, then their number."""
    cells = [cell for row in [row for row in rows if any(row)][-20:] if _is_data(row) for cell in row if cell]
    return (round(sum(map(_is_number, cells)) / len(cells), 2), len(cells)) if cells else (0.0, 0)


def _names_columns(cells: list[str], data: list[str]) -> bool:
    """Titles and comments are narrower than the table, or read `key = value`."""
    if not any(cells) or re.search(r"=|:\s|:$", " ".join(cells)):
        return False
    if _is_comment(cells[0]):
        return len(_uncommented(cells)) == len(data) > 1
    return filled(cells) > 1 or filled(data) <= 2


def _uncommented(cells: list[str]) -> list[str]:
    first = cells[0].lstrip("%#/ ")
    return cells[1:] if cells[0] and not first and cells[0] != "#" else [first, *cells[1:]]


def _header(above: list[list[str]]) -> tuple[list[str] | None, list[str]]:
    """Units stand in a row of their own, or after the names: `Fz (µV)`, `time_ms`."""
    if not above:
        return None, []
    if len(above) > 1 and all(
        re.fullmatch(rf"[(\[]?({_UNIT}|-|)[)\]]?", cell, re.IGNORECASE) for cell in above[-1]
    ):
        units = [cell.strip("()[]-") for cell in above[-1]]
        return above[-2], (units + [""] * len(above[-2]))[: len(above[-2])]
    matches = [re.fullmatch(rf"(.+?)[\s_,/(\[]+({_UNIT})[)\]]?", cell, re.IGNORECASE) for cell in above[-1]]
    names = [match[1] if match else cell for match, cell in zip(matches, above[-1], strict=True)]
    return names, [match[2] if match else "" for match in matches]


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
        if lines[n].strip(blank) and lines[n] != header and not _is_comment(lines[n])
    ]
    check_shape(path, len(columns), len(numbers), 1)
    _check_widths([(n, lines[n - 1]) for n in numbers], layout, len(columns), len(lines), path)
    rows = [lines[n - 1] for n in numbers]
    worded = [column.place for column in columns if column.role in ("stim", "label", "unused")]
    table = _parsed(rows, layout, len(columns), dict.fromkeys(worded, str))
    places = _maybe_grouped(rows, layout, [column.place for column in columns if column.place not in worded])
    if (
        whole := _ungrouped(table, places, lambda: _parsed(rows, layout, len(columns), str), path)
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
        cells = _split(line, layout.delimiter)
        if any(cells[n_names:]):
            raise UserError(
                f"{path}, line {number}: {len(cells)} values under {n_names} column names. If commas are "
                "both the decimal sign and the separator, save it with semicolons; otherwise fix the "
                "header, or name the columns with data.read.channels."
            )
    number = rows[-1][0]
    before, last = (_split(line, layout.delimiter) for _, line in (rows[max(len(rows) - 2, 0)], rows[-1]))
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


def _maybe_grouped(lines: Sequence[str], layout: TextLayout, places: Sequence[int]) -> list[int]:
    """Those of the columns at `places` whose numbers, in a sample of rows, could be grouped whole ones."""
    rows = [_split(line, layout.delimiter) for line in lines[:: len(lines) // _SAMPLED_ROWS + 1]]
    cells = pd.DataFrame(rows).reindex(columns=places).fillna("").astype(str)
    signs = "," if layout.delimiter == "," else ",."
    return [at for at in places if any(cells[at].str.fullmatch(_GROUPED[sign]).all() for sign in signs)]


def _ungrouped(
    table: pd.DataFrame, places: list[int], as_text: Callable[[], pd.DataFrame], path: Path
) -> pd.DataFrame | None:
    """The table without its separators, if its numbers prove that they are such; else None.

    The proof is a number with two of them, or a column that passes from 999 to 1,000.
    """
    suspects = [
        place
        for place in places
        if not pd.api.types.is_numeric_dtype(table[place]) or _passes_1000(table[place].to_numpy(float))
    ]
    if not suspects:
        return None
    texts = as_text()[places].fillna("").apply(lambda cells: cells.str.strip())
    for sign, pattern in _GROUPED.items():
        grouped = [place for place in places if texts[place].str.fullmatch(pattern).all()]
        if any(_proves(texts[place], sign) for place in suspects if place in grouped):
            notice(path, f"'{sign}' is read as a thousands separator.")
            table = table.copy()
            for place in grouped:
                table[place] = pd.to_numeric(texts[place].str.replace(sign, ""))
            return table
    return None


def scale_for_grouping(volts: np.ndarray, sfreq: float, path: Path) -> float:
    """1000 if (channels, samples) that were all written like 4,199 are too faint for EEG as decimals."""
    sizes = amplitudes(volts, sfreq)
    if not sizes.any() or not _FAINTEST_V / 1000 < np.median(sizes[sizes > 0]) < _FAINTEST_V:
        return 1.0
    notice(path, "values such as 4,199 or 4.199 are read as 4199: as decimals they are too small for EEG.")
    return 1000.0


def _passes_1000(as_decimals: np.ndarray) -> bool:
    sizes = np.abs(as_decimals[np.isfinite(as_decimals)])
    whole = sizes % 1 == 0
    return bool((sizes[whole] >= 500).any() and (sizes[~whole] < 10).any())


def _proves(cells: pd.Series, sign: str) -> bool:
    if (cells.str.count(rf"\{sign}") > 1).any():
        return True
    return _passes_1000(pd.to_numeric(cells.str.replace(sign, ".")).to_numpy(float))

"""Where the numbers of a text recording start, what separates them, and what its columns are called."""

import csv
import re
from collections import Counter
from dataclasses import dataclass

HEAD_LINES = 600
_NUMBER = re.compile(
    r"[-+−]?(\d+([.,'\s]\d{3})*([.,]\d*)?|[.,]\d+)(e[-+]?\d+)?(?<!,)|[-+]?(nan|inf)", re.IGNORECASE
)
_UNIT = r"[µμumn]?V|мкВ|microvolts?|s|sec|seconds|ms|msec|us|µs"
_COMMENT = ("%", "#", "//")
# Emotiv's first exports have no header row. Their title line lists the columns.
_EMOTIV_LABELS = re.compile(r"\blabels: ?(COUNTER [\w ]+)", re.IGNORECASE)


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
    splittings = {delimiter: [split(line, delimiter) for line in lines] for delimiter in "\t;,| "}
    delimiter = max(splittings, key=lambda delimiter: _fit(splittings[delimiter]))
    rows = splittings[delimiter]
    numeric = [n for n, cells in enumerate(rows) if _is_data(cells)]
    if not numeric or 2 * len(numeric) < sum(any(row) and not _is_event(row) for row in rows[numeric[0] :]):
        return None
    width = Counter(len(rows[n]) for n in numeric).most_common(1)[0][0]
    numeric = [n for n in numeric if 2 * _filled(rows[n]) > _filled(rows[numeric[len(numeric) // 2]])]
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


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.replace("\u200b", "").strip() for cell in cells]


def is_comment(text: str) -> bool:
    """A spreadsheet's `#DIV/0!` is a broken value, not a comment."""
    return text.startswith(_COMMENT) and not re.match(r"#(DIV/0!|N/A|VALUE!|REF!|NUM!|NAME\?)", text)


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _is_data(cells: list[str]) -> bool:
    count = sum(map(_is_number, cells))
    return count > 0 and 2 * count >= _filled(cells) and not is_comment(cells[0])


def _is_event(cells: list[str]) -> bool:
    """Mind Monitor gives a marker a row of its own: a time of day, empty cells and a name."""
    stamped = any(re.fullmatch(r"([\d./-]+[ T])?\d+:\d\d:\d\d([.,]\d+)?", cell) for cell in cells)
    return stamped and 1 < _filled(cells) <= len(cells) / 2


def _fit(rows: list[list[str]]) -> tuple[float, int]:
    """The share of cells that are numbers in the last rows, then their number."""
    cells = [cell for row in [row for row in rows if any(row)][-20:] if _is_data(row) for cell in row if cell]
    return (round(sum(map(_is_number, cells)) / len(cells), 2), len(cells)) if cells else (0.0, 0)


def _names_columns(cells: list[str], data: list[str]) -> bool:
    """Titles and comments are narrower than the table, or read `key = value`."""
    if not any(cells) or re.search(r"=|:\s|:$", " ".join(cells)):
        return False
    if is_comment(cells[0]):
        return len(_uncommented(cells)) == len(data) > 1
    return _filled(cells) > 1 or _filled(data) <= 2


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

"""Tables as people save them: CSV, TSV or xlsx, in any encoding, with titles, padding and empty rows."""

import codecs
import io
import itertools
import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from creativenet.errors import UserError
from creativenet.recordings.limits import MAX_TABLE_BYTES, MAX_TABLE_CELLS, MAX_TABLE_ROWS, check_file
from creativenet.recordings.notices import notice

# EUC-KR is the part of cp949 that everyday Korean uses; the rest would accept most Cyrillic, and "µV".
_CODE_PAGES = ["cp1252", "cp1251", "euc_kr"]
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_DELIMITERS = ("\t", ";", ",", "|")
_INVISIBLE = str.maketrans("\xa0", " ", "\u200b\ufeff")
_HEADER_LINES = 50
Line = tuple[int, list[str]]  # its number in the file, and its cells


@dataclass(frozen=True)
class Row:
    """One row of a table. A cell that is empty, or whose column is absent, is ''."""

    path: Path
    line: int
    cells: dict[str, str]
    titles: Mapping[str, str] = field(default_factory=dict, compare=False)  # columns as the header has them

    def __getitem__(self, column: str) -> str:
        return self.cells.get(column, "")

    def facts(self, used: Collection[str]) -> tuple[tuple[str, str], ...]:
        """(column as written, text) of each cell that is not in the `used` columns."""
        return tuple(
            (self.titles.get(column, column), text)
            for column, text in self.cells.items()
            if column not in used
        )

    def error(self, message: str) -> UserError:
        return UserError(f"{self.path}, line {self.line}: {message}")

    def number(self, column: str, complaint: str) -> float:
        """The cell's number. If it holds none, the error is `complaint`."""
        try:
            return parse_number(self[column])
        except ValueError:
            raise self.error(complaint) from None


def read_rows(
    path: Path,
    required: Sequence[str] = (),
    encoding: str | None = None,
    aliases: Mapping[str, str] | None = None,
) -> list[Row]:
    """The rows below the header: the line that has the `required` columns, and the most of the `aliases`.

    Column names are in lower case. `aliases` maps other spellings to them, ignoring punctuation.
    """
    spellings = {name: name for name in required} | dict(aliases or {})
    known, first = set(spellings.values()), None
    for lines in read_sheets(path, encoding):
        first, width, scores = first or lines, 0 if required else _usual_width(lines), {}
        for place, (_, cells) in enumerate(lines[:_HEADER_LINES]):
            names = set(_column_names(cells, spellings))
            if names >= set(required) and filled(cells) >= width:
                scores[place] = len(names & known)
        if scores:
            return rows_below(path, lines, max(scores, key=scores.__getitem__), spellings)
    if first is None:
        raise UserError(f"{path} is empty. It needs a header row and at least one row below it.")
    header = next(cells for _, cells in first if filled(cells) >= _usual_width(first))
    missing = [name for name in required if name not in _column_names(header, spellings)]
    raise UserError(
        f"{path} has no column {' or '.join(map(repr, missing or required))}; its header reads: "
        f"{', '.join(header)[:200]}. Give it a header row with the columns {', '.join(required)}."
    )


def read_sheets(path: Path, encoding: str | None = None) -> Iterator[list[Line]]:
    """The lines that are not empty: of each sheet, or of a text split at each delimiter that it may have."""
    check_file(path, MAX_TABLE_BYTES)
    is_workbook = path.suffix.lower() in (".xlsx", ".xlsm")
    for sheet in _worksheets(path) if is_workbook else _splittings(path, encoding):
        tidy = ((number, [cell.translate(_INVISIBLE).strip() for cell in cells]) for number, cells in sheet)
        if lines := [line for line in tidy if any(line[1])]:
            yield lines


def rows_below(
    path: Path, lines: Sequence[Line], place: int, aliases: Mapping[str, str] | None = None
) -> list[Row]:
    """The rows under the header `lines[place]`. A `#` and a remark, alone on a line, is a comment."""
    header = [re.sub(r"^#\s*(?=\w)", "", lines[place][1][0]), *lines[place][1][1:]]
    names = _column_names(header, aliases or {})
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise UserError(f"{path} has two columns named '{repeated[0]}'. Rename or remove one.")
    rows, titles, keys = [], dict(zip(names, header, strict=True)), list(map(_key, header))
    for number, cells in lines[place + 1 :]:
        if cells[0].startswith("# ") and filled(cells) == 1 < filled(header):
            notice(path, f"line {number} is read as a comment: {cells[0][:60]}")
        elif any(cells[len(names) :]):
            raise UserError(
                f"{path}, line {number}: {len(cells)} values under {len(names)} column names. Put quotes "
                "around values that hold the separator (decimal commas too), or separate columns with "
                "semicolons."
            )
        elif _key(cells[0]) != keys[0] or list(map(_key, cells)) != keys:  # tables pasted together
            padded = cells + [""] * len(names)
            named = {name: cell for name, cell in zip(names, padded, strict=False) if name}
            rows.append(Row(path, number, named, titles))
    if not rows:
        raise UserError(f"{path} has a header but no rows. Add at least one.")
    return rows


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """`content` as composed Unicode. `encoding` is the code page of text that is not Unicode."""
    is_wide = b"\0" in content[:4] or content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if not is_wide:
        with suppress(UnicodeDecodeError):  # charset-normalizer takes some valid UTF-8 for Korean
            return _composed(content.decode("utf-8"))
    encoding = encoding if encoding and not is_wide else _likeliest_encoding(content, path, is_wide)
    try:
        return _composed(content.decode(encoding))
    except LookupError:
        raise UserError(
            f"data.read.encoding={encoding} is not an encoding. Use a name such as cp1251, cp1252 or cp949."
        ) from None
    except UnicodeError:
        raise UserError(
            f"{path} is not {encoding} text, or is damaged or cut short. Save it as UTF-8, or name its code "
            "page, as in data.read.encoding=cp1250."
        ) from None


def parse_number(text: str) -> float:
    """A finite number with a decimal point or comma, and perhaps grouped thousands. Raises ValueError."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-").strip()
    text = re.sub(r"(?<=\d)[\s'’](?=\d{3}(?!\d))|(?<=^[-+])\s+", "", text)
    if "," in text and "." in text:  # the earlier one groups thousands
        text = text.replace(min(",.", key=text.index), "")
    value = float(text.replace(",", ".").replace("_", "?"))
    if not math.isfinite(value):
        raise ValueError(text)
    return value


def refuse_ambiguous(numbers: Iterable[tuple[int, str]], path: Path) -> None:
    """`1,500` is 1.5, unless other numbers show that the decimal sign is the point. Takes (line, text)."""
    doubtful: dict[str, tuple[int, str]] = {}
    decimal_signs = set()
    for line, text in numbers:
        if match := re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,])\d{3}", text):
            doubtful.setdefault(match[1], (line, text))
        elif match := re.search(r"([.,])\d+$", text):
            decimal_signs.add(match[1])
    for sign, (line, text) in doubtful.items():
        if (decimal_signs | doubtful.keys()) - {sign} and sign not in decimal_signs:
            raise UserError(
                f"{path}, line {line}: {text} is ambiguous, because other numbers have another decimal "
                "sign. Save the file with one decimal sign and no thousands separator."
            )


def _likeliest_encoding(content: bytes, path: Path, is_wide: bool) -> str:
    from charset_normalizer import from_bytes

    # It judges prose, so it gets the words in question without the numbers, and enough of them.
    found = re.finditer(rb"[A-Za-z]{0,20}[\x80-\xff][A-Za-z\x80-\xff]*", content)
    words = list(dict.fromkeys(match[0] for match in itertools.islice(found, 500)))
    sample, among = (content[:4096], _WIDE) if is_wide else (b" ".join(words * 20), _CODE_PAGES)
    best = from_bytes(sample, steps=1, chunk_size=2**14, threshold=math.inf, cp_isolation=among).best()
    encoding = best.encoding.replace("euc_kr", "cp949") if best else "utf-8"
    if best and not is_wide:
        word = words[0].decode(encoding)[:40]
        notice(path, f"not Unicode; read as {encoding} ('{word}'). Set data.read.encoding if that is wrong.")
    return encoding


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _column_names(cells: list[str], aliases: Mapping[str, str]) -> list[str]:
    """An alias gives way to a column that already has the name."""
    names, spellings = [cell.lower() for cell in cells], {_key(k): v for k, v in aliases.items()}
    for place, name in enumerate(names):
        if (proper := spellings.get(_key(name))) and proper not in names:
            names[place] = proper
    return names


def filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _usual_width(lines: list[Line]) -> int:
    widths = Counter(filled(cells) for _, cells in lines[:200])
    return max(widths, key=lambda width: (widths[width] * width, width), default=0)


def _splittings(path: Path, encoding: str | None) -> Iterator[list[Line]]:
    """The most probable delimiter comes first."""
    import pandas as pd

    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UserError(
            f"{path} is a spreadsheet in a format that cannot be read. Save it as .xlsx or as CSV."
        )
    text = re.sub(r"\r+\n?", "\n", decode(content, path, encoding)).replace("\0", "")
    records = re.sub(r'"[^"]*"', "", text).split("\n")  # a quoted cell may run over several lines
    counts = {sign: sum(sign in record for record in records) for sign in _DELIMITERS}
    delimiters = sorted(filter(counts.get, counts), key=lambda sign: -counts[sign])
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):  # Excel's hint
        delimiters, text = [declared[1]], text[declared.end() - 1 :]
    if not text.strip():
        return
    written = text.split("\n")
    for rank, delimiter in enumerate(delimiters or [" " if path.suffix.lower() == ".txt" else ","]):
        width = 1 + max(line.count(delimiter) for line in [*records, *written])
        _check_size(path, len(written) - 1, width)
        try:
            table = pd.read_csv(
                io.StringIO(text),
                sep=delimiter,
                names=range(width),
                index_col=False,
                dtype=object,
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
        except pd.errors.ParserError as error:
            if rank:
                continue
            row = re.search(r"row (\d+)", str(error))
            where = f", line {int(row[1]) + 1}" if row else ""
            raise UserError(f"{path}{where}: a quote is never closed. Close or remove it.") from None
        lines, number = [], 1
        for cells in table.to_numpy().tolist():
            length = written[number - 1].count(delimiter) + 1  # pandas pads every row to the widest
            while len(cells) > length and not cells[-1]:
                cells.pop()
            lines.append((number, cells))
            number += 1 + "".join(cells).count("\n")
        yield lines


def _worksheets(path: Path) -> list[list[Line]]:
    """Not `pandas.read_excel`, which drops the number formats and visits every empty cell."""
    import zipfile

    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_TABLE_BYTES:
                raise ValueError(f"it unpacks to over {MAX_TABLE_BYTES // 2**20} MiB, the limit for a table")
        # Its warnings are about styles, which are unused.
        with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            return [_worksheet(path, sheet) for sheet in book.worksheets]
    except UserError:
        raise
    except Exception as error:
        raise UserError(
            f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV."
        ) from None


def _worksheet(path: Path, sheet: Any) -> list[Line]:
    from openpyxl.cell.read_only import ReadOnlyCell

    sheet.reset_dimensions()  # some programs write wrong ones
    # openpyxl would pad each row up to its last formatted cell, which may be the 16,384th.
    sheet._get_row = lambda cells, *_: [ReadOnlyCell(sheet, **cell) for cell in cells]
    rows = {}
    for number, row in enumerate(sheet.iter_rows(max_row=2**20), 1):  # as many as Excel has
        if cells := {cell.column: _shown(cell) for cell in row if cell.value is not None}:
            rows[number] = cells
    columns = sorted({column for row in rows.values() for column in row})
    _check_size(path, len(rows), len(columns))
    return [(number, [row.get(column, "") for column in columns]) for number, row in rows.items()]


def _shown(cell: Any) -> str:
    """With the zeros that Excel shows: 7 in the format 000 is subject 007, and 1.1 in 0.00 is item 1.10."""
    value = cell.value
    if not isinstance(value, int | float) or isinstance(value, bool):
        return str(value).removesuffix(" 00:00:00")
    zeros = re.fullmatch(r"(0+)(?:\.(0+))?", cell.number_format or "")
    if value == int(value):
        return str(int(value)).zfill(len(zeros[1]) if zeros else 0)
    padded = f"{value:.{len(zeros[2] or '') if zeros else 0}f}"
    return padded if float(padded) == value else str(value)


def _check_size(path: Path, n_rows: int, n_columns: int) -> None:
    if n_rows > MAX_TABLE_ROWS or n_rows * n_columns > MAX_TABLE_CELLS:
        raise UserError(
            f"{path} has {n_rows:,} rows of up to {n_columns:,} cells. The limit for a table is "
            f"{MAX_TABLE_ROWS:,} rows and {MAX_TABLE_CELLS:,} cells. Check the path."
        )

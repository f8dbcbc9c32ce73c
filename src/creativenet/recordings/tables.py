"""Tables as people save them: CSV, TSV or xlsx, in any encoding, with titles, padding and empty rows.

Bytes to text, for files saved as Unicode or in a Windows code page.
"""

import codecs
import csv
import io
import math
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from creativenet.errors import UserError
from creativenet.recordings.limits import MAX_TABLE_BYTES, MAX_TABLE_ROWS, check_file
from creativenet.recordings.notices import notice

if TYPE_CHECKING:
    import pandas as pd


_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PUNCTUATION = "\xa0°±«»–—‘’“”„…€№§©®™·×µ²³"
_ACCENTED, _UPPER, _LOWER = "[À-ÖØ-öø-ÿŒœŠšŽž]{1,2}", "[А-ЯЁІЇЄҐ]", "[а-яёіїєґ]+"
# How a word looks in each code page's languages. The three rarely overlap: Korean read as Cyrillic has
# capitals and signs inside words, and Cyrillic read as Western has no plain letters.
_SPELLINGS = {
    "cp1252": rf"(?:{_ACCENTED})?[A-Za-z]+(?:{_ACCENTED}[A-Za-z]+)*(?:{_ACCENTED})?|[àéèÀÉ]",
    "cp1251": rf"{_UPPER}+|{_UPPER}?{_LOWER}(?:{_UPPER}{_LOWER})*{_UPPER}?",
    "cp949": r"[A-Za-z가-힣]+",
}


def unicode_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark, or UTF-16's zero bytes, give away."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 and min(even, odd) < max(even, odd) / 8:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    """`content` as composed Unicode. `encoding` applies only where the content is not Unicode."""
    marked = unicode_encoding(content)
    try:
        text = content.decode(marked or "utf-8")
    except UnicodeDecodeError:
        if marked:
            raise UserError(
                f"{path} starts as {marked} text but is damaged or cut short. Save it again."
            ) from None
        text = _decode_as(content, path, encoding or _code_page(content, path))
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))


def decode_all(texts: list[str], path: Path, encoding: str | None) -> list[str]:
    """Names that a reader took for Latin-1, in the encoding that they really have."""
    if all(text.isascii() for text in texts):
        return texts
    return decode("\n".join(texts).encode("latin-1"), path, encoding).split("\n")


def _decode_as(content: bytes, path: Path, encoding: str) -> str:
    try:
        return content.decode(encoding)
    except LookupError:
        raise UserError(
            f"data.read.encoding={encoding} is not an encoding. Use a name such as cp1251, cp1252 or cp949."
        ) from None
    except UnicodeError:
        raise UserError(
            f"{path} is not {encoding} text. Save it as UTF-8, or change data.read.encoding."
        ) from None


def _code_page(content: bytes, path: Path) -> str:
    lines = [line for line in content.splitlines() if not line.isascii()]
    sample = b"\n".join(list(dict.fromkeys(lines))[:500])
    readings = {page: words for page in _SPELLINGS if (words := _words(sample, page)) is not None}
    if len(readings) > 1 and not readings.get("cp1252", ["letters"]):
        return "cp1252"  # only signs such as µ and °
    if len(readings) == 1:
        [(page, words)] = readings.items()
        if words:
            notice(
                path, f"not Unicode; read as {page} ('{words[0]}'). Set data.read.encoding if that is wrong."
            )
        return page
    if readings:
        options = " or ".join(f"{page} ('{words[0]}')" for page, words in readings.items() if words)
    else:
        from charset_normalizer import from_bytes

        best = from_bytes(sample).best()
        options = best.encoding if best else "no text at all"
    raise UserError(
        f"{path} is not Unicode, and its code page is ambiguous: it may be {options}. "
        "Save it as UTF-8, or name the code page, as in data.read.encoding=cp1251."
    )


def _words(sample: bytes, page: str) -> list[str] | None:
    """The non-ASCII words of `sample` in `page`, or None if one of them is spelled like no word."""
    try:
        # EUC-KR is the part of cp949 that everyday Korean uses; the rest would accept most Cyrillic.
        text = sample.decode("euc_kr" if page == "cp949" else page)
    except UnicodeDecodeError:
        return None
    words = [word for word in re.split(rf"[\x00-@\[-`{{-\x7f{_PUNCTUATION}]+", text) if not word.isascii()]
    return words if all(re.fullmatch(_SPELLINGS[page], word) for word in words) else None


_DELIMITERS = ("\t", ";", ",", "|")
_INVISIBLE = str.maketrans("\xa0", " ", "\0\u200b\ufeff")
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


def read_table(path: Path | str, required: Sequence[str] = (), encoding: str | None = None) -> "pd.DataFrame":
    """The table as trimmed strings ('' where empty), with lower-case column names."""
    import pandas as pd

    return pd.DataFrame([row.cells for row in read_rows(Path(path), required, encoding)], dtype=str)


def read_rows(
    path: Path,
    required: Sequence[str] = (),
    encoding: str | None = None,
    aliases: Mapping[str, str] | None = None,
) -> list[Row]:
    """The rows below the header, which is the first line that holds the `required` columns.

    Column names are in lower case. `aliases` maps other spellings to them, ignoring punctuation.
    """
    check_file(path, MAX_TABLE_BYTES)
    spellings = {_key(name): name for name in required} | {_key(k): v for k, v in (aliases or {}).items()}
    readings = _sheets(path) if path.suffix.lower() in (".xlsx", ".xlsm") else _splittings(path, encoding)
    for lines in readings:
        for place, (_, cells) in enumerate(lines[:50]):
            names = _column_names(cells, spellings)
            if set(required) <= set(names) and (required or _filled(cells) >= _usual_width(lines)):
                return _rows(path, names, cells, lines[place + 1 :])
    lines = next(iter(readings), [])
    if not lines:
        raise UserError(f"{path} is empty. It needs a header row and at least one row below it.")
    header = next(cells for _, cells in lines if _filled(cells) >= _usual_width(lines))
    missing = [name for name in required if name not in _column_names(header, spellings)]
    raise UserError(
        f"{path} has no column {' or '.join(map(repr, missing or required))}; its header reads: "
        f"{', '.join(header)[:200]}. Give it a header row with the columns {', '.join(required)}."
    )


def parse_number(text: str) -> float:
    """A finite number with a decimal point or a decimal comma. Raises ValueError."""
    text = re.sub(r"\s", "", unicodedata.normalize("NFKC", text)).replace("−", "-")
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


def _key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _column_names(cells: list[str], spellings: dict[str, str]) -> list[str]:
    """An alias gives way to a column that already has the name."""
    names = [cell.lower() for cell in cells]
    for place, name in enumerate(names):
        if (proper := spellings.get(_key(name))) and proper not in names:
            names[place] = proper
    return names


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _usual_width(lines: list[Line]) -> int:
    widths = Counter(_filled(cells) for _, cells in lines[:200])
    return max(widths, key=lambda width: (widths[width] * width, width), default=0)


def _rows(path: Path, names: list[str], header: list[str], lines: list[Line]) -> list[Row]:
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise UserError(f"{path} has two columns named '{repeated[0]}'. Rename or remove one.")
    rows, titles = [], dict(zip(names, header, strict=True))
    for number, cells in lines:
        if any(cells[len(names) :]):
            raise UserError(
                f"{path}, line {number}: {len(cells)} values under {len(names)} column names. Put quotes "
                "around values that hold the separator (decimal commas too), or separate columns with "
                "semicolons."
            )
        if [_key(cell) for cell in cells] != [_key(name) for name in names]:  # tables pasted together
            padded = cells + [""] * len(names)
            named = {name: cell for name, cell in zip(names, padded, strict=False) if name}
            rows.append(Row(path, number, named, titles))
    if not rows:
        raise UserError(f"{path} has a header but no rows. Add at least one.")
    return rows


def _tidy(number: int, cells: Sequence[str]) -> Line:
    return number, [cell.translate(_INVISIBLE).strip() for cell in cells]


def _splittings(path: Path, encoding: str | None) -> list[list[Line]]:
    """The text split at each possible delimiter, the most probable first."""
    content = path.read_bytes()
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise UserError(
            f"{path} is a spreadsheet in a format that cannot be read. Save it as .xlsx or as CSV."
        )
    text = re.sub(r"\r+\n?", "\n", decode(content, path, encoding))
    if text.count("\n") > MAX_TABLE_ROWS:
        raise UserError(f"{path} has over {MAX_TABLE_ROWS:,} rows, the limit for a table. Check the path.")
    delimiters = [delimiter for delimiter in _DELIMITERS if delimiter in text[:20_000]] or [
        " " if path.suffix.lower() == ".txt" else ","
    ]
    if declared := re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE):  # Excel's hint
        delimiters, text = [declared[1]], text[declared.end() - 1 :]
    readings = [_split(path, text, delimiter) for delimiter in delimiters]
    return sorted(readings, key=lambda lines: -sum(len(cells) > 1 for _, cells in lines))


def _split(path: Path, text: str, delimiter: str) -> list[Line]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [_tidy(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise UserError(
            f"{path}, line {reader.line_num}: {error}. Look for a quote that is never closed."
        ) from None
    if text.count('"') % 2 and any("\n" in cell for _, cells in lines for cell in cells):
        number = next(n for n, line in enumerate(text.split("\n"), 1) if line.count('"') % 2)
        raise UserError(f"{path}, line {number}: a quote is never closed. Close or remove it.")
    return [line for line in lines if any(line[1]) and not line[1][0].startswith("# ")]


def _sheets(path: Path) -> list[list[Line]]:
    import zipfile

    import openpyxl

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > 4 * MAX_TABLE_BYTES:
                raise ValueError("it unpacks to more than any table needs")
        with (
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
        ):  # about styles, which are unused
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            sheets = []
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs write wrong ones
                lines = [
                    _tidy(n, [_shown(cell) for cell in row]) for n, row in enumerate(sheet.iter_rows(), 1)
                ]
                sheets.append([line for line in lines if any(line[1])])
    except Exception as error:
        raise UserError(
            f"{path} cannot be read as a workbook ({error}). Save it again as .xlsx or CSV."
        ) from None
    return [lines for lines in sheets if lines]


def _shown(cell: Any) -> str:
    """A cell as Excel shows it: the number 7 in the format 000 is subject 007."""
    value = cell.value
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        zeros = cell.number_format if re.fullmatch("0+", cell.number_format or "") else ""
        return str(int(value)).zfill(len(zeros))
    return "" if value is None else str(value).removesuffix(" 00:00:00")

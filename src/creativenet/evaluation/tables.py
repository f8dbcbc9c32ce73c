"""CSV files in which a user's text stays text, even when a spreadsheet opens them."""

import csv
import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

import pandas as pd
from packaging.version import Version

from creativenet.files import whole_file

# Text that already starts with apostrophes gains one more, so that the escape can be undone.
_FORMULA = re.compile(r"'*(\s*[=+\-@]|[\t\r])")
_NUMBER = re.compile(r"[+-](\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
# By default, pandas before 3.1 may misread a number's last digit. Later ones deprecate the option.
_EXACT: dict[str, Any] = {"float_precision": "round_trip"} if Version(pd.__version__) < Version("3.1") else {}


def write_table(frame: pd.DataFrame, path: Path, *, byte_order_mark: bool = False) -> None:
    """Write `frame` without its index. Text that a spreadsheet would run gets a leading apostrophe.

    Excel needs `byte_order_mark` to read anything but ASCII; some programs trip over it.
    """
    safe = frame.rename(columns=as_text)
    has_return = False
    for name in safe.select_dtypes(exclude=["number", "bool"]):
        values = safe[name].dropna().unique()
        has_return |= any("\r" in str(value) for value in values)
        if any(as_text(value) != value for value in values):
            safe[name] = safe[name].map(as_text)
    with whole_file(path) as partial:
        safe.to_csv(
            partial,
            index=False,
            lineterminator="\n",
            encoding="utf-8-sig" if byte_order_mark else "utf-8",
            quoting=csv.QUOTE_NONNUMERIC if has_return else csv.QUOTE_MINIMAL,
        )


def read_written_table(path: Path, text_columns: Collection[str]) -> pd.DataFrame:
    """The inverse of `write_table`. In `text_columns`, `007`, `NA` and the empty string stay as they are."""
    names = pd.read_csv(path, nrows=0, encoding="utf-8-sig").columns
    text = [name for name in names if _unescape(name) in text_columns]
    frame = pd.read_csv(
        path,
        encoding="utf-8-sig",
        dtype=dict.fromkeys(text, str),
        keep_default_na=False,
        na_values={name: [""] for name in names if name not in text},
        **_EXACT,
    )
    for name in text:
        if any(_unescape(value) != value for value in frame[name].unique()):
            frame[name] = frame[name].map(_unescape)
    return frame.rename(columns=_unescape)


def as_text(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value


def _unescape(text: str) -> str:
    return text[1:] if as_text(text[1:]) == text else text

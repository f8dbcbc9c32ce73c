"""A trial's facts as columns: their names, their types, and finding the one that a user means."""

import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from creativenet.errors import UserError, nearest
from creativenet.recordings.tables import parse_number, refuse_ambiguous

RENAMED = "fact_"  # goes before the name of a column that has one of ours
# The columns of the window table and of predictions.csv, beside p_CLASS.
OURS = (
    *("subject", "session", "recording", "block", "start", "stop", "label", "repeated", "marker"),
    *("fold", "onset_s", "duration_s", "predicted"),
    *("predicted_by_mean", "predicted_by_clock", "trial_trained_on"),
)
# In a key's value these always mean ours. Any other name means the user's own column, if there is one.
_FIRM = ("subject", "session", "recording", "marker")
_MISSING = ("", "n/a")
_MISSING_NUMBER = ("na", "nan", "#n/a", "null", "none", "-", "?")  # among words, these may be words


def fact_columns(
    trials: pd.DataFrame, of_files: Sequence[Mapping[str, str]], of_events: Sequence[Mapping[str, str]]
) -> tuple[pd.DataFrame, list[str]]:
    """One typed column for each fact of the `trials`, and a sentence for each that had to be renamed.

    A column that only repeats ours of the same name is left out. Where a file and its event disagree, the
    file's column gets the prefix `file_`.
    """
    files, events, notes = _frame(of_files), _frame(of_events), []
    columns = {name.casefold(): (name, files[name]) for name in files}
    for name in events:
        own = events[name]
        if name.casefold() in columns:
            _, general = columns[name.casefold()]
            if ((own != general) & (own != "") & (general != "")).any():
                columns[f"file_{name.casefold()}"] = (f"file_{name}", general)
                notes.append(f"Files and events differ in '{name}', so the files' column is file_{name}.")
            else:
                own = own.mask(own == "", general)
        columns[name.casefold()] = (name, own)
    facts = {}
    for key, (name, texts) in columns.items():
        if key in OURS or key.startswith("p_"):
            ours = [trials[key]] if key in trials else []
            ours += [trials["marker"]] * (key == "label")
            if any(((texts == "") | (texts == column.astype(str))).all() for column in ours):
                continue
            new = RENAMED + name
            while new.casefold() in columns:
                new = RENAMED + new
            notes.append(f"The study's column '{name}' is called {new}, because outputs use that name.")
            name = new
        if (texts != "").any():
            facts[name] = typed(texts)
    return pd.DataFrame(facts, index=trials.index), notes


def _frame(rows: Sequence[Mapping[str, str]]) -> pd.DataFrame:
    """Text, empty where it is missing. Columns that differ only in case are one, as are 3 and 3.0."""
    names: dict[str, str] = {}
    records = [
        {
            names.setdefault(name.casefold(), name): re.sub(r"^(-?\d+)[.,]0{1,2}$", r"\1", text)
            for name, text in row.items()
            if text.lower() not in _MISSING
        }
        for row in rows
    ]
    return pd.DataFrame(records, index=range(len(rows)), columns=list(names.values()), dtype=object).fillna(
        ""
    )


def typed(texts: pd.Series) -> pd.Series:
    """Numbers if every value is one, else text. Empty values become NaN, and a code like 007 stays text."""
    given = [text for text in texts.unique() if text != ""]
    values = {text: number(text) for text in given if text.lower() not in _MISSING_NUMBER}
    # Two spellings of one number, like the items 1.1 and 1.10, may be two names.
    distinct = values and len(set(values.values()) - {None}) == len(values)
    if distinct and not _ambiguous(given) and not any(re.match(r"0\d|\d{16}", text) for text in values):
        column = texts.map(values).astype(float)
        return column.astype(np.int64) if (column % 1 == 0).all() and column.abs().max() < 1e15 else column
    return texts.astype("str").mask(texts == "")  # in this order, as pandas 2 would write NaN as "nan"


def number(value: object) -> float | None:
    """None for text, NaN for a missing value."""
    text = shown(value)
    if text.lower() in _MISSING + _MISSING_NUMBER:
        return np.nan
    try:
        return None if re.search(r"\d\s+\d", text) else parse_number(text)
    except ValueError:
        return None


def numbers(table: pd.DataFrame, column: str, key: str) -> pd.Series:
    """The column as floats, NaN where it is missing. `key` is the setting that needs numbers."""
    values = table[column]
    if pd.api.types.is_numeric_dtype(values):
        return values.astype(float)
    parsed = {text: number(text) for text in values.dropna().unique()}
    if words := [text for text, value in parsed.items() if value is None]:
        rows = table[values.isin(words)]
        first = rows.iloc[0]
        raise UserError(
            f"{key} needs numbers in the column '{column}', and {len(rows)} trial(s) have text: the first is "
            f"'{first[column]}', at {first['onset_s']:g} s in {first['recording']}. Correct it, write "
            "n/a for a missing value, or leave them out with "
            f"\"data.where={{{column.replace('marker_value', 'marker')}:{{not:['{first[column]}']}}}}\"."
        )
    if _ambiguous(parsed):
        raise UserError(
            f"{key}: the column '{column}' has both commas and points, so one like 1,500 is ambiguous. "
            "Save it with one decimal sign and no thousands separator."
        )
    return values.map(parsed).astype(float)


def _ambiguous(texts: Iterable[str]) -> bool:
    try:
        refuse_ambiguous(enumerate(map(str, texts)), Path())
    except UserError:
        return True
    return False


def shown(value: object) -> str:
    """A value as a user would type it: 3 and not 3.0, and n/a if it is missing."""
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return "n/a"
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def listing(values: Iterable[object], most: int = 8) -> str:
    names = list(dict.fromkeys(map(shown, values)))
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def find_column(table: pd.DataFrame, name: str, key: str) -> str:
    """The column of a table of trials or windows that `name` means, in any case. `key` names the setting."""
    hidden = ("start", "stop", "repeated", "onset_s", "duration_s")
    known = {str(column).casefold(): str(column) for column in table if column not in hidden}
    wanted = name.casefold()
    for candidate in [wanted] if wanted in _FIRM else [RENAMED + wanted, wanted]:
        if candidate in known:
            return known[candidate]
    advice = nearest(name, known.values())
    if not advice.startswith("Did"):
        advice += " Add others to the manifest, the events tables, participants.tsv or the epochs' metadata."
    raise UserError(f"{key}: no trial has a value in a column '{name}'. {advice}")


def has_tags(marker: str, wanted: str) -> bool:
    """MNE's rule for event names: `auditory/left` is matched by `auditory`, `left` and `left/auditory`."""
    return set(wanted.split("/")) <= set(marker.split("/"))


def equals(values: pd.Series, wanted: object) -> pd.Series:
    """Which `values` are `wanted`. Run 01 is run 1, n/a is a missing value, and markers match by tags."""
    text, amount = shown(wanted), number(wanted)
    if text.lower() in _MISSING:
        return values.isna()

    def same(value: object) -> bool:
        own = shown(value)
        if isinstance(wanted, bool):
            return own.lower() == text.lower()
        return own == text or (values.name == "marker" and has_tags(own, text))

    present = values.dropna().unique()
    matches = [value for value in present if same(value)]
    return values.isin(matches or [v for v in present if amount is not None and number(v) == amount])

"""The trials' metadata as columns: their names and types, and choosing trials by them with `data.where`.

Nothing in a condition is evaluated as code. Labels that differ only in case or a trailing full stop are
nearly always a slip, so they are refused or warned of.

Warns
-----
similar_labels
    `data.classes` or `data.where` takes one spelling of a label and leaves out another. List both.
"""

import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.errors import UserError, nearest
from creativenet.recordings.tables import parse_number, refuse_ambiguous

RENAMED = "fact_"  # goes before the name of a column that has one of ours
# The columns of the window table and of predictions.csv, beside p_CLASS.
OURS = (
    *("subject", "session", "recording", "block", "start", "stop", "label", "repeated", "marker"),
    *("fold", "onset_s", "duration_s", "error_s", "predicted"),
    *("predicted_by_mean", "predicted_by_clock", "trial_trained_on"),
)
# In a key's value these always mean ours. Any other name means the user's own column, if there is one.
_FIRM = ("subject", "session", "recording", "marker")
_MISSING = ("", "n/a")
_MISSING_NUMBER = ("na", "nan", "#n/a", "null", "none", "-", "?")  # among words, these may be words
_ITEM = re.compile(r"[1-9]\d*\.[1-9]0+")  # 1.10 may be item 10 of list 1, which is not item 1.1
_TIMING = re.compile(
    r"durations?|dur|len(gth)?|time|latency|onset|offset|rt|isi|iti|soa|delay|interval|started|stopped|samples"
    r"|s|secs?|seconds|ms|minutes"
)
_BOUNDS = {"min": operator.ge, "max": operator.le, "above": operator.gt, "below": operator.lt}


def metadata_columns(
    trials: pd.DataFrame, of_files: Sequence[Mapping[str, str]], of_events: Sequence[Mapping[str, str]]
) -> tuple[pd.DataFrame, list[str]]:
    """The `trials`' metadata as typed columns, and a sentence for each that had to be renamed.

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
    metadata = {}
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
            metadata[name] = typed(texts)
    return pd.DataFrame(metadata, index=trials.index), notes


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
    """Numbers if every value is one, else text. Empty values become NaN. Codes like 007 or 1.10 stay text."""
    given = [text for text in texts.unique() if text != ""]
    values = {text: number(text) for text in given if text.lower() not in _MISSING_NUMBER}
    distinct = values and len(set(values.values()) - {None}) == len(values)
    measured = len(values) > max(10, len(texts) / 2) and len({len(t.partition(".")[2]) for t in values}) == 1
    codes = any(re.match(r"0\d|\d{16}", text) or (_ITEM.fullmatch(text) and not measured) for text in values)
    if distinct and not codes and not _ambiguous(given):
        column = texts.map(values).astype(float)
        return column.astype(np.int64) if (column % 1 == 0).all() and column.abs().max() < 1e15 else column
    return texts.astype("str").mask(texts == "")  # in this order, as pandas 2 would write NaN as "nan"


def number(value: object) -> float | None:
    """None for text, NaN for a missing value."""
    text = shown(value)
    if text.lower() in _MISSING + _MISSING_NUMBER:
        return np.nan
    try:
        return parse_number(text)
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
    hidden = ("start", "stop", "repeated", "onset_s", "duration_s", "error_s")
    known = {str(column).casefold(): str(column) for column in table if column not in hidden}
    wanted = name.casefold()
    for candidate in [wanted] if wanted in _FIRM else [RENAMED + wanted, wanted]:
        if candidate in known:
            return known[candidate]
    advice = nearest(name, known.values())
    if not advice.startswith("Did"):
        advice += " Add others to the manifest, the events tables, participants.tsv or the epochs' metadata."
    raise UserError(f"{key}: no trial has a value in a column '{name}'. {advice}")


def is_timing(values: pd.Series) -> bool:
    """Whether a column holds durations, latencies or times, which may repeat but name no stimulus."""
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", str(values.name)).lower().split()
    return any(map(_TIMING.fullmatch, words)) and None not in map(number, values.dropna().unique())


def has_tags(marker: str, wanted: str) -> bool:
    """MNE's rule for event names: `auditory/left` is matched by `auditory`, `left` and `left/auditory`."""
    return set(wanted.split("/")) <= set(marker.split("/"))


def equals(values: pd.Series, wanted: object) -> pd.Series:
    """Which `values` are `wanted`: 01 is 1, 1.10 is not 1.1, n/a is missing, and markers match by tags."""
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
    if not matches and amount is not None:
        matches = [value for value in present if number(value) == amount]
        if any(_ITEM.fullmatch(shown(one)) for one in (wanted, *matches)):
            matches = []
    return values.isin(matches)


def plain_spelling(name: str) -> str:
    """Single letters keep their case, as the keys C and c must."""
    name = " ".join(name.rstrip(". ").split())
    return name if len(name) == 1 else name.casefold()


def refuse_two_spellings(names: Iterable[str], what: str) -> None:
    """For `names` that would each become a class by themselves."""
    seen: dict[str, str] = {}
    for name in names:
        if (first := seen.setdefault(plain_spelling(name), name)) != name:
            raise UserError(
                f"The {what} '{first}' and '{name}' differ only in case or a full stop, and would be two "
                "classes. Spell them alike, or list all classes: "
                f"\"data.classes={{{plain_spelling(name)}:['{first}','{name}'],...}}\" joins the two, and a "
                "class for each keeps them apart."
            )


def missed_spellings(used: Iterable[str], present: Iterable[str], key: str) -> list[Caveat]:
    """Warn of names in the study that the setting `key` leaves out, though it takes another spelling."""
    used = set(used)
    taken = {plain_spelling(name): name for name in sorted(used)}
    pairs = [
        f"'{name}' (beside '{taken[plain_spelling(name)]}')"
        for name in sorted(set(present) - used)
        if plain_spelling(name) in taken
    ]
    message = (
        f"{key} leaves out the trials marked {', '.join(pairs[:5])}, which differ only in case or a full "
        f"stop. If they mean the same, list both spellings in {key}."
    )
    return [Caveat("similar_labels", message)] if pairs else []


def select(trials: pd.DataFrame, where: Mapping[str, Any]) -> tuple[np.ndarray, list[Caveat]]:
    """Mask of the trials that meet every condition."""
    chosen, caveats, ranges = pd.Series(True, trials.index), [], []
    for name, condition in where.items():
        key = f"data.where.{name}"
        column = find_column(trials, name, "data.where")
        rules = condition if isinstance(condition, Mapping) else {}
        if unknown := [str(rule) for rule in rules if rule not in (*_BOUNDS, "not")]:
            raise UserError(f"{key} has no rule '{unknown[0]}'. {nearest(unknown[0], [*_BOUNDS, 'not'])}")
        if not rules:
            own = one_of(trials[column], condition, key)
            texts = trials[column].dropna().map(shown)
            caveats += missed_spellings(texts[own].unique(), texts.unique(), key)
            chosen &= own
        if "not" in rules:
            chosen &= ~one_of(trials[column], rules["not"], key)
        ranges += [(key, column, rule, bound) for rule, bound in rules.items() if rule != "not"]
    for key, column, rule, bound in ranges:  # last, so that text can be left out before numbers are needed
        if (limit := number(bound)) is None or np.isnan(limit):
            raise UserError(f"{key}.{rule}={bound} is not a number. Write a range as {{min:1,max:5}}.")
        chosen &= _BOUNDS[rule](numbers(trials[chosen], column, key).reindex(trials.index), limit)
    if not chosen.any():
        held = (f"{name} has {listing(trials[find_column(trials, name, '')])}" for name in where)
        raise UserError(f"data.where leaves none of the {len(trials)} trials: {'; '.join(held)}. Widen it.")
    return chosen.to_numpy(), caveats


def without_codes(values: pd.Series, codes: Iterable[str]) -> pd.Series:
    """`values`, with NaN for the `codes` that stand for a missing value."""
    for code in codes:
        values = values.mask(equals(values, code))
    return values


def one_of(values: pd.Series, wanted: Any, key: str) -> pd.Series:
    """Which `values` are in `wanted`, a value or a list. One that no trial has is taken for a mistake."""
    items = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    if not items or any(isinstance(item, Mapping | list) for item in items):
        raise UserError(f"{key}={wanted} names no values. Give one, or a list such as [a,b].")
    found = pd.Series(False, values.index)
    for item in items:
        own = equals(values, item)
        if not own.any() and shown(item).lower() != "n/a":
            present = [shown(value) for value in values.unique()]
            advice = nearest(shown(item), present)
            advice = advice if advice.startswith("Did") else f"It has {listing(present)}."
            raise UserError(f"{key}: no trial has '{shown(item)}' in the column '{values.name}'. {advice}")
        found |= own
    return found


def describe_where(where: Mapping[str, Any]) -> str:
    """As in "task was imagine and rating was at least 3"."""
    words = {"min": "at least", "max": "at most", "above": "above", "below": "below", "not": "not"}

    def either(values: Any) -> str:
        return " or ".join(map(shown, values if isinstance(values, list | tuple) else [values]))

    return " and ".join(
        f"{name} was "
        + (
            " and ".join(f"{words[rule]} {either(value)}" for rule, value in condition.items())
            if isinstance(condition, Mapping)
            else either(condition)
        )
        for name, condition in where.items()
    )

"""The files of `data.trial_table` as rows in order: a lab's own table, or the logs of a stimulus program.

PsychoPy, E-Prime, Presentation and OpenSesame also log what is no trial. So each row gets a kind, such as its
loop or procedure, and rows of one kind are trials together or not at all.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf
from pathlib import Path

import pandas as pd

from creativenet.errors import UserError
from creativenet.recordings.layouts.folders import trial_tables
from creativenet.recordings.notices import notice
from creativenet.recordings.study import DataSettings
from creativenet.recordings.tables import Line, Row, decode, read_rows, read_sheets, rows_below
from creativenet.windows.metadata import number, one_of

PLACES = ("subject", "session", "file")
# Kinds that are trials only if the recordings leave no other way to count them.
ASIDE = re.compile(
    r"prac|train|example|demo|warm|instr|intro|welcome|thank|fix|cross|blank|pause|break|feedback|question|"
    r"rating|(?<![a-z])(iti|isi|end)(?![a-z])",
    re.IGNORECASE,
)
_PEOPLE = dict.fromkeys(("subject", "subject id", "subject nr", "participant", "participant id"), "subject")
_ALIASES = {
    **_PEOPLE,
    **dict.fromkeys(("file", "file name", "recording"), "file"),
    **dict.fromkeys(("onset", "onset_s"), "onset"),
    **dict.fromkeys(("duration", "duration_s"), "duration"),
}
_TRIAL_NUMBER = re.compile(r"trial[\W_]*(n|no|nr|num|number|id|index|idx|count)?\W*")
_POSITION = re.compile(r"((trial|presentation|play)[\W_]*)?(order|position)")


@dataclass(frozen=True)
class TrialRow(Row):
    kind: str = "trials"
    is_logged: bool = False  # by a stimulus program, and so in the order of presentation
    counter: str = ""  # the column whose numbers, or whose repeats, give the row its place
    is_tied: bool = False  # another row has the same number, and nothing says which came first


def read_trial_table(data: DataSettings) -> list[TrialRow]:
    """The rows that `data.trial_table_rows` keeps, file by file, in the order of their trials' numbers."""
    if not (paths := trial_tables(data)):
        raise UserError(
            f"data.trial_table={data.trial_table} is not a file here or in data.root. Check the path. For "
            "several files, give a pattern, as in 'data.trial_table=logs/*.csv'."
        )
    rows = [row for path in paths for row in _rows(path, data)]
    keep = pd.Series(True, range(len(rows)))
    for name, wanted in (data.trial_table_rows or {}).items():
        key, column = f"data.trial_table_rows.{name}", column_of(rows, name, "data.trial_table_rows")
        values = pd.Series([row[column] or None for row in rows], name=name)
        is_excluded = isinstance(wanted, dict) and set(wanted) == {"not"}
        keep &= ~one_of(values, wanted["not"], key) if is_excluded else one_of(values, wanted, key)
    if not keep.any():
        raise UserError("data.trial_table_rows leaves no row. Widen it.")
    return _with_responses([row for row, kept in zip(rows, keep, strict=True) if kept or _is_response(row)])


def column_of(rows: Sequence[Row], title: str, key: str = "") -> str:
    """The column with this `title` in any case, or ''. With the `key` that names it, it must be there."""
    titles = {
        column: own for row in {row.path: row for row in rows}.values() for column, own in row.titles.items()
    }
    found = next((column for column, own in titles.items() if title.lower() in (column, own.lower())), "")
    if key and not found:
        raise UserError(
            f"{key}: {rows[0].path} has no column '{title}'; it has {', '.join(titles.values())[:300]}."
        )
    return found


def _rows(path: Path, data: DataSettings) -> list[TrialRow]:
    lines = next(read_sheets(path, data.read.encoding), [])
    if lines and lines[0][1][0] == "*** Header Start ***":
        return _logged(list(_frames(path, data.read.encoding)), _eprime_kind)
    for place, (_, cells) in enumerate(lines[:10]):
        names = [cell.lower() for cell in cells]
        if {"event type", "code", "ttime"} <= set(names):
            # A second table repeats the stimuli.
            end = next((n for n, (_, own) in enumerate(lines) if n > place and own[0] == "Event Type"), None)
            return _logged(_below(path, lines[:end], place), _presentation_kind)
        if {"experimentname", "subject"} <= set(names):
            return _logged(_below(path, lines, place), _eprime_kind, ("block", "trial", "subtrial"))
        if (loops := [name for name in names if name.endswith(".thisn")]) or "psychopyversion" in names:
            counters = ["thisrow.t"] if "thisrow.t" in names else loops * (len(loops) == 1)
            return _logged(_below(path, lines, place), _psychopy_kind, counters)
        if "subject_nr" in names and any(name.startswith(("count_", "opensesame")) for name in names):
            return _logged(_below(path, lines, place), _opensesame_kind, ("count_logger",))
    required = [data.trial_table_marker.lower()] if data.trial_table_marker else []
    groups = defaultdict(list)
    for row in read_rows(path, required, data.read.encoding, _ALIASES):
        groups[tuple(row[column] for column in PLACES)].append(TrialRow(**vars(row)))
    return [row for group in groups.values() for row in _by_trial_number(group)]


def _by_trial_number(rows: list[TrialRow]) -> list[TrialRow]:
    """One subject's rows of a lab's table. A row without a number is no trial, like a screen's or a total."""
    columns = [
        column
        for pattern in (_POSITION, _TRIAL_NUMBER)
        for column in rows[0].cells
        if pattern.fullmatch(column)
    ]
    for column in columns:
        numbered = [replace(row, counter=column) for row in rows if row[column].lower() not in ("", "n/a")]
        if len(numbered) < 2 or any(number(row[column]) is None for row in numbered):
            continue
        if len(numbered) < len(rows):
            notice(rows[0].path, f"rows without a number in {rows[0].titles[column]} are no trials.")
        if ordered := _sorted(numbered, [column]) or _sorted(numbered, ["run", "block", column]):
            return ordered
        if _TRIAL_NUMBER.fullmatch(column):
            counts = [number(row[column]) or 0 for row in numbered]
            if all(after > before or after == min(counts) for before, after in pairwise([inf, *counts])):
                # They start again with each block or stimulus, and so do not vouch for the order.
                return [replace(row, counter="") for row in numbered]
            tied = sorted(numbered, key=lambda row: number(row[column]) or 0)
            return [replace(row, is_tied=True) for row in tied]
    return rows


def _sorted(rows: Sequence[TrialRow], columns: Sequence[str]) -> list[TrialRow]:
    """The rows by the numbers in `columns`; none, unless these tell all of them apart."""
    keys = [tuple((row[column] and number(row[column])) or 0 for column in columns) for row in rows]
    by_key = dict(zip(keys, rows, strict=True))
    return [by_key[key] for key in sorted(keys)] if len(by_key) == len(rows) else []


def _below(path: Path, lines: Sequence[Line], place: int) -> list[Row]:
    """Programs repeat names, as Presentation does `Uncertainty`. The later ones get a number."""
    (line, cells), seen, header = lines[place], Counter[str](), []
    for cell in cells:
        seen[cell.lower()] += 1
        header.append(f"{cell}.{seen[cell.lower()]}" if cell and seen[cell.lower()] > 1 else cell)
    return rows_below(path, [(line, header), *lines[place + 1 :]], 0, _PEOPLE)


def _logged(
    rows: Iterable[Row], kind_of: Callable[[Row], str], counters: Sequence[str] = ()
) -> list[TrialRow]:
    """In a log, `file` is a stimulus, and `onset` and `duration` follow the program's own clock and unit."""
    people = defaultdict(list)
    for row in rows:
        keys = {column: f"logged {column}" if column in _ALIASES.values() else column for column in row.cells}
        keys["subject"] = "subject"
        cells = {keys[column]: _value(text) for column, text in row.cells.items()}
        titles = {keys.get(column, column): title for column, title in row.titles.items()}
        own = TrialRow(row.path, row.line, cells, titles, is_logged=True)
        if kind := kind_of(own):  # else it is a screen outside all loops, or no stimulus
            people[own["subject"], own["session"]].append(replace(own, kind=kind))
    return [row for own in people.values() for row in _sorted(own, counters) or own]


def _value(text: str) -> str:
    """Without the programs' words for no value, and the brackets that PsychoPy puts around a single key."""
    text = re.sub(r"^\['?([^,']*)'?]$", r"\1", text)
    return "" if text in ("NULL", "None", "NA", "undefined") else text


def _psychopy_kind(row: Row) -> str:
    loops = [column for column in row.cells if column.endswith(".thisn")]
    if not loops:  # the columns of one routine stand together
        return next((row.titles[column] for column, text in row.cells.items() if text), "")
    return " ".join(row.titles[loop][: -len(".thisN")] for loop in loops if row[loop])


def _opensesame_kind(row: Row) -> str:
    return "practice" if row["practice"].lower() in ("yes", "true", "1") else "trials"


def _eprime_kind(row: Row) -> str:
    """The lists and procedures that ran it, from the block down."""
    levels = (
        text for column, text in row.cells.items() if re.fullmatch(r"(procedure|running)(\[\w+])?", column)
    )
    return " ".join(filter(None, levels)) or "trials"


def _presentation_kind(row: Row) -> str:
    kind = row["event type"]
    if kind not in ("Picture", "Sound", "Video", "Nothing", "Response"):
        return ""
    return f"{kind} ({match[0]})" if (match := ASIDE.search(row["code"])) else kind


def _is_response(row: TrialRow) -> bool:
    return row.is_logged and row["event type"] == "Response"


def _with_responses(rows: Sequence[TrialRow]) -> list[TrialRow]:
    """Presentation gives a response its own row. The first before the next such stimulus is a stimulus's."""
    stimuli: list[TrialRow] = []
    waiting: dict[tuple[Path, str], int] = {}
    for row in rows:
        if not _is_response(row):
            waiting[row.path, row.kind] = len(stimuli)
            stimuli.append(row)
            continue
        for at in (at for (path, _), at in waiting.items() if path == row.path):
            one = stimuli[at]
            tenths_ms = (number(row["time"]) or 0) - (number(one["time"]) or 0)
            cells = {"response": row["code"], "response_time_s": f"{tenths_ms / 1e4:.4f}"}
            stimuli[at] = replace(
                one, cells=cells | one.cells, titles={key: key for key in cells} | {**one.titles}
            )
        waiting.clear()
    return stimuli


def _frames(path: Path, encoding: str | None) -> Iterator[Row]:
    """E-Prime's own text log. Each innermost frame is a row, with the attributes of those around it.

    A frame is written when it ends, so a block follows its trials, and the session comes last.
    """
    frames: list[tuple[int, int, dict[str, str]]] = [(1, 0, {})]  # line, level, attributes; first the header
    for line, text in enumerate(decode(path.read_bytes(), path, encoding).splitlines(), 1):
        name, colon, value = (part.strip() for part in text.partition(":"))
        if name == "Level" and value.isdecimal() and not frames[-1][2].get(""):
            frames.append((line, int(value), {}))
        elif name.startswith("***"):
            frames[-1][2][""] = "open" * ("Start" in name)  # within a frame, `Level` is an attribute
        elif colon:
            frames[-1][2][name] = value
    header = {name: frames[0][2][name] for name in ("Subject", "Session") if name in frames[0][2]}
    around: list[tuple[int, dict[str, str]]] = []
    leaves = []
    for (line, level, own), before in zip(frames[:0:-1], frames[-2::-1], strict=True):
        around = [*(outer for outer in around if outer[0] < level), (level, own)]
        if level > 1 and before[1] <= level:
            merged = {name: text for _, one in around for name, text in one.items() if name}
            lists = {f"Running[{depth}]": one.get("Running", "") for depth, one in around[:-1] if depth > 1}
            leaves.append((line, lists | merged | header))
    titles = {name.lower(): name for _, own in leaves for name in own}
    for line, own in reversed(leaves):
        cells = dict.fromkeys(titles, "") | {name.lower(): text for name, text in own.items()}
        yield Row(path, line, cells, titles)

"""Events tables: a row for each event, with its onset, its duration, its name and its metadata."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from creativenet.errors import UserError
from creativenet.recordings.clocks import Clock
from creativenet.recordings.events import Event, tidy
from creativenet.recordings.layouts.bids import is_events_table
from creativenet.recordings.layouts.bids_reading import NAMING_COLUMNS, event_names
from creativenet.recordings.notices import notice
from creativenet.recordings.study import TRIAL, ReadSettings
from creativenet.recordings.tables import Row, parse_number, read_rows, refuse_ambiguous

_ALIASES = {
    **dict.fromkeys(("onset_s", "onset_sec", "onset_seconds", "start", "start_s"), "onset"),
    **dict.fromkeys(("duration_s", "duration_sec", "duration_seconds", "length_s"), "duration"),
    **dict.fromkeys(("end", "end_s", "stop_s", "offset"), "stop"),
    "trial type": "trial_type",
}
_LABELS = ("label", "trial_type", "description", "condition", "event", "marker", "type", "value", "stim_type")
_TIMES = ("onset", "duration", "stop")
_BLANK = ("", "n/a")


def read_events(
    path: Path,
    n_samples: int,
    sfreq: float,
    settings: ReadSettings,
    clock: Clock | None = None,
    as_trials: bool = False,
) -> tuple[list[Event], int]:
    """The table's events, timed by the signal, and the number of its rows that have no name or no time.

    Parameters
    ----------
    n_samples, sfreq, clock
        The recording's. The table's seconds are those of its clock, if it has one.
    as_trials : bool
        A table without a column of names is no error: each row is an event named `TRIAL`.
    """
    rows, bids = _rows(path, settings), is_events_table(path)
    n_rows = len(rows)
    refuse_ambiguous(((row.line, row[name]) for row in rows for name in _TIMES), path)
    # BIDS allows events of unknown time.
    rows = [row for row in rows if row["onset"].lower() not in (("n/a", "nan", "") if bids else ("n/a",))]
    if not rows:
        return [], n_rows
    duration_s = clock.times_s[-1] + 1 / sfreq if clock else n_samples / sfreq
    if "onset" not in rows[0].cells:
        rows, in_samples = _from_latencies(rows, duration_s, sfreq)
        clock, duration_s = (None, n_samples / sfreq) if in_samples else (clock, duration_s)
    names = _names(rows, settings.event_column, as_trials)
    timed = [(_event(row, name), row) for row, name in zip(rows, names, strict=True)]
    _check_end([row for event, row in timed if event.onset_s > duration_s + 1], len(rows), duration_s, bids)
    # Where a table lists several kinds of event, a row without a name may be one of another kind.
    mixed = bool(settings.event_column) or bids
    events: list[Event] = []
    for event, row in sorted(timed, key=lambda pair: (pair[0].onset_s, bool(pair[0].name))):
        said = [text for column, text in row.cells.items() if column not in (*_TIMES, "sample", "latency")]
        if event.name:
            events.append(event)
        elif not mixed or all(text.lower() in _BLANK for text in said):
            _end_blocks(events, event.onset_s)
    return clock.place(events, path) if clock else events, n_rows - len(events)


def _end_blocks(events: list[Event], end_s: float) -> None:
    """A row without a label ends the blocks that the latest markers opened. In place."""
    opened_s = None
    for at, event in zip(itertools.count(len(events) - 1, -1), reversed(events), strict=False):
        if event.duration_s and any(one.is_bad for one in tidy([event])):
            continue  # a bad span inside the block
        if opened_s not in (None, event.onset_s):
            break
        opened_s = event.onset_s
        events[at] = event._replace(duration_s=event.duration_s or end_s - opened_s)


def _rows(path: Path, settings: ReadSettings) -> list[Row]:
    if is_events_table(path):  # in BIDS, a column called `offset` or `end` may mean anything
        return read_rows(path, ("onset",), settings.encoding, {"trial type": "trial_type"})
    try:
        return read_rows(path, ("onset",), settings.encoding, _ALIASES)
    except UserError as error:
        try:
            return read_rows(path, ("latency",), settings.encoding, _ALIASES)
        except UserError:
            raise error from None


def _names(rows: Sequence[Row], column: str | None, as_trials: bool) -> list[str]:
    wanted = [column.lower()] if column else _LABELS
    columns = [name for name in wanted if name in rows[0].cells]
    if as_trials and not column and not columns:
        return [TRIAL] * len(rows)
    if not column and _as_mne_bids(rows):
        return [name or "" for name in event_names(rows)]
    if not columns:
        raise UserError(
            f"{rows[0].path} has no column '{wanted[0]}'; it has {', '.join(rows[0].cells)}. "
            "Name the column that labels the events with data.read.event_column."
        )
    return [next((row[name] for name in columns if row[name].lower() not in _BLANK), "") for row in rows]


def _as_mne_bids(rows: Sequence[Row]) -> bool:
    """mne-bids knows three columns. A table with none of them may still have one of ours."""
    columns = rows[0].cells.keys() & _LABELS
    return is_events_table(rows[0].path) and (not columns or not columns.isdisjoint(NAMING_COLUMNS))


def _from_latencies(rows: Sequence[Row], duration_s: float, sfreq: float) -> tuple[list[Row], bool]:
    """The rows with onsets, and whether they were in samples, as EEGLAB's are. EmotivPRO's are seconds."""
    latencies, columns = [_seconds(row, "latency") for row in rows], rows[0].cells.keys()
    emotiv, eeglab = columns & {"marker_id", "marker_value"}, columns & {"urevent", "number"}
    in_samples = not emotiv and (bool(eeglab) or max(latencies) > duration_s + 1)
    notice(rows[0].path, f"its latencies are read as {'samples, from 1' if in_samples else 'seconds'}.")
    first, rate = (1, sfreq) if in_samples else (0, 1)
    timed = []
    for row, latency in zip(rows, latencies, strict=True):
        event = _event(replace(row, cells=row.cells | {"onset": row["latency"]}), "")
        times = {"onset": str((latency - first) / rate), "duration": str(event.duration_s / rate)}
        timed.append(replace(row, cells=row.cells | times))
    return timed, in_samples


def _check_end(late: list[Row], n_rows: int, duration_s: float, bids: bool) -> None:
    """BIDS allows events after the recording's end, but most of a table there is in the wrong unit."""
    if late and (not bids or len(late) > max(n_rows / 2, 1)):
        raise late[0].error(
            f"onset {late[0]['onset']} lies beyond the recording's end at {duration_s:g} s. Onsets are "
            "seconds from the first sample, not milliseconds or samples; check also that the table "
            "belongs to this recording."
        )
    if late:
        notice(
            late[0].path,
            f"{len(late)} of its {n_rows} events lie after the recording's end, and are left out.",
        )


def _event(row: Row, name: str) -> Event:
    onset_s, length_s = _seconds(row, "onset"), 0.0
    if row["duration"].lower() not in (*_BLANK, "na", "nan"):
        length_s = _seconds(row, "duration")
    elif row["stop"].lower() not in _BLANK:
        length_s = _seconds(row, "stop") - onset_s
    if length_s < 0:
        raise row.error("the event ends before it starts. Correct its duration.")
    return Event(onset_s, length_s, name, row.facts(_TIMES))


def _seconds(row: Row, column: str) -> float:
    text = row[column]
    if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)", text):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + parse_number(clock[3])
    return row.number(
        column, f"{column} '{text}' is not a time. Write seconds (62.5) or hours:minutes:seconds."
    )

"""Events tables: a row for each event, with its onset, its duration, its name and its metadata."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from creativenet.errors import UserError
from creativenet.recordings.events import Event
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
    path: Path, duration_s: float, settings: ReadSettings, sfreq: float | None = None, as_trials: bool = False
) -> tuple[list[Event], int]:
    """The table's events, and the number of its rows that have no name or no time.

    Parameters
    ----------
    duration_s : float
        The recording's length.
    sfreq : float, optional
        Its rate, for latencies in samples.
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
    if "onset" not in rows[0].cells:
        rows = _from_latencies(rows, duration_s, sfreq)
    names = _names(rows, settings.event_column, as_trials)
    timed = [(_event(row, name), row) for row, name in zip(rows, names, strict=True)]
    _check_end([row for event, row in timed if event.onset_s > duration_s + 1], len(rows), duration_s, bids)
    closes = "label" in rows[0].cells and not settings.event_column and not _as_mne_bids(rows)
    events: list[Event] = []
    for event, _ in sorted(timed, key=lambda pair: pair[0].onset_s):
        if event.name:
            events.append(event)
        elif closes and events and not events[-1].duration_s:
            # A row without a label ends the block that the row above opened.
            events[-1] = events[-1]._replace(duration_s=event.onset_s - events[-1].onset_s)
    return events, n_rows - len(events)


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


def _from_latencies(rows: Sequence[Row], duration_s: float, sfreq: float | None) -> list[Row]:
    """EmotivPRO's latencies and durations are seconds. EEGLAB's are samples, and count from 1."""
    latencies, columns = [_seconds(row, "latency") for row in rows], rows[0].cells.keys()
    emotiv, eeglab = columns & {"marker_id", "marker_value"}, columns & {"urevent", "number"}
    in_samples = sfreq and not emotiv and (eeglab or max(latencies) > duration_s + 1)
    notice(rows[0].path, f"its latencies are read as {'samples, from 1' if in_samples else 'seconds'}.")
    first, rate = (1, sfreq or 1) if in_samples else (0, 1)
    timed = []
    for row, latency in zip(rows, latencies, strict=True):
        event = _event(replace(row, cells=row.cells | {"onset": row["latency"]}), "")
        times = {"onset": str((latency - first) / rate), "duration": str(event.duration_s / rate)}
        timed.append(replace(row, cells=row.cells | times))
    return timed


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
    try:
        if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)", text):
            return 3600 * int(clock[1]) + 60 * int(clock[2]) + parse_number(clock[3])
        return parse_number(text)
    except ValueError:
        raise row.error(
            f"{column} '{text}' is not a time. Write seconds (62.5) or hours:minutes:seconds."
        ) from None

"""Events tables, such as BIDS's events.tsv: onset, duration and label, in seconds from the first sample."""

import re
from pathlib import Path

from creativenet.errors import UserError
from creativenet.recordings.events import Marker
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.tables import Row, parse_number, read_rows, refuse_ambiguous

_ALIASES = {
    **dict.fromkeys(("onset_s", "onset_sec", "onset_seconds", "start", "start_s"), "onset"),
    **dict.fromkeys(("duration_s", "duration_sec", "duration_seconds", "length_s"), "duration"),
    **dict.fromkeys(("end", "end_s", "stop_s", "offset"), "stop"),
    "trial type": "trial_type",
}
_LABELS = ("label", "trial_type", "description", "condition", "event", "marker", "type", "value")
_BLANK = ("", "n/a")


def read_events(path: Path, duration_s: float, settings: ReadSettings) -> list[Marker]:
    """The table's events, for a recording that lasts `duration_s`."""
    rows = read_rows(path, ("onset",), settings.encoding, _ALIASES)
    wanted = [settings.event_column.lower()] if settings.event_column else _LABELS
    columns = [name for name in wanted if name in rows[0].cells]
    if not columns:
        raise UserError(
            f"{path} has no column '{wanted[0]}'; it has {', '.join(rows[0].cells)}. "
            "Name the column that labels the events with data.read.event_column."
        )
    times = ((row.line, row[name]) for row in rows for name in ("onset", "duration", "stop"))
    refuse_ambiguous(times, path)
    # BIDS allows events of unknown time.
    timed = [_marker(row, columns, duration_s) for row in rows if row["onset"].lower() != "n/a"]
    markers: list[Marker] = []
    for marker in sorted(timed, key=lambda marker: marker.onset_s):
        if marker.name:
            markers.append(marker)
        elif markers and not markers[-1].duration_s and not settings.event_column and "label" in columns:
            # A row without a label ends the block that the row above opened.
            markers[-1] = markers[-1]._replace(duration_s=marker.onset_s - markers[-1].onset_s)
    return markers


def _marker(row: Row, columns: list[str], duration_s: float) -> Marker:
    name = next((row[column] for column in columns if row[column].lower() not in _BLANK), "")
    onset_s, length_s = _seconds(row, "onset"), 0.0
    if row["duration"].lower() not in (*_BLANK, "na", "nan"):
        length_s = _seconds(row, "duration")
    elif row["stop"].lower() not in _BLANK:
        length_s = _seconds(row, "stop") - onset_s
    if length_s < 0:
        raise row.error("the event ends before it starts. Correct its duration.")
    if onset_s > duration_s + 1:
        raise row.error(
            f"onset {row['onset']} lies beyond the recording's end at {duration_s:g} s. Onsets are "
            "seconds from the first sample, not milliseconds or samples; check also that the table "
            "belongs to this recording."
        )
    return Marker(onset_s, length_s, name)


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

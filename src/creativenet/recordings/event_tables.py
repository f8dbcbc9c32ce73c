"""Events tables: onset, duration and label, in seconds from a recording's first sample. BIDS's events.tsv is one."""

import re
from pathlib import Path

from creativenet.errors import UserError
from creativenet.recordings.events import Marker
from creativenet.recordings.tables import Row, parse_number, read_rows

_ALIASES = {
    **dict.fromkeys(("onset_s", "onset_sec", "onset_seconds", "start", "start_s"), "onset"),
    **dict.fromkeys(("duration_s", "duration_sec", "duration_seconds", "length_s"), "duration"),
    **dict.fromkeys(("end", "end_s", "stop_s", "offset"), "stop"),
    "trial type": "trial_type",
}
_LABELS = ("label", "trial_type", "description", "condition", "event", "marker", "type", "value")
_BLANK = ("", "n/a")


def read_events(path: Path, duration_s: float, encoding: str | None = None) -> list[Marker]:
    """The table's events, for a recording that lasts `duration_s`."""
    rows = read_rows(path, ("onset",), encoding, _ALIASES)
    columns = [name for name in _LABELS if name in rows[0].cells]
    if not columns:
        raise UserError(
            f"{path} has no column 'label'; it has {', '.join(rows[0].cells)}. Add one that names each event."
        )
    markers = []
    for row in rows:
        name = next((row[column] for column in columns if row[column].lower() not in _BLANK), "n/a")
        if row["onset"].lower() == "n/a":  # BIDS allows events of unknown time
            continue
        onset_s, length_s = _seconds(row, "onset"), 0.0
        if row["duration"].lower() not in (*_BLANK, "na", "nan"):
            length_s = _seconds(row, "duration")
        elif row["stop"].lower() not in _BLANK:
            length_s = _seconds(row, "stop") - onset_s
        if length_s < 0:
            raise row.error("the event ends before it starts. Correct its duration.")
        if onset_s > duration_s + 1:
            raise row.error(
                f"onset {row['onset']} lies beyond the recording's end at {duration_s:g} s. Onsets are seconds from "
                "the first sample, not milliseconds or samples; check also that the table belongs to this recording."
            )
        markers.append(Marker(onset_s, length_s, name))
    return markers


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

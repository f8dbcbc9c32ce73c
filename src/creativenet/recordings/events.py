"""Every kind of event as one list: annotations, trigger channels, marker columns and events tables."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np

from creativenet.errors import UserError
from creativenet.recordings.layouts.bids import is_events_table
from creativenet.recordings.layouts.bids_reading import NAMING_COLUMNS, event_names
from creativenet.recordings.notices import notice
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.tables import Row, parse_number, read_rows, refuse_ambiguous

JOIN = "BAD_join"
GAP = "BAD_gap"
_JOINS = r"boundary|(bad|edge)[ _]boundary|new segment/.*|dc correction/.*"


class Marker(NamedTuple):
    onset_s: float  # from the first sample
    duration_s: float
    name: str

    @property
    def is_bad(self) -> bool:
        return self.name.startswith("BAD_")


def markers_of(raw: mne.io.BaseRaw) -> list[Marker]:
    notes = raw.annotations
    return [
        Marker(float(onset - raw.first_time), float(duration), str(name))
        for onset, duration, name in zip(notes.onset, notes.duration, notes.description, strict=True)
    ]


def annotate(raw: mne.io.BaseRaw, markers: Iterable[Marker]) -> None:
    """Replace the annotations. Markers that repeat count once."""
    ordered = sorted(set(markers))
    onsets, durations, names = ([marker[field] for marker in ordered] for field in range(3))
    raw.set_annotations(mne.Annotations(onsets, durations, names), emit_warning=False)


def tidy(markers: Iterable[Marker]) -> list[Marker]:
    """One spelling for what formats spell differently: joins, bad spans and whole numbers."""
    result = []
    for onset_s, duration_s, name in markers:
        name = re.sub(r"^(\d+)\.0+$", r"\1", name.strip())
        if re.fullmatch(_JOINS, name, re.IGNORECASE):
            # EEGLAB's duration is that of the part that was cut out.
            result += [Marker(onset_s, 0.0, JOIN)] if onset_s > 0 else []
        elif bad := re.match(r"bad(?:$|[\W_]+)(.*)", name, re.IGNORECASE):
            result.append(Marker(onset_s, duration_s, f"BAD_{bad[1].strip('/') or 'span'}"))
        elif name:
            result.append(Marker(onset_s, duration_s if np.isfinite(duration_s) else 0.0, name))
    return result


_ALIASES = {
    **dict.fromkeys(("onset_s", "onset_sec", "onset_seconds", "start", "start_s"), "onset"),
    **dict.fromkeys(("duration_s", "duration_sec", "duration_seconds", "length_s"), "duration"),
    **dict.fromkeys(("end", "end_s", "stop_s", "offset"), "stop"),
    "trial type": "trial_type",
}
_LABELS = ("label", "trial_type", "description", "condition", "event", "marker", "type", "value", "stim_type")
_BLANK = ("", "n/a")


def read_events(
    path: Path, duration_s: float, settings: ReadSettings, sfreq: float | None = None
) -> list[Marker]:
    """The table's events, for a recording that lasts `duration_s`. Latencies in samples need `sfreq`."""
    return [marker for marker, _ in events_with_rows(event_rows(path, settings), duration_s, settings, sfreq)]


def event_rows(path: Path, settings: ReadSettings) -> list[Row]:
    if is_events_table(path):  # in BIDS, a column called `offset` or `end` may mean anything
        return read_rows(path, ("onset",), settings.encoding, {"trial type": "trial_type"})
    try:
        return read_rows(path, ("onset",), settings.encoding, _ALIASES)
    except UserError as error:
        try:
            return read_rows(path, ("latency",), settings.encoding, _ALIASES)
        except UserError:
            raise error from None


def has_names(rows: Sequence[Row]) -> bool:
    """Whether an events table has one of the usual columns that name events."""
    return any(name in rows[0].cells for name in _LABELS)


def events_with_rows(
    rows: Sequence[Row], duration_s: float, settings: ReadSettings, sfreq: float | None = None
) -> list[tuple[Marker, Row]]:
    """Each event of a table that has a name and a time, and the row that it came from."""
    path = rows[0].path
    wanted = [settings.event_column.lower()] if settings.event_column else _LABELS
    columns = [name for name in wanted if name in rows[0].cells]
    bids = is_events_table(path)
    # mne-bids knows three columns. A table with none of them may still have one of ours.
    as_mne_bids = (
        bids and not settings.event_column and (not columns or not set(NAMING_COLUMNS).isdisjoint(columns))
    )
    if not columns and not as_mne_bids:
        raise UserError(
            f"{path} has no column '{wanted[0]}'; it has {', '.join(rows[0].cells)}. "
            "Name the column that labels the events with data.read.event_column."
        )
    times = ((row.line, row[name]) for row in rows for name in ("onset", "duration", "stop"))
    refuse_ambiguous(times, path)
    # BIDS allows events of unknown time.
    rows = [row for row in rows if row["onset"].lower() not in (("n/a", "nan", "") if bids else ("n/a",))]
    if rows and "onset" not in rows[0].cells:
        rows = _from_latencies(rows, duration_s, sfreq)
    names = event_names(rows) if as_mne_bids and rows else [_name(row, columns) for row in rows]
    timed = [(_marker(row, name or ""), row) for row, name in zip(rows, names, strict=True)]
    _check_end([row for marker, row in timed if marker.onset_s > duration_s + 1], len(rows), duration_s, bids)
    markers: list[Marker] = []
    sources = []
    for marker, row in sorted(timed, key=lambda pair: pair[0].onset_s):
        if marker.name:
            markers.append(marker)
            sources.append(row)
        elif (
            markers
            and not markers[-1].duration_s
            and not settings.event_column
            and "label" in columns
            and not as_mne_bids
        ):
            # A row without a label ends the block that the row above opened.
            markers[-1] = markers[-1]._replace(duration_s=marker.onset_s - markers[-1].onset_s)
    return list(zip(markers, sources, strict=True))


def _from_latencies(rows: Sequence[Row], duration_s: float, sfreq: float | None) -> list[Row]:
    """EmotivPRO's latencies and durations are seconds. EEGLAB's are samples, and count from 1."""
    latencies, columns = [_seconds(row, "latency") for row in rows], rows[0].cells.keys()
    emotiv, eeglab = columns & {"marker_id", "marker_value"}, columns & {"urevent", "number"}
    in_samples = sfreq and not emotiv and (eeglab or max(latencies) > duration_s + 1)
    notice(rows[0].path, f"its latencies are read as {'samples, from 1' if in_samples else 'seconds'}.")
    first, rate = (1, sfreq or 1) if in_samples else (0, 1)
    timed = []
    for row, latency in zip(rows, latencies, strict=True):
        marker = _marker(replace(row, cells=row.cells | {"onset": row["latency"]}), "")
        times = {"onset": str((latency - first) / rate), "duration": str(marker.duration_s / rate)}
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


def _name(row: Row, columns: list[str]) -> str:
    return next((row[column] for column in columns if row[column].lower() not in _BLANK), "")


def _marker(row: Row, name: str) -> Marker:
    onset_s, length_s = _seconds(row, "onset"), 0.0
    if row["duration"].lower() not in (*_BLANK, "na", "nan"):
        length_s = _seconds(row, "duration")
    elif row["stop"].lower() not in _BLANK:
        length_s = _seconds(row, "stop") - onset_s
    if length_s < 0:
        raise row.error("the event ends before it starts. Correct its duration.")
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

"""Every kind of event as one list: annotations, trigger channels, marker columns and events tables."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np

from creativenet.errors import UserError
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.tables import Row, parse_number, read_rows, refuse_ambiguous

JOIN = "BAD_join"
GAP = "BAD_gap"
_JOINS = r"boundary|(bad|edge)[ _]boundary|new segment/.*|dc correction/.*"
# A trigger channel whose codes typically last this long shows states, not pulses.
_STATE_S = 1.0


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


def trigger_markers(raw: mne.io.BaseRaw, path: Path, chosen: bool) -> list[Marker]:
    """The codes on the trigger channels. `chosen`: the user named the channel, so it must hold codes."""
    names = [name for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True) if kind == "stim"]
    # Neuromag files repeat each bit of the combined channel on a channel of its own.
    names = [name for name in names if name in ("STI101", "STI 014")][:1] or names
    markers = []
    for name in names:
        values = np.nan_to_num(raw.get_data([raw.ch_names.index(name)])[0])
        if 0 < np.abs(values).max() < 0.1:  # stored as if they were microvolts
            values = values * 1e6
        codes = np.rint(values).astype(np.int64)
        if np.abs(values - codes).max() > 0.25:
            if chosen:
                raise UserError(
                    f"{path}: {name} holds a signal, not whole-number codes. Change data.read.trigger."
                )
            continue
        if path.suffix.lower() == ".bdf" or name.lower() == "status":
            codes &= 0xFFFF  # BioSemi keeps the amplifier's state in the bits above
            codes &= ~(np.bitwise_and.reduce(codes) & 0xFF00)  # unconnected inputs stay high
        markers += runs_as_markers(codes, raw.info["sfreq"], blank=(0,))
    return markers


def runs_as_markers(values: np.ndarray, sfreq: float, blank: Sequence[int] | Sequence[str]) -> list[Marker]:
    """One marker for each run of equal `values` (samples,). Pulses get no duration; states keep theirs."""
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    lengths = np.diff(np.r_[starts, len(values)])
    used = ~np.isin(values[starts], blank)
    if not used.any():
        return []
    states = np.median(lengths[used]) >= _STATE_S * sfreq
    return [
        Marker(start / sfreq, length / sfreq if states else 0.0, str(values[start]))
        for start, length in zip(starts[used].tolist(), lengths[used].tolist(), strict=True)
    ]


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
    return [marker for marker, _ in events_with_rows(event_rows(path, settings), duration_s, settings)]


def event_rows(path: Path, settings: ReadSettings) -> list[Row]:
    return read_rows(path, ("onset",), settings.encoding, _ALIASES)


def has_names(rows: Sequence[Row]) -> bool:
    """Whether an events table has one of the usual columns that name events."""
    return any(name in rows[0].cells for name in _LABELS)


def events_with_rows(
    rows: Sequence[Row], duration_s: float, settings: ReadSettings
) -> list[tuple[Marker, Row]]:
    """Each event of a table that has a name and a time, and the row that it came from."""
    path = rows[0].path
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
    timed = [(_marker(row, columns, duration_s), row) for row in rows if row["onset"].lower() != "n/a"]
    markers: list[Marker] = []
    sources = []
    for marker, row in sorted(timed, key=lambda pair: pair[0].onset_s):
        if marker.name:
            markers.append(marker)
            sources.append(row)
        elif markers and not markers[-1].duration_s and not settings.event_column and "label" in columns:
            # A row without a label ends the block that the row above opened.
            markers[-1] = markers[-1]._replace(duration_s=marker.onset_s - markers[-1].onset_s)
    return list(zip(markers, sources, strict=True))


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

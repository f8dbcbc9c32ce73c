"""XDF, as LabRecorder writes it: one EEG stream, and the markers of all other streams."""

import io
import itertools
import logging
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from creativenet.errors import UserError, some
from creativenet.recordings.channels import (
    channel_type,
    find_channel,
    is_digital,
    is_site,
    run_starts,
    standard_name,
)
from creativenet.recordings.clocks import Clock, read_counter
from creativenet.recordings.events import Event
from creativenet.recordings.formats import Contents, Format
from creativenet.recordings.limits import MAX_CHANNELS, damaged
from creativenet.recordings.notices import notice, problem
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.triggers import code_markers
from creativenet.recordings.units import VOLTAGES, unstated_scale, volts_per

_HEADER, _SAMPLES = 2, 3
_MAY_LOSE = 0.1  # of a file whose last part is cut short
_TYPES = {
    **dict.fromkeys(("eeg", "exg", "signal", "unknown", ""), "eeg"),
    "eog": "eog",
    "ecg": "ecg",
    "emg": "emg",
    **dict.fromkeys(("stim", "trg", "trigger", "marker"), "stim"),
}
_COUNTER = r"(?i)counter|sample[ _]?(index|number|count)"
Stream = dict[str, Any]


def read(path: Path, settings: ReadSettings) -> Contents:
    import mne

    from creativenet.recordings.clock_fitting import fit_clock

    streams = _load(path)
    stream = _choose(streams, path, settings.stream)
    data = np.array(stream.pop("time_series").T, dtype=float, order="C")
    names, types, units = _channels(stream, len(data), path, settings)
    counters = (read_counter(row) for name, row in zip(names, data, strict=True) if re.search(_COUNTER, name))
    eeg = [row for row, kind in enumerate(types) if kind == "eeg"]
    clock = fit_clock(stream["time_stamps"], next(filter(None, counters), None), partial(_runs_on, data, eeg))
    if clock is None:
        raise damaged(path, "the time stamps of its EEG stand still")
    nominal, measured = _rate_hz(stream), clock.sfreq
    sfreq = settings.rate_hz or nominal or measured
    if not settings.rate_hz and abs(measured / sfreq - 1) > 0.02:
        notice(
            path, f"claims {nominal:g} Hz but ran at {measured:.0f} Hz, which is used. See data.read.rate_hz."
        )
        sfreq = measured
    scales = np.array([volts_per(unit) or 0 for unit in units], dtype=float)
    listed = {find_channel(names, name) for kind in VOLTAGES for name in getattr(settings, kind) or ()}
    unstated = (scales == 0) & (np.isin(types, VOLTAGES) | [name in listed for name in names])
    unstated &= [name != find_channel(names, settings.trigger or "") for name in names]
    if unstated.any():
        scales[unstated] = unstated_scale(data[unstated], sfreq, path, settings.unit)
    data *= np.where(scales == 0, 1, scales)[:, None]
    raw = mne.io.RawArray(data, mne.create_info(names, sfreq, types))
    clock = replace(clock, sfreq=sfreq)
    events = [e for one in filter(_is_markers, streams) for e in _events(one, clock, path, settings)]
    reference = _field(_field(stream["info"], "desc"), "reference") or {}
    return Contents(
        raw, events, clock=clock, units=units, references=[*filter(None, reference.get("label", []))]
    )


def _runs_on(data: np.ndarray, rows: list[int], sample: int, lost: int) -> bool:
    """Whether `sample` follows the one before it far more closely than any two do that lie `lost` apart."""
    if not rows or lost + 1000 > data.shape[1]:
        return False
    firsts = np.linspace(0, data.shape[1] - lost - 2, 1000).astype(int)
    apart = np.abs(data[:, firsts + lost + 1] - data[:, firsts])[rows]
    typical = np.median(apart, axis=1, keepdims=True) + 1e-30
    across = np.abs(np.diff(data[rows, sample - 1 : sample + 1]))
    return bool((across / typical).mean() < min((apart / typical).mean(axis=0).min() / 2, 0.2))


def _field(node: Any, key: str) -> Any:
    """pyxdf wraps every XML element in a list."""
    return ((node or {}).get(key) or [""])[0] or ""


def _described(stream: Stream) -> list[Any]:
    return list((_field(_field(stream["info"], "desc"), "channels") or {}).get("channel", []))


def _is_markers(stream: Stream) -> bool:
    info = stream["info"]
    kind = _field(info, "type").lower()
    if _field(info, "channel_format") == "string" or re.fullmatch(
        r"(?!.*eeg).*(marker|trigger|event|stim).*", kind
    ):
        return True
    return not _rate_hz(stream) and _field(info, "channel_count") == "1" and kind != "eeg"


def _rate_hz(stream: Stream) -> float:
    return float(_field(stream["info"], "nominal_srate") or 0)


def _choose(streams: list[Stream], path: Path, wanted: str | None) -> Stream:
    signals = [stream for stream in streams if len(stream["time_stamps"]) > 1 and not _is_markers(stream)]
    if wanted:
        keys = ("name", "source_id", "hostname")
        found = [s for s in signals if wanted.lower() in [_field(s["info"], key).lower() for key in keys]]
    else:
        found = [s for s in signals if _field(s["info"], "type").lower() in ("eeg", "exg")] or [
            s for s in signals if any(is_site(standard_name(_field(c, "label"))) for c in _described(s))
        ]
        found = found or [s for s in signals if _field(s["info"], "type").lower() == "signal"]  # OpenViBE
    if len(found) == 1:
        return found[0]
    listing = "; ".join(
        f"'{_field(s['info'], 'name')}' (type {_field(s['info'], 'type')}, {len(s['time_stamps'])} samples"
        + (f", source_id {_field(s['info'], 'source_id')})" if found else ")")
        for s in found or streams
    )
    holds = "several EEG streams" if found else f"no signal named '{wanted}'" if wanted else "no EEG stream"
    raise UserError(f"{path} holds {holds}. It has: {listing or 'nothing'}. Name one with data.read.stream.")


def _channels(
    stream: Stream, count: int, path: Path, settings: ReadSettings
) -> tuple[list[str], list[str], list[str]]:
    """Names, types and units."""
    described = _described(stream) if len(_described(stream)) == count else [None] * count
    names = list(settings.channels or (_field(c, "label") or f"Ch{n + 1}" for n, c in enumerate(described)))
    if len(names) != count:
        raise UserError(
            f"data.read.channels has {len(names)} names, but {path} has {count} channels. Name each."
        )
    types = [
        channel_type(name)
        or _TYPES.get(_field(channel, "type").lower(), "eeg" if is_site(standard_name(name)) else "misc")
        for name, channel in zip(names, described, strict=True)
    ]
    return names, types, [_field(channel, "unit") for channel in described]


def _events(stream: Stream, clock: Clock, path: Path, settings: ReadSettings) -> list[Event]:
    """A marker stream's events. One outside the EEG is a lost trial, if others of its name are inside."""
    stamps, names = _named(stream, path, settings)
    backs = np.flatnonzero(np.diff(stamps) < -0.1) + 1
    for back, (_, size_s) in zip(backs, [jump for jump in clock.jumps if jump[1] < 0], strict=False):
        stamps = stamps - size_s * (np.arange(len(stamps)) >= back)  # their clock jumped with the EEG's
    events = clock.place([Event(at, 0.0, name) for at, name in zip(stamps, names, strict=True)], path, True)
    inside = [event.name for event in events if 0 <= round(event.onset_s * clock.sfreq) <= clock.samples[-1]]
    if 2 * len(inside) < len(events):
        problem(
            path,
            f"{len(events) - len(inside)} of the {len(events)} markers of '{_field(stream['info'], 'name')}' "
            f"lie outside the EEG: the first is {stamps[0] - clock.start_s:+,.1f} s from its start. If two "
            "clocks stamped the streams, stamp both with LSL's, or give the events in a table.",
        )
    known = set(inside)
    if known and (others := sorted({event.name for event in events} - known)):
        notice(path, f"these markers came only before or after the EEG, and are left out: {some(others, 8)}.")
    for at, (event, following) in enumerate(itertools.pairwise(events)):
        if event.onset_s < following.onset_s <= 0:  # its block ends there, even if that one is left out
            events[at] = event._replace(duration_s=max(following.onset_s - event.onset_s, 2 / clock.sfreq))
    return [event for event in events if event.name in known]


def _named(stream: Stream, path: Path, settings: ReadSettings) -> tuple[np.ndarray, list[str]]:
    """A marker stream's time stamps, and the name of each marker."""
    stamps, rows = stream["time_stamps"], stream["time_series"]
    if not len(stamps):
        return stamps, []
    rows = np.asarray(rows, dtype=object if isinstance(rows, list) else None)
    numeric = rows.dtype.kind in "fiu"
    if numeric:
        # Programs send a code between time stamps of their own, or beside a reaction time.
        whole = (rows == np.rint(rows)).all(axis=0)
        clock = (rows[0] > 1e8) & (np.diff(rows, axis=0) > 0).all(axis=0)
        rows = rows[:, codes] if (codes := whole & ~clock).any() else rows
    # Many streams of markers claim a rate. One that keeps to it is a trigger line, and 0 is its rest.
    if _rate_hz(stream) >= 20 and len(stamps) > max(100, 0.5 * _rate_hz(stream) * np.ptp(stamps)):
        if numeric and rows.shape[1] == 1 and is_digital(rows[:, 0]) and codes.any():
            line = code_markers(
                rows[:, 0].astype(np.int64), "Trigger", _rate_hz(stream), path, False, settings
            )
            return stamps[[round(one.onset_s * _rate_hz(stream)) for one in line]], [one.name for one in line]
        if all(map(is_digital, rows.T)):
            starts = np.unique(np.concatenate([run_starts(column) for column in rows.T]))
            on = [n for n in starts if any(value not in (0, "0", "") for value in rows[n])]
            stamps, rows = stamps[on], rows[on]
        elif numeric:
            notice(
                path, f"the stream '{_field(stream['info'], 'name')}' holds a signal, so it gives no events."
            )
            return stamps[:0], []
    texts = ([str(value).removesuffix(".0" * numeric) for value in row] for row in rows)
    return stamps, ["/".join(filter(None, row)) for row in texts]


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def _load(path: Path) -> list[Stream]:
    """pyxdf skips over damage and only logs it."""
    import pyxdf

    whole, size = _whole_bytes(path), path.stat().st_size
    if size - whole > _MAY_LOSE * size:
        raise damaged(path, f"the part at byte {whole:,} does not fit in its {size:,} bytes")
    source: Path | io.BytesIO = path
    if whole < size:
        with path.open("rb") as file:
            source = io.BytesIO(file.read(whole))
        problem(
            path,
            f"The file is cut short, as when a recorder is closed without being stopped. Its last "
            f"{size - whole:,} bytes are left out, and everything before them is read. Check its duration.",
        )
    logger, complaints = logging.getLogger("pyxdf"), _Complaints()
    logger.addHandler(complaints)
    propagate, logger.propagate = logger.propagate, False
    try:
        streams, _ = pyxdf.load_xdf(source, dejitter_timestamps=False)
    finally:
        logger.removeHandler(complaints)
        logger.propagate = propagate
    if serious := [message for message in complaints.messages if "footer" not in message]:
        raise damaged(path, serious[0].split(", scanning")[0])
    return list(streams)


def _whole_bytes(path: Path) -> int:
    """Where the last whole chunk ends."""
    size = path.stat().st_size
    with path.open("rb") as file:

        def number() -> int:
            return int.from_bytes(file.read(int.from_bytes(file.read(1))), "little")

        if file.read(4) != b"XDF:":
            raise damaged(path, "it does not start with an XDF header")
        while (start := file.tell()) < size:
            length = number()
            if length < 2 or (end := file.tell() + length) > size:
                return start
            tag = int.from_bytes(file.read(2), "little")
            file.read(4)  # the stream's number
            if tag == _SAMPLES and (claimed := number()) > length:
                raise damaged(path, f"a part of {length:,} bytes claims {claimed:,} samples")
            count = re.search(rb"<channel_count>\s*(\d+)", file.read(length)) if tag == _HEADER else None
            if count and int(count[1]) > MAX_CHANNELS:
                raise damaged(path, f"it claims {int(count[1]):,} channels (the limit is {MAX_CHANNELS})")
            file.seek(end)
    return size


FORMATS = [Format("XDF", (".xdf",), read, ("unit", "rate_hz", "channels", "stream"))]

"""XDF, as LabRecorder writes it: one EEG stream, and the markers of all other streams."""

import logging
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from creativenet.errors import UserError
from creativenet.recordings.channels import channel_type, is_site, standard_name
from creativenet.recordings.limits import MAX_CHANNELS, damaged
from creativenet.recordings.notices import notice
from creativenet.recordings.study import ReadSettings

if TYPE_CHECKING:
    import mne
    import numpy as np

    from creativenet.recordings.events import Marker

NAME = "XDF"
SUFFIXES = (".xdf",)
KEYS = ("unit", "rate_hz", "channels", "stream")
_HEADER, _SAMPLES = 2, 3
_TYPES = {
    "eeg": "eeg",
    "eog": "eog",
    "ecg": "ecg",
    "emg": "emg",
    "stim": "stim",
    "trg": "stim",
    "marker": "stim",
}
Stream = dict[str, Any]


def read(path: Path, settings: ReadSettings) -> "mne.io.BaseRaw":
    import mne
    import numpy as np

    from creativenet.recordings.channels.units import unstated_scale, volts_per
    from creativenet.recordings.events import GAP, Marker, annotate
    from creativenet.recordings.timing import find_gaps, measured_rate_hz, smooth_times

    streams = _load(path)
    stream = _choose(streams, path, settings.stream)
    gaps = find_gaps(stream["time_stamps"])
    nominal, measured = (
        float(_field(stream["info"], "nominal_srate")),
        measured_rate_hz(stream["time_stamps"], gaps),
    )
    sfreq = settings.rate_hz or nominal or measured
    if not settings.rate_hz and measured and abs(measured / sfreq - 1) > 0.02:
        notice(
            path, f"claims {nominal:g} Hz but ran at {measured:.0f} Hz, which is used. See data.read.rate_hz."
        )
        sfreq = measured
    data = np.array(stream["time_series"].T, dtype=float)
    names, types, units = _channels(stream, path, settings)
    scales = np.array([volts_per(unit) or 0 for unit in units], dtype=float)
    unstated = (scales == 0) & np.isin(types, ("eeg", "eog", "ecg", "emg"))
    if unstated.any():
        scales[unstated] = unstated_scale(data[unstated], sfreq, path, settings.unit)
    data *= np.where(scales == 0, 1, scales)[:, None]
    raw = mne.io.RawArray(data, mne.create_info(names, sfreq, types))
    markers = [Marker(gap / sfreq, 0.0, GAP) for gap in gaps.tolist()]
    annotate(raw, markers + _markers(streams, smooth_times(stream["time_stamps"], gaps), sfreq, path))
    return raw


def _field(node: Any, key: str) -> Any:
    """pyxdf wraps every XML element in a list."""
    return ((node or {}).get(key) or [""])[0] or ""


def _described(stream: Stream) -> list[Any]:
    return list((_field(_field(stream["info"], "desc"), "channels") or {}).get("channel", []))


def _is_markers(stream: Stream) -> bool:
    info = stream["info"]
    irregular = float(_field(info, "nominal_srate") or 0) == 0 and _field(info, "channel_count") == "1"
    return _field(info, "channel_format") == "string" or (irregular and _field(info, "type").lower() != "eeg")


def _choose(streams: list[Stream], path: Path, wanted: str | None) -> Stream:
    signals = [stream for stream in streams if len(stream["time_stamps"]) > 1 and not _is_markers(stream)]
    if wanted:
        keys = ("name", "source_id", "hostname")
        found = [s for s in signals if wanted.lower() in [_field(s["info"], key).lower() for key in keys]]
    else:
        found = [s for s in signals if _field(s["info"], "type").lower() in ("eeg", "exg")] or [
            s for s in signals if any(is_site(standard_name(_field(c, "label"))) for c in _described(s))
        ]
    if len(found) == 1:
        return found[0]
    listing = "; ".join(
        f"'{_field(s['info'], 'name')}' (type {_field(s['info'], 'type')}, {len(s['time_stamps'])} samples"
        + (f", source_id {_field(s['info'], 'source_id')})" if found else ")")
        for s in found or streams
    )
    problem = "several EEG streams" if found else f"no signal named '{wanted}'" if wanted else "no EEG stream"
    raise UserError(
        f"{path} holds {problem}. It has: {listing or 'nothing'}. Name one with data.read.stream."
    )


def _channels(stream: Stream, path: Path, settings: ReadSettings) -> tuple[list[str], list[str], list[str]]:
    """Names, types and units."""
    count = stream["time_series"].shape[1]
    described = _described(stream) if len(_described(stream)) == count else [None] * count
    names = list(settings.channels or (_field(c, "label") or f"Ch{n + 1}" for n, c in enumerate(described)))
    if len(names) != count:
        raise UserError(
            f"data.read.channels has {len(names)} names, but {path} has {count} channels. Name each."
        )
    stated = [_field(channel, "type").lower() or "eeg" for channel in described]
    types = [channel_type(name) or _TYPES.get(kind, "misc") for name, kind in zip(names, stated, strict=True)]
    return names, types, [_field(channel, "unit") for channel in described]


def _markers(streams: list[Stream], times_s: "np.ndarray", sfreq: float, path: Path) -> "list[Marker]":
    """Each marker at its sample.

    One that came during a gap goes just before it: its block still starts, but no evoked window fits.
    """
    import numpy as np

    from creativenet.recordings.events import Marker

    order = np.argsort(times_s, kind="stable")
    ordered = times_s[order]
    markers = []
    for stream in filter(_is_markers, streams):
        for stamp, values in zip(stream["time_stamps"], stream["time_series"], strict=True):
            place = int(np.searchsorted(ordered, stamp + 0.5 / sfreq)) - 1
            if place < 0 or stamp > ordered[-1] + 1.5 / sfreq:
                notice(path, "markers from before or after the EEG are left out.")
            else:
                name = "/".join(str(value) for value in values if str(value))
                markers.append(Marker(int(order[place]) / sfreq, 0.0, name))
    return markers


class _Complaints(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.ERROR)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


def _load(path: Path) -> list[Stream]:
    """pyxdf skips over damage and only logs it."""
    import pyxdf

    _check_chunks(path)
    logger, complaints = logging.getLogger("pyxdf"), _Complaints()
    logger.addHandler(complaints)
    propagate, logger.propagate = logger.propagate, False
    try:
        streams, _ = pyxdf.load_xdf(path, dejitter_timestamps=False)
    finally:
        logger.removeHandler(complaints)
        logger.propagate = propagate
    if serious := [message for message in complaints.messages if "footer" not in message]:
        raise damaged(path, serious[0].split(", scanning")[0])
    return list(streams)


def _check_chunks(path: Path) -> None:
    size = path.stat().st_size
    with path.open("rb") as file:

        def number() -> int:
            return int.from_bytes(file.read(int.from_bytes(file.read(1))), "little")

        if file.read(4) != b"XDF:":
            raise damaged(path, "it does not start with an XDF header")
        while (start := file.tell()) < size:
            length = number()
            if length < 2 or (end := file.tell() + length) > size:
                raise damaged(path, f"the part at byte {start:,} does not fit in its {size:,} bytes")
            tag = int.from_bytes(file.read(2), "little")
            file.read(4)  # the stream's number
            if tag == _SAMPLES and (claimed := number()) > length:
                raise damaged(path, f"a part of {length:,} bytes claims {claimed:,} samples")
            count = re.search(rb"<channel_count>\s*(\d+)", file.read(length)) if tag == _HEADER else None
            if count and int(count[1]) > MAX_CHANNELS:
                raise damaged(path, f"it claims {int(count[1]):,} channels (the limit is {MAX_CHANNELS})")
            file.seek(end)

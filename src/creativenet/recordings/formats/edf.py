"""EDF, EDF+, BDF and GDF."""

import re
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from creativenet.errors import UserError
from creativenet.recordings.channels import (
    channel_type,
    find_channel,
    is_site,
    set_aside,
    standard_name,
    types_of,
)
from creativenet.recordings.clocks import Clock
from creativenet.recordings.events import Event, events_of
from creativenet.recordings.formats import Contents, Format
from creativenet.recordings.limits import MAX_CHANNELS, check_shape, check_values, damaged
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.tables import decode
from creativenet.recordings.units import unstated_scale, volts_per

if TYPE_CHECKING:
    import mne


# The spellings that MNE converts to volts. It takes any other unit for volts.
_CONVERTED = ("µV", "\x83\xcaV", "uV", "mV")


@dataclass(frozen=True)
class _Header:
    labels: list[str]
    units: list[str]
    samples: list[int]  # per record, for each signal
    sample_bytes: int
    n_records: int
    record_s: float
    discontinuous: bool

    @property
    def signals(self) -> list[int]:
        return [
            n for n, label in enumerate(self.labels) if label not in ("EDF Annotations", "BDF Annotations")
        ]


def read(path: Path, settings: ReadSettings) -> Contents:
    import mne

    header = _read_header(path)
    reader = mne.io.read_raw_bdf if header.sample_bytes == 3 else mne.io.read_raw_edf
    triggers = [label for label in header.labels if label.lower() in ("status", "trigger")]
    raw = reader(path, encoding="latin1", stim_channel=triggers or "auto", preload=True)
    markers, clock = _by_clock(path, header) if header.discontinuous else (events_of(raw), None)
    names = _decoded([marker.name for marker in markers], path, settings.encoding)
    if (decoded := _decoded(raw.ch_names, path, settings.encoding)) != raw.ch_names:
        raw.rename_channels(dict(zip(raw.ch_names, decoded, strict=True)))
    units = _to_volts(raw, [header.units[n] for n in header.signals], path, settings)
    events = [event._replace(name=name) for event, name in zip(markers, names, strict=True)]
    return Contents(raw, events, clock=clock, units=units)


def is_recording(path: Path) -> bool:
    """EmotivPRO saves motion and metrics as `NAME.md.edf` and the like, beside `NAME.edf`."""
    eeg = path.with_stem(re.sub(r"(?<=.)\.(md|mc|pm|fe|bp)$", "", path.stem))
    return eeg == path or not eeg.is_file()


def _decoded(texts: list[str], path: Path, encoding: str | None) -> list[str]:
    """Names that were read as Latin-1, in the encoding that they really have."""
    return decode("\n".join(texts).encode("latin-1"), path, encoding).split("\n") if texts else []


def _read_header(path: Path) -> _Header:
    size = path.stat().st_size
    with path.open("rb") as file:
        fixed = file.read(256).decode("latin-1").replace("\0", " ")
        try:
            count, claimed, record_s = int(fixed[252:256]), int(fixed[236:244]), float(fixed[244:252])
        except ValueError:
            raise damaged(path, "it does not start with an EDF or BDF header") from None
        if not 0 < count <= MAX_CHANNELS or size < 256 * (count + 1):
            raise damaged(path, f"its header claims {count} signals, in a file of {size:,} bytes")
        fields = file.read(256 * count)

    def column(offset: int, width: int) -> list[str]:
        cells = (fields[offset * count + n * width :][:width] for n in range(count))
        return [cell.strip(b" \0").decode("latin-1") for cell in cells]

    sample_bytes = 3 if fixed[0] == "\xff" else 2
    if (proper := ".bdf" if sample_bytes == 3 else ".edf") != path.suffix.lower():
        raise UserError(f"{path} is a {proper[1:].upper()} file by its header. Rename it to end in {proper}.")
    samples = [int(cell) for cell in column(216, 8)]
    if min(samples) < 0 or not sum(samples):
        raise damaged(path, "its header claims records without samples")
    held = (size - 256 * (count + 1)) // (sum(samples) * sample_bytes)
    if claimed > held:  # -1 is allowed: the recorder never filled it in
        raise damaged(path, f"its header claims {claimed:,} records of {record_s:g} s, and it holds {held:,}")
    header = _Header(
        column(0, 16), column(96, 8), samples, sample_bytes, held, record_s, fixed[195:197] == "+D"
    )
    if not header.signals:
        raise UserError(f"{path} holds no EEG, only annotations. Name the file with the signals.")
    fastest = max(samples[n] for n in header.signals)
    check_shape(path, len(header.signals), held * fastest, fastest / record_s if record_s else 0)
    return header


def _to_volts(raw: "mne.io.BaseRaw", units: list[str], path: Path, settings: ReadSettings) -> list[str]:
    """In place. Returns each channel's unit, or '' where it states none that can be read."""
    unstated, stated, trigger = [], [""] * len(units), settings.trigger or ""
    for row, ((name, kind), unit) in enumerate(zip(types_of(raw).items(), units, strict=True)):
        spelled = (unit.encode("latin-1").decode(page, "replace") for page in ("utf-8", "cp1251"))
        # A unit that most channels have is the EEG's, however garbled. Any other is another sensor's.
        may_be_eeg = unit.lower() in ("", "n/a", "?v") or 2 * units.count(unit) > len(units)
        if kind == "stim":
            continue
        if unit in _CONVERTED:
            stated[row] = "mV" if unit == "mV" else "uV"
        elif known := next(filter(volts_per, spelled), None):
            raw._data[row] *= volts_per(known)
            stated[row] = known
        elif not may_be_eeg and not is_site(standard_name(name)):
            set_aside(raw, [name])
        elif channel_type(name) not in ("stim", "misc") and name != find_channel(raw.ch_names, trigger):
            unstated.append(row)
    if any(channel_type(raw.ch_names[row]) is None for row in unstated):
        if len(unstated) < len(units) / 2 and not settings.unit:
            # Beside EEG that states its unit, a channel without one is some other sensor.
            others = [raw.ch_names[row] for row in unstated if not is_site(standard_name(raw.ch_names[row]))]
            set_aside(raw, others)
            unstated = [row for row in unstated if raw.ch_names[row] not in others]
        if unstated:
            raw._data[unstated] *= unstated_scale(raw._data[unstated], raw.info["sfreq"], path, settings.unit)
    return stated


def _by_clock(path: Path, header: _Header) -> tuple[list[Event], Clock]:
    """EDF+D stamps its records and events by the clock, while MNE lays the records end to end."""
    edges = np.cumsum([0, *header.samples]) * header.sample_bytes
    notes = [n for n in range(len(header.labels)) if n not in header.signals]
    starts, events = [], []
    with path.open("rb") as file:
        file.seek(256 * (len(header.labels) + 1))
        for _ in range(header.n_records):
            record = file.read(int(edges[-1]))
            text = b"\0".join(record[edges[n] : edges[n + 1]] for n in notes).decode("latin-1")
            lists = re.findall(r"([+-][\d.]+)(?:\x15([\d.]+))?\x14([^\0]*)", text)
            starts.append(float(lists[0][0]))
            events += [
                Event(float(at), float(span or 0), name)
                for at, span, names in lists
                for name in names.split("\x14")
                if name
            ]
    length = max(header.samples[n] for n in header.signals)
    sfreq = length / header.record_s
    resumed = np.flatnonzero(np.abs(np.diff(starts) - header.record_s) > 0.5 / sfreq) + 1
    knots = np.union1d(np.r_[0, resumed] * length, np.r_[resumed, len(starts)] * length - 1)
    times_s = np.maximum.accumulate(np.take(starts, knots // length) + knots % length / sfreq) - starts[0]
    clock = Clock(sfreq, knots.tolist(), times_s.tolist(), (resumed * length).tolist(), start_s=starts[0])
    return clock.place(events, path, stamped=True), clock


_NEW_SEGMENT = "32766"
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}


def _read_gdf(path: Path, settings: ReadSettings) -> Contents:
    """GDF 1 and 2, as BioSig and OpenViBE write them."""
    import mne

    raw = mne.io.read_raw_gdf(path)
    check_shape(path, len(raw.ch_names), raw.n_times, raw.info["sfreq"])
    raw.load_data()
    # MNE takes every unit but microvolts and millivolts for volts.
    scales = raw._raw_extras[0]["units"]
    rows = [
        n
        for n, (name, scale) in enumerate(zip(raw.ch_names, scales, strict=True))
        if scale == 1 and channel_type(name) not in ("stim", "misc")
    ]
    if any(channel_type(raw.ch_names[row]) is None for row in rows):
        raw._data[rows] *= unstated_scale(raw._data[rows], raw.info["sfreq"], path, settings.unit)
    events = [e._replace(name="boundary") if e.name == _NEW_SEGMENT else e for e in events_of(raw)]
    return Contents(raw, events, units=[{1e-6: "uV", 1e-3: "mV"}.get(scale, "") for scale in scales])


def _check_gdf(path: Path) -> None:
    size = path.stat().st_size
    with path.open("rb") as file:
        fixed = file.read(256)
        if len(fixed) < 256 or not fixed.startswith(b"GDF"):
            raise damaged(path, "it does not start with a GDF header")
        n_records, _, _, count = struct.unpack_from("<qIII", fixed, 236)
        count = count if float(fixed[4:8]) < 1.9 else count & 0xFFFF
        if not 0 < count <= MAX_CHANNELS or size < 256 * (count + 1):
            raise damaged(path, f"its header claims {count:,} channels, in a file of {size:,} bytes")
        fields = struct.unpack_from(f"<{2 * count}I", file.read(256 * count), 216 * count)
    record = sum(n * _TYPE_BYTES.get(kind, 1) for n, kind in zip(fields[:count], fields[count:], strict=True))
    if n_records * record > size - 256 * (count + 1):
        raise damaged(path, f"its header claims {n_records * record:,} bytes of samples, and it has {size:,}")
    check_values(path, n_records * sum(fields[:count]))


FORMATS = [
    Format("EDF or BDF", (".edf", ".bdf"), read, ("unit",), check=_read_header, is_recording=is_recording),
    Format("GDF", (".gdf",), _read_gdf, ("unit",), check=_check_gdf),
]

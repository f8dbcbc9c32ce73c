"""GDF 1 and 2, as BioSig and OpenViBE write them."""

import struct
from pathlib import Path

from creativenet.recordings.channels import channel_type
from creativenet.recordings.events import events_of
from creativenet.recordings.formats import Contents
from creativenet.recordings.limits import MAX_CHANNELS, check_shape, check_values, damaged
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.units import unstated_scale

NAME = "GDF"
SUFFIXES = (".gdf",)
KEYS = ("unit",)
_NEW_SEGMENT = "32766"
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 8, 8: 8, 16: 4, 17: 8}


def read(path: Path, settings: ReadSettings) -> Contents:
    import mne

    check(path)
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


def check(path: Path) -> None:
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

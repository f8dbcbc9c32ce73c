"""Neuroscan CNT, whose header does not say whether samples have 16 or 32 bits."""

import struct
from pathlib import Path

import numpy as np

from creativenet.errors import UserError
from creativenet.recordings.events import events_of
from creativenet.recordings.formats import Contents
from creativenet.recordings.limits import MAX_CHANNELS, damaged
from creativenet.recordings.study import ReadSettings

NAME = "Neuroscan CNT"
SUFFIXES = (".cnt",)
KEYS = ("cnt_format",)
_SETUP_BYTES, _CHANNEL_BYTES = 900, 75
_OFFSETS_OVERFLOW = 2e9  # in larger files, only the header's count of samples says where the data end


def read(path: Path, settings: ReadSettings) -> Contents:
    import mne

    size = path.stat().st_size
    with path.open("rb") as file:
        setup = file.read(_SETUP_BYTES)
    if len(setup) < _SETUP_BYTES:
        raise damaged(path, "it ends inside its header")
    (n_channels,), (claimed,) = struct.unpack_from("<H", setup, 370), struct.unpack_from("<i", setup, 864)
    end, _, block_bytes = struct.unpack_from("<ifi", setup, 886)
    start = _SETUP_BYTES + _CHANNEL_BYTES * n_channels
    if not 0 < n_channels <= MAX_CHANNELS or start >= size:
        raise damaged(path, f"its header claims {n_channels:,} channels, in a file of {size:,} bytes")
    if size >= _OFFSETS_OVERFLOW:
        end = size
    elif not start < end < size:
        raise damaged(path, f"its header claims {end:,} bytes and an events table, and it has {size:,}")
    lag = 1 if block_bytes > 1 else n_channels
    data_format = settings.cnt_format or _by_smoothness(path, start, end, lag)
    data_format = data_format or {2 * n_channels * claimed: "int16", 4 * n_channels * claimed: "int32"}.get(
        end - start
    )
    if data_format is None:
        raise UserError(
            f"{path} does not show whether its samples have 16 or 32 bits. Set data.read.cnt_format to int16 "
            "or int32 (SynAmps2 and later), and check the duration with creativenet inspect."
        )
    held = (end - start) // (n_channels * (2 if data_format == "int16" else 4))
    recount = size < _OFFSETS_OVERFLOW and not held / 2 < claimed <= held
    raw = mne.io.read_raw_cnt(path, data_format=data_format, recompute_n_samples=recount)
    raw.info["bads"] = list(dict.fromkeys(raw.info["bads"]))
    raw.set_montage(None)  # the header's positions are those of a flat display
    return Contents(raw, events_of(raw))


def _by_smoothness(path: Path, start: int, end: int, lag: int) -> str | None:
    """A sample is most like the next one of its channel, which is `lag` 16-bit words on, or twice as many."""
    middle = start + (end - start) // 8 * 2
    words = np.fromfile(path, "<i2", min((end - middle) // 2, 2_000_000), offset=middle).astype(float)
    if len(words) < 100 * lag:
        return None
    near, far = (np.log1p(np.abs(words[step:] - words[:-step])).mean() for step in (lag, 2 * lag))
    return "int16" if far - near > 0.03 else "int32" if near - far > 0.03 else None

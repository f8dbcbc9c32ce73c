"""BrainVision: a .vhdr header, the signal (.eeg) and the markers (.vmrk)."""

import contextlib
import re
import tempfile
from datetime import UTC, datetime
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING

import numpy as np

from creativenet.errors import UserError
from creativenet.recordings.channels import is_site, standard_name
from creativenet.recordings.events import Event
from creativenet.recordings.formats import Contents, Format
from creativenet.recordings.limits import (
    MAX_CHANNELS,
    MAX_TABLE_BYTES,
    check_file,
    check_text,
    check_values,
    damaged,
)
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.tables import decode

if TYPE_CHECKING:
    import mne

_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}
_MARKER = re.compile(r"^Mk\d+=([^,\n]*),([^,\n]*),\s*(\d+),\s*(\d*)(?:,[^,\n]*,(\d{20}))?", re.MULTILINE)


def read(path: Path, settings: ReadSettings) -> Contents:
    signal, *marker_file = parts(path)
    raw = _from_text(path, signal) if _header(path).get("dataformat") == "ASCII" else _open(path, signal)
    text = decode(marker_file[0].read_bytes(), marker_file[0], settings.encoding) if marker_file else ""
    sfreq, markers = raw.info["sfreq"], []
    for kind, description, place, length, date in _MARKER.findall(text):
        if int(place) > raw.n_times + sfreq:
            raise damaged(
                signal, f"it holds {raw.n_times:,} samples, but has a marker at sample {int(place):,}"
            )
        if date and raw.info["meas_date"] is None:
            with contextlib.suppress(ValueError):  # recorders write zeros for an unknown date
                raw.set_meas_date(datetime.strptime(date, "%Y%m%d%H%M%S%f").replace(tzinfo=UTC))
        # Exporters store every free-text label as a comment.
        name = f"{kind}/{description}".removeprefix("Comment/").replace(r"\1", ",")
        markers.append(Event(max(int(place) - 1, 0) / sfreq, int(length or 0) / sfreq, name))
    return Contents(
        raw, markers, units=[raw._orig_units.get(n, "") for n in raw.ch_names], references=_references(path)
    )


def _references(path: Path) -> list[str]:
    """Each channel may name its own, and Recorder names the common one in its comment."""
    text = path.read_bytes().decode("utf-8", "replace")
    own = re.findall(r"^Ch\d+=([^,\n]*),([^,\n]*),", text.split("[Coordinates]")[0], re.MULTILINE)
    common = re.findall(r"^Reference Channel Name *= *(.*)", text, re.MULTILINE)
    return [*(reference for name, reference in own if is_site(standard_name(name))), *common]


def _open(path: Path, signal: Path) -> "mne.io.BaseRaw":
    import mne

    # MNE reads markers only in UTF-8 and Western code pages.
    return mne.io.read_raw_brainvision(
        path, overrides={"data_fname": str(signal.absolute()), "marker_fname": False}
    )


def _from_text(path: Path, signal: Path) -> "mne.io.BaseRaw":
    """Analyzer's text export. MNE reads only some of its layouts, so it gets a binary copy."""
    header = _header(path)
    text = signal.read_bytes().decode("latin-1")
    text = text.replace(",", "." if header.get("decimalsymbol") == "," else " ")
    lines = [line.split() for line in text.splitlines()[int(header.get("skiplines") or 0) :] if line.strip()]
    # A skipped first column holds names, which may hold spaces.
    width = min(map(len, lines), default=0) - int(header.get("skipcolumns") or 0)
    if any(len(line) != width for line in lines) and not int(header.get("skipcolumns") or 0):
        raise damaged(signal, "its lines differ in length")
    data = np.array([line[-width:] for line in lines], dtype="<f4", ndmin=2)
    data = data.T if header.get("dataorientation") == "VECTORIZED" else data
    n_channels, claimed = int(header["numberofchannels"]), int(header.get("datapoints") or 0)
    if data.shape[1] != n_channels or len(data) < claimed:
        raise damaged(
            signal, f"it holds {len(data):,} samples of {data.shape[1]} channels, which {path.name} denies"
        )
    binary = re.sub(rb"DataFormat *=.*", b"DataFormat=BINARY", path.read_bytes())
    binary = re.sub(rb"DataOrientation *=.*", b"DataOrientation=MULTIPLEXED", binary)
    binary = re.sub(rb"\[Binary Infos][^[]*", b"", binary)
    binary = binary.replace(
        b"[Channel Infos]", b"[Binary Infos]\nBinaryFormat=IEEE_FLOAT_32\n\n[Channel Infos]"
    )
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "copy.vhdr")).write_bytes(binary)
        data.tofile(copy.with_suffix(".eeg"))
        return _open(copy, copy.with_suffix(".eeg")).load_data()


def parts(path: Path) -> list[Path]:
    """The files that the header names, or else those that were renamed along with it."""
    header = _header(path)
    if not header.get("datafile"):
        raise damaged(path, "it names no DataFile")
    found = []
    for name in (PureWindowsPath(header[key]) for key in ("datafile", "markerfile") if header.get(key)):
        part = next(filter(Path.is_file, [path.parent / name.name, path.with_suffix(name.suffix)]), None)
        if part is None:
            raise UserError(f"{path} needs {name.name}, which is missing from its folder. Copy it there.")
        found.append(part)
    return found


def _header(path: Path) -> dict[str, str]:
    check_file(path, MAX_TABLE_BYTES)
    text = path.read_bytes().split(b"[Comment]")[0].decode("utf-8", "replace")
    return {key.lower(): value.strip() for key, value in re.findall(r"^(\w+) *=(.*)$", text, re.MULTILINE)}


def check(path: Path) -> None:
    """The header seldom gives the length, so a cut shows as half a sample, or a marker beyond the end."""
    header, signal = _header(path), parts(path)[0]
    if header.get("dataformat") == "ASCII":
        check_text(signal)
    check_file(signal)
    n_channels = int(header["numberofchannels"])
    if not 0 < n_channels <= MAX_CHANNELS:
        raise damaged(path, f"it claims {n_channels:,} channels (the limit is {MAX_CHANNELS})")
    if header.get("binaryformat") not in _SAMPLE_BYTES or header.get("dataformat") == "ASCII":
        return
    n_channels += path.suffix.lower() == ".ahdr"  # these files hold one channel more than they name
    held, rest = divmod(signal.stat().st_size, n_channels * _SAMPLE_BYTES[header["binaryformat"]])
    if (claimed := int(header.get("datapoints") or 0)) > held:
        raise damaged(signal, f"{path.name} claims {claimed:,} samples, and it holds {held:,}")
    if rest:
        raise damaged(signal, f"its size does not fit the {n_channels} channels that {path.name} claims")
    check_values(path, held * n_channels)


FORMATS = [Format("BrainVision", (".vhdr", ".ahdr"), read, ("unit",), check=check, parts=parts)]

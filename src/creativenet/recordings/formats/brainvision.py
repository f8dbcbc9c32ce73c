"""BrainVision: a .vhdr header, the signal (.eeg) and the markers (.vmrk)."""

import re
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING

from creativenet.errors import UserError
from creativenet.recordings.limits import MAX_CHANNELS, MAX_TABLE_BYTES, check_file, damaged
from creativenet.recordings.study import ReadSettings

if TYPE_CHECKING:
    import mne

NAME = "BrainVision"
SUFFIXES = (".vhdr",)
_SAMPLE_BYTES = {"INT_16": 2, "INT_32": 4, "IEEE_FLOAT_32": 4}


def read(path: Path, settings: ReadSettings) -> "mne.io.BaseRaw":
    import mne

    from creativenet.recordings.events import annotate, markers_of

    signal, *marker_files = parts(path)
    _check_size(path, signal, marker_files)
    raw = mne.io.read_raw_brainvision(path)
    # Exporters store every free-text label as a comment.
    annotate(raw, [marker._replace(name=marker.name.removeprefix("Comment/")) for marker in markers_of(raw)])
    return raw


def parts(path: Path) -> list[Path]:
    header = _header(path)
    if "datafile" not in header:
        raise damaged(path, "it names no DataFile")
    found = []
    for key in ("DataFile", "MarkerFile"):
        if name := header.get(key.lower()):
            part = path.parent / name
            if not part.is_file():
                renamed = path.with_suffix(PureWindowsPath(name).suffix)
                advice = (
                    f"If it was renamed, write {key}={renamed.name} in the header."
                    if renamed.is_file()
                    else "Copy it there."
                )
                raise UserError(f"{path} needs {name}, which is missing from its folder. {advice}")
            found.append(part)
    return found


def _header(path: Path) -> dict[str, str]:
    check_file(path, MAX_TABLE_BYTES)
    content = path.read_bytes().split(b"[Comment]")[0]
    try:
        text = content.decode("utf-8")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    return {
        key.lower(): value.strip() for key, value in re.findall(r"^(\w+)[ \t]*=(.*)$", text, re.MULTILINE)
    }


def _check_size(path: Path, signal: Path, marker_files: list[Path]) -> None:
    """The header seldom gives the length, so a cut shows as half a sample or as markers beyond the end."""
    header = _header(path)
    check_file(signal)
    n_channels = int(header["numberofchannels"])
    if not 0 < n_channels <= MAX_CHANNELS:
        raise damaged(path, f"it claims {n_channels:,} channels (the limit is {MAX_CHANNELS})")
    if header.get("binaryformat") not in _SAMPLE_BYTES:
        return
    held, rest = divmod(signal.stat().st_size, n_channels * _SAMPLE_BYTES[header["binaryformat"]])
    if int(header.get("datapoints") or 0) > held:
        raise damaged(
            signal, f"{path.name} claims {int(header['datapoints']):,} samples, and it holds {held:,}"
        )
    if rest:
        raise damaged(signal, f"its size does not fit the {n_channels} channels that {path.name} claims")
    for marker_file in marker_files:
        places = re.findall(rb"^Mk\d+=[^,]*,[^,]*,(\d+)", marker_file.read_bytes(), re.MULTILINE)
        if (last := max(map(int, places), default=0)) > held + 1e6 / float(header["samplinginterval"]):
            raise damaged(
                signal, f"it holds {held:,} samples, and {marker_file.name} has a marker at {last:,}"
            )

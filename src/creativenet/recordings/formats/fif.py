"""MNE's FIF: continuous or epoched, whole or split."""

import html
import itertools
import re
from dataclasses import replace
from functools import partial
from pathlib import Path

from creativenet.errors import UserError
from creativenet.recordings.epochs import as_text, join_epochs
from creativenet.recordings.events import events_of
from creativenet.recordings.formats import Contents, Format
from creativenet.recordings.limits import check_shape, damaged
from creativenet.recordings.study import ReadSettings

_BLOCK_START, _BLOCK_END = 104, 105
_ESCAPE = re.compile(r"&#\d{3,7};")


def read(path: Path, settings: ReadSettings) -> Contents:
    contents = _raw_or_epochs(path, settings)
    # FIF's text is Latin-1. MNE writes other letters as in HTML, &#1076;, and reads few of them back.
    unescaped = partial(_ESCAPE.sub, lambda one: html.unescape(one[0]))
    events = [event._replace(name=unescaped(event.name)) for event in contents.events]
    return replace(contents, events=events, units=["V"] * len(contents.raw.ch_names))


def _raw_or_epochs(path: Path, settings: ReadSettings) -> Contents:
    import mne

    for part in (path, *parts(path)):
        if part.suffix.lower() == ".fif":
            _check_whole(part)
    try:
        raw = mne.io.read_raw_fif(path, on_split_missing="raise")
        pairs = zip(events_of(raw), raw.annotations.extras, strict=True)
        return Contents(raw, [e._replace(metadata=tuple(as_text(extra).items())) for e, extra in pairs])
    except ValueError as error:
        if "No raw data" not in str(error):
            raise
    try:
        epochs = mne.read_epochs(path, proj=False, preload=False)
    except ValueError as error:
        if "not enough values to unpack" in str(error):  # MNE splits event_id at every semicolon
            raise UserError(
                f"{path}: MNE cannot read back the names in these epochs' event_id, as happens when one has "
                "a semicolon or a letter outside Latin-1. Rename them, and save the epochs again."
            ) from None
        if "Could not find" not in str(error):
            raise
        raise UserError(
            f"{path} holds no EEG: neither a continuous recording nor epochs. Name another file."
        ) from None
    check_shape(path, len(epochs.ch_names), len(epochs.events) * len(epochs.times), epochs.info["sfreq"])
    return join_epochs(epochs.load_data(), settings.event_column)


def parts(path: Path) -> list[Path]:
    """MNE continues `a.fif` in `a-1.fif`, and BIDS continues `split-01` in `split-02`."""

    def part(number: int) -> Path:
        if "_split-01" in path.name:
            return path.with_name(path.name.replace("_split-01", f"_split-{number + 1:02d}"))
        return path.with_name(f"{path.stem}-{number}{path.suffix}")

    found = list(itertools.takewhile(Path.is_file, map(part, itertools.count(1))))
    return found if found and _names(path, found[0].name) else []


def is_recording(path: Path) -> bool:
    if re.search(
        r"[-_](ica|trans|cov|fwd|inv|ave|src|bem|sol|eve|annot|proj|fiducials|dig)\.fif", path.name.lower()
    ):
        return False
    first = re.sub(r"_split-\d+", "_split-01", re.sub(r"-\d+(\.fif)$", r"\1", path.name))
    return (
        first == path.name or not path.with_name(first).is_file() or path not in parts(path.with_name(first))
    )


def _names(path: Path, following: str) -> bool:
    """Whether the file ends with a pointer to `following`: `run-1.fif` may also be a recording of its own."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 4096, 0))
        tail = file.read()
    return any(following.encode(encoding, "replace") in tail for encoding in ("utf-8", "latin-1"))


def _check_whole(path: Path) -> None:
    """Walk the tags, because MNE reads a file that is cut short as a shorter recording."""
    import struct

    size, position, depth = path.stat().st_size, 0, 0
    with path.open("rb") as file:
        while position + 16 <= size:
            file.seek(position)
            kind, _, length, following = struct.unpack(">iiii", file.read(16))
            if length < 0 or position + 16 + length > size:
                raise damaged(
                    path, f"a part at byte {position:,} claims {length:,} bytes, in a file of {size:,}"
                )
            depth += (kind == _BLOCK_START) - (kind == _BLOCK_END)
            if following < 0 or 0 < following <= position:
                break
            position = following or position + 16 + length
    if depth > 0:
        raise damaged(path, "it ends in the middle of its data")


FORMATS = [Format("FIF", (".fif", ".fif.gz"), read, ("unit",), parts=parts, is_recording=is_recording)]

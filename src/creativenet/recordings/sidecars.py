"""The files whose content decides what a recording reads as. Imports no MNE: a warm cache needs none."""

from collections.abc import Sequence
from pathlib import Path

from creativenet.recordings.formats import check_recording, format_of
from creativenet.recordings.layouts.bids import find_sidecars
from creativenet.recordings.limits import MAX_TABLE_BYTES, check_file
from creativenet.recordings.study import TRIAL, ReadSettings, StudyFile


def companions(file: StudyFile, settings: ReadSettings) -> list[Path]:
    """`file.path` first, then the rest of its signal, then its tables. All of them exist."""
    sidecars = find_sidecars(file.path)
    montage = Path(settings.montage).expanduser() if settings.montage else None
    tables = [file.events or sidecars.events, sidecars.channels, montage or sidecars.electrodes]
    return [*signal_files(file.path), *(path for path in tables if path and path.is_file())]


def check_limits(file: StudyFile, settings: ReadSettings) -> None:
    """Refuse a recording or a table that is past a limit, before it is read or hashed."""
    check_recording(file.path)
    for table in set(companions(file, settings)) - set(signal_files(file.path)):
        if table.stat().st_size > MAX_TABLE_BYTES:
            check_file(table, MAX_TABLE_BYTES)


def special_markers(file: StudyFile, markers: Sequence[str]) -> list[str]:
    """Those of the study's `markers` that change how `file` is read, and so belong in its cache key."""
    special = {name for name in markers if name.lower().startswith("bad")}
    if TRIAL in markers and (file.events or find_sidecars(file.path).events):
        special.add(TRIAL)
    return sorted(special)


def signal_files(path: Path) -> list[Path]:
    """`path`, and the files that its format keeps beside it."""
    check_file(path)
    return [path, *format_of(path).parts(path)]

"""One module for each file format. A module imports MNE only inside `read`, and has:

- `NAME`, and `SUFFIXES` in lower case;
- `KEYS`: which of the format-specific keys of `data.read` it uses;
- `read(path, settings)`, which returns its `Contents`;
- optionally `check(path)`, which refuses a file by its size or its header, before anything reads it whole;
- optionally `parts(path)`: the other files that belong to the recording;
- optionally `READS_TRIGGER = True`, if `read` itself turns `data.read.trigger` into events;
- optionally `is_recording(path)`: False for other files with the same suffix, which a folder's listing skips;
- optionally `claims(path)`: whether the file is in this format, where formats share a suffix;
- optionally `RANK`: in a folder, `a.nedf` gives way to `a.edf`, whose rank is lower (0 by default).

A module may instead list, as `READERS`, objects with these attributes.
"""

import importlib
import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from creativenet.errors import UserError
from creativenet.recordings.clocks import Clock
from creativenet.recordings.events import Event
from creativenet.recordings.limits import blamed_on, check_file, check_values
from creativenet.recordings.study import ReadSettings

if TYPE_CHECKING:
    import mne

_OPENED_BY = {
    ".eeg": (".vhdr", ".ahdr"),
    ".vmrk": (".vhdr",),
    ".amrk": (".ahdr",),
    ".dat": (".vhdr", ".lay"),
    ".fdt": (".set",),
    ".dap": (".dat",),
    ".rs3": (".dat",),
}
_ALONE = {
    ".eeg": (
        "is neither part of a BrainVision recording (no .vhdr lies beside it) nor a Nihon Kohden file of a "
        "version that MNE reads. It may be from a newer Nihon Kohden system, Mitsar's WinEEG or Neuroscan. "
        "Open it in the program that recorded it, and export it as EDF+"
    ),
    ".dat": (
        "is no BCI2000 recording, and has no header of BrainVision (.vhdr), Curry (.dap) or Persyst (.lay) "
        "beside it. Copy its header there. If it is text, rename it to .txt; if it is a pickle, which is "
        "never opened, save its arrays with numpy.savez"
    ),
    ".raw": "is not in EGI's simple binary format. Export it as EDF+ from the program that recorded it",
    ".data": "has no Nicolet header (.head) beside it. Copy it there, or export the recording as EDF+",
}


@dataclass(frozen=True)
class Contents:
    """What a file holds. `raw` is in volts, and a format's reader may leave it unloaded."""

    raw: "mne.io.BaseRaw"
    events: list[Event]
    unnamed_rows: int = 0  # of an events table or of epochs' metadata, which give no event
    clock: Clock | None = None  # if the file has time stamps or a counter; `events` have been through it
    units: Sequence[str] = ()  # the unit that the file states for each channel, and that `raw` was scaled by
    references: Sequence[str] = ()  # whatever it says of the EEG's reference


@cache
def readers() -> list[Any]:
    """Every format. Those that look into a file come before those that go by its suffix."""
    modules = [
        importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    ]
    found = [reader for module in modules for reader in getattr(module, "READERS", [module])]
    return sorted(found, key=lambda reader: getattr(reader, "claims", None) is None)


@cache
def formats() -> dict[str, Any]:
    """Suffix -> its module."""
    return {suffix: reader for reader in readers() for suffix in reader.SUFFIXES}


def format_of(path: Path) -> Any:
    if reader := reader_of(path):
        return reader
    suffix = path.suffix.lower()
    headers = [path.with_suffix(header) for header in _OPENED_BY.get(suffix, ())]
    if header := next(filter(Path.is_file, headers), None):
        raise UserError(f"{path} is one part of a recording. Name its header, {header.name}.")
    if suffix in _ALONE:
        raise UserError(f"{path} {_ALONE[suffix]}.")
    if headers:
        raise UserError(
            f"{path} is one part of a recording, and {headers[0].name} is missing. Copy it there."
        )
    raise UserError(
        f"{path} is in no format that can be read. Export it as one of: {', '.join(sorted(formats()))}."
    )


def check_recording(path: Path) -> None:
    """Refuse a file that is past a limit, or whose header is damaged, without reading its signal."""
    check_file(path)
    reader = format_of(path)
    with blamed_on(path, reader.NAME):
        if hasattr(reader, "check"):
            reader.check(path)
        else:
            check_values(path, path.stat().st_size / 8)  # no format spends more bytes on a value


def unused_keys(reader: Any, settings: ReadSettings) -> list[str]:
    """The keys of `data.read` that are set, and belong to other formats."""
    keys = {key for other in readers() for key in other.KEYS} - set(reader.KEYS)
    return sorted(key for key in keys if getattr(settings, key) is not None)


def refuse_unused_keys(paths: Sequence[Path], settings: ReadSettings) -> None:
    """In a study of several formats, a key may be meant for some of the files. It must be meant for one."""
    used = {reader.NAME: reader for path in paths if (reader := reader_of(path))}
    for key in sorted(
        set.intersection(*[set(unused_keys(one, settings)) for one in used.values()] or [set()])
    ):
        advice = "To mend a wrong unit, set data.read.scale" if key == "unit" else "Remove it"
        advice = "To rename channels, set data.read.rename" if key == "channels" else advice
        raise UserError(f"data.read.{key} does not apply to the study's files ({', '.join(used)}). {advice}.")


def is_recording(path: Path) -> bool:
    reader = reader_of(path)
    return reader is not None and (not hasattr(reader, "is_recording") or bool(reader.is_recording(path)))


def reader_of(path: Path) -> Any:
    """The format of `path`, or None."""
    name = path.name.lower()
    for reader in readers():
        if name.endswith(reader.SUFFIXES) and (
            (claims := getattr(reader, "claims", None)) is None or claims(path)
        ):
            return reader
    return None

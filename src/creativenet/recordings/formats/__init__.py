"""The file formats. Each module here lists its own as `FORMATS`, and imports MNE only when it reads."""

import importlib
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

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


def _check_size(path: Path) -> None:
    check_values(path, path.stat().st_size / 8)  # no format spends more bytes on a value


@dataclass(frozen=True)
class Format:
    name: str
    suffixes: tuple[str, ...]  # in lower case
    read: Callable[[Path, ReadSettings], Contents]
    keys: tuple[str, ...] = ()  # those of the format-specific keys of `data.read` that it uses
    check: Callable[[Path], object] = _check_size  # refuses a file by its size or header, before it is read
    parts: Callable[[Path], list[Path]] = lambda path: []  # the recording's other files
    is_recording: Callable[[Path], bool] = lambda path: True  # a folder's listing skips the other files
    claims: Callable[[Path], bool] | None = None  # tells its files from others with the same suffix
    rank: int = 0  # in a folder, `a.nedf` gives way to `a.edf`, whose rank is lower
    reads_trigger: bool = False  # `read` itself turns `data.read.trigger` into events


@cache
def formats() -> list[Format]:
    """Those that look into a file come before those that go by its suffix."""
    modules = [importlib.import_module(f"{__name__}.{one.name}") for one in pkgutil.iter_modules(__path__)]
    return sorted((one for module in modules for one in module.FORMATS), key=lambda one: one.claims is None)


def known_suffixes() -> str:
    return ", ".join(sorted({suffix for one in formats() for suffix in one.suffixes}))


def format_of(path: Path) -> Format:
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
    raise UserError(f"{path} is in no format that can be read. Export it as one of: {known_suffixes()}.")


def check_recording(path: Path) -> None:
    """Refuse a file that is past a limit, or whose header is damaged, without reading its signal."""
    check_file(path)
    reader = format_of(path)
    with blamed_on(path, reader.name):
        reader.check(path)


def unused_keys(reader: Format, settings: ReadSettings) -> list[str]:
    """The keys of `data.read` that are set, and belong to other formats."""
    keys = {key for other in formats() for key in other.keys} - set(reader.keys)
    return sorted(key for key in keys if getattr(settings, key) is not None)


def refuse_unused_keys(paths: Sequence[Path], settings: ReadSettings) -> None:
    """In a study of several formats, a key may be meant for some of the files. It must be meant for one."""
    used = {reader.name: set(unused_keys(reader, settings)) for reader in map(reader_of, paths) if reader}
    for key in sorted(set.intersection(*used.values() or [set()])):
        advice = "To mend a wrong unit, set data.read.scale" if key == "unit" else "Remove it"
        advice = "To rename channels, set data.read.rename" if key == "channels" else advice
        raise UserError(f"data.read.{key} does not apply to the study's files ({', '.join(used)}). {advice}.")


def is_recording(path: Path) -> bool:
    reader = reader_of(path)
    return reader is not None and reader.is_recording(path)


def reader_of(path: Path) -> Format | None:
    fitting = (one for one in formats() if path.name.lower().endswith(one.suffixes))
    return next((one for one in fitting if one.claims is None or one.claims(path)), None)

"""One module for each file format. A module imports MNE only inside `read`, and has:

- `NAME`, and `SUFFIXES` in lower case;
- `KEYS`: which of the format-specific keys of `data.read` it uses;
- `read(path, settings)`, which returns an MNE Raw in volts, loaded or not;
- optionally `parts(path)`: the other files that belong to the recording;
- optionally `READS_TRIGGER = True`, if `read` itself turns `data.read.trigger` into annotations;
- optionally `is_recording(path)`: False for other files with the same suffix, which a folder's listing skips.
"""

import importlib
import pkgutil
from functools import cache
from pathlib import Path
from types import ModuleType

from creativenet.errors import UserError

_OPENED_BY = {".eeg": ".vhdr", ".vmrk": ".vhdr", ".dat": ".vhdr", ".fdt": ".set"}


@cache
def formats() -> dict[str, ModuleType]:
    """Suffix -> its module."""
    modules = [
        importlib.import_module(f"{__name__}.{found.name}") for found in pkgutil.iter_modules(__path__)
    ]
    return {suffix: module for module in modules for suffix in getattr(module, "SUFFIXES", ())}


def format_of(path: Path) -> ModuleType:
    if module := _module(path):
        return module
    if header := _OPENED_BY.get(path.suffix.lower()):
        raise UserError(
            f"{path} is one part of a recording. Name its header, {path.with_suffix(header).name}."
        )
    raise UserError(
        f"{path} is in no format that can be read. Export it as one of: {', '.join(sorted(formats()))}."
    )


def is_recording(path: Path) -> bool:
    module = _module(path)
    return module is not None and (not hasattr(module, "is_recording") or bool(module.is_recording(path)))


def _module(path: Path) -> ModuleType | None:
    return next((module for suffix, module in formats().items() if path.name.lower().endswith(suffix)), None)

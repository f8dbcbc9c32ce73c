"""Writing files whole, and naming them after their content."""

import dataclasses
import hashlib
import json
import math
import os
import re
import shutil
import time
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import platformdirs

PARTIAL = ".partial-"  # opens the name of a file or folder that is still being written
DOWNLOADS = ".downloaded-by-creativenet"
RENAME_WAITS_S = (0.01, 0.05, 0.2, 0.7)
# From a root to the last separator. A folder's name may hold spaces, but then no point or colon.
_FOLDERS = re.compile(
    r"""(?<![^\s='"(\[])(?:/|[A-Za-z]:[\\/]|\\\\)(?:(?:[^\s\\/]+|\w[^\n\\/.:]{0,60}[\w)])[\\/])+"""
)


def cache_root() -> Path:
    """`CREATIVENET_CACHE`, or the user's cache."""
    root = os.environ.get("CREATIVENET_CACHE") or platformdirs.user_cache_dir("creativenet")
    return Path(root).expanduser().absolute()


def cache_folder(kind: str) -> Path:
    """The folder for one kind of cached result. `creativenet cache` must know each kind's file names."""
    folder = cache_root() / kind
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def recording_downloads() -> Iterator[None]:
    """List what arrives in the cache's `datasets` during the block. Only listed files are ever freed there:
    downloads have their publisher's names, which a user's own files may have too.
    """
    folder = cache_folder("datasets")
    before = set(folder.rglob("*"))
    try:
        yield
    finally:
        if new := [path for path in folder.rglob("*") if path not in before and path.name != DOWNLOADS]:
            with (folder / DOWNLOADS).open("a", encoding="utf-8") as file:
                file.writelines(f"{path.relative_to(folder).as_posix()}\n" for path in new)


@contextmanager
def whole_file(path: Path) -> Iterator[Path]:
    """Yield a temporary name, with the same suffix, that becomes `path` only if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        _replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def whole_folder(folder: Path) -> Iterator[Path]:
    """As `whole_file`, for a folder. If another process makes it first, that one's stays."""
    partial = folder.with_name(f"{PARTIAL}{uuid.uuid4().hex[:8]}-{folder.name}")
    partial.mkdir(parents=True)
    try:
        yield partial
        try:
            partial.rename(folder)
        except OSError:
            if not folder.is_dir():
                raise
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def sweep_up(folder: Path) -> None:
    """Remove the half-written files of a killed process. Only the holder of the folder's lock may."""
    for path in folder.glob(f"{PARTIAL}{'[0-9a-f]' * 8}-*"):
        if path.is_file():
            path.unlink(missing_ok=True)


def _replace(partial: Path, path: Path) -> None:
    """Windows refuses while another thread or program, such as a virus scanner, has either file open."""
    for wait_s in RENAME_WAITS_S:
        try:
            partial.replace(path)
            return
        except PermissionError:
            time.sleep(wait_s)
    try:
        partial.replace(path)
    except PermissionError as error:
        raise PermissionError(error.errno, error.strerror, str(path)) from None  # and not the temporary name


def write_text(path: Path, text: str) -> None:
    with whole_file(path) as partial:
        partial.write_text(text, encoding="utf-8")


def without_folders(text: str) -> str:
    """`text` for other people's eyes: of each absolute path, only the last name is left."""
    return _FOLDERS.sub("…/", text.replace(f"{Path.home()}{os.sep}", "/~/") if Path.home().name else text)


def plain(value: Any) -> Any:
    """`value` as JSON can hold it: arrays become lists, dataclasses mappings, NaN and infinity None."""
    if (kind := type(value)) is float:  # most values are of these kinds, and the checks below are slow
        return value if math.isfinite(value) else None
    if kind is str or kind is int:
        return value
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return str(value) if isinstance(value, Path) else value


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(plain(value), indent=2, ensure_ascii=False) + "\n")


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def file_sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def fingerprint(*parts: Any) -> str:
    """A cache key for plain data and dataclasses. It omits class names: pass those as parts."""
    return hashlib.sha256(json.dumps(plain(parts)).encode()).hexdigest()[:32]

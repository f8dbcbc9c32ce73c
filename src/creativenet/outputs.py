"""Where a command writes: never over a user's files."""

import csv
import itertools
import logging
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

from filelock import FileLock, Timeout

from creativenet.errors import UserError
from creativenet.files import PARTIAL, sweep_up

LOCK = ".lock"
_CLUTTER = (LOCK, ".DS_Store", "Thumbs.db", "desktop.ini")


@contextmanager
def output_folder(output_dir: object, name: str) -> Iterator[Path]:
    """The user's folder, or a new one below outputs/ that no other run can take."""
    if output_dir not in (None, ""):
        yield Path(str(output_dir)).expanduser()
        return
    stem = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{re.sub(r'[^-+.0-9A-Z_a-z]+', '_', name)}"
    Path("outputs").mkdir(exist_ok=True)
    for count in itertools.count(1):
        folder = Path("outputs") / (f"{stem}_{count}" if count > 1 else stem)
        with suppress(FileExistsError):
            folder.mkdir()
            break
    try:
        yield folder
    finally:
        with suppress(OSError):
            folder.rmdir()  # succeeds only if nothing was written


@contextmanager
def new_folder(folder: Path) -> Iterator[Path]:
    """Yield a hidden folder whose files move to `folder` if the block succeeds."""
    refuse_foreign(folder)
    created = not folder.exists()
    folder.mkdir(parents=True, exist_ok=True)
    stage = Path(tempfile.mkdtemp(prefix=PARTIAL, dir=folder)).absolute()
    try:
        yield stage
        refuse_foreign(folder)
        for path in list(stage.iterdir()):
            path.rename(folder / path.name)
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if created:
            with suppress(OSError):
                folder.rmdir()  # succeeds only if nothing was written


@contextmanager
def own_folder(folder: Path, marker: str) -> Iterator[None]:
    """Hold `folder` alone, for work that a later command can continue. The system frees it however we end."""
    refuse_foreign(folder, marker)
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise UserError(
            f"Another run is writing to output_dir={folder}. Wait for it, stop it, or choose another folder."
        ) from None
    try:
        sweep_up(folder)
        yield
    finally:
        lock.release()


def refuse_foreign(folder: Path, marker: str | None = None) -> None:
    """Refuse a folder that holds files, unless the `marker` of the command's own folders is among them."""
    if folder.exists() and not folder.is_dir():
        raise UserError(f"output_dir={folder} is a file. Name a new or empty folder.")
    names = sorted(path.name for path in folder.iterdir()) if folder.is_dir() else []
    held = [name for name in names if name not in _CLUTTER and not name.startswith(PARTIAL)]
    if held and marker not in held:
        continued = ", and nothing that this command can continue" * bool(marker)
        raise UserError(
            f"output_dir={folder} is not empty: it already holds files, such as {held[0]}{continued}. "
            "Nothing is overwritten, so name a new or empty folder."
        )


_COLUMNS = {"onset_s", "duration_s", "predicted", "status", "marker", "warnings"}


def claim(path: Path | str, kind: str, is_ours: Callable[[Path], bool], quietly: bool = False) -> Path:
    """`path`, if it is free or holds an earlier output of this `kind`, which `is_ours` recognises."""
    target = Path(path).expanduser()
    if target.exists() and not target.is_file():
        raise UserError(f"{target} is {'a folder' if target.is_dir() else 'no ordinary file'}. Name a file.")
    if target.is_file() and target.stat().st_size:
        if not is_ours(target):
            raise UserError(
                f"{target} exists and is not {kind} that CreativeNet wrote, so it is not overwritten. "
                "Choose another name."
            )
        if not quietly:
            logging.getLogger(__name__).warning("Replacing %s.", target)
    return target


def is_prediction_table(path: Path) -> bool:
    """A table to which someone has added a column is theirs."""
    with path.open(encoding="utf-8", errors="replace", newline="") as file:
        line = file.readline(2**16)
    return line.startswith(
        ("onset_s,duration_s,predicted,p_", "onset_s,duration_s,predicted,status")
    ) and all(name in _COLUMNS or name.startswith("p_") for name in next(csv.reader([line])))

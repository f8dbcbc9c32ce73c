"""Output paths that never take the place of a user's file."""

import csv
import logging
from collections.abc import Callable
from pathlib import Path

from creativenet.errors import UserError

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
    return line.startswith("onset_s,duration_s,predicted,p_") and all(
        name in _COLUMNS or name.startswith("p_") for name in next(csv.reader([line]))
    )

"""Paths as people write them, and the order in which people number files."""

import re
import unicodedata
from pathlib import Path, PureWindowsPath


def natural_key(text: object) -> list[tuple[int, str]]:
    """Sorts run2 before run10."""
    return [
        (int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", str(text).lower())
    ]


def name_below(path: Path, root: Path) -> str:
    """`path` from `root` with forward slashes, or in full if it lies elsewhere."""
    return (path.relative_to(root) if path.is_relative_to(root) else path).as_posix()


def locate(written: str, folders: list[Path]) -> Path | None:
    """The file that `written` means in one of `folders`, whatever its slashes, letter case and Unicode form.

    A full path from another computer (`D:\\study\\s1\\a.edf`) is matched by its last parts.
    """
    text = written.strip("\"'").replace("\\", "/")
    path = Path(text).expanduser() if text.startswith("~/") else Path(text)
    if path.is_absolute() and path.exists():
        return path
    parts = PureWindowsPath(text).parts
    tails = [parts[skip:] for skip in range(1, len(parts))] if PureWindowsPath(text).anchor else [path.parts]
    return next((found for tail in tails for folder in folders if (found := _descend(folder, tail))), None)


def _descend(folder: Path, parts: tuple[str, ...]) -> Path | None:
    for part in parts:
        if part == "..":
            folder = folder.resolve().parent
        elif (folder / part).exists() or (folder / part).is_symlink():
            folder = folder / part
        else:
            alike = (
                [entry for entry in folder.iterdir() if _folded(entry.name) == _folded(part)]
                if folder.is_dir()
                else []
            )
            if len(alike) != 1:
                return None
            folder = alike[0]
    return folder


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()

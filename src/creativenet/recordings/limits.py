"""Sizes beyond which a file is taken to be damaged, checked before memory is spent on it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from creativenet.engines.memory import total_memory
from creativenet.errors import UserError

MAX_CHANNELS = 4096
MAX_RATE_HZ = 200_000
MAX_VALUES = 8_000_000_000  # channels x samples: a day of 64 channels at 1 kHz is 5.5e9
MAX_TEXT_BYTES = 8 * 2**30
MAX_TABLE_BYTES = 100 * 2**20
MAX_TABLE_ROWS = 1_000_000
MAX_TABLE_CELLS = 50_000_000
# The peak while a recording is read and cleaned; docs/formats.md gives the measurements.
BYTES_PER_VALUE, BYTES_PER_TEXT_BYTE = 20, 10
_FOLDER_FORMATS = (".mff", ".ds")


def damaged(path: Path, cause: str) -> UserError:
    return UserError(f"{path} is damaged or cut short: {cause}. Copy or export it again.")


def cause_of(error: Exception) -> str:
    """What another library said, short enough to stand inside one of our messages."""
    return " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__


@contextmanager
def blamed_on(path: Path, format_name: str) -> Iterator[None]:
    """Parsers fail on damaged files in every possible way."""
    try:
        yield
    except (UserError, PermissionError):
        raise
    except MemoryError:
        raise UserError(
            f"{path} does not fit in memory, or its header is damaged. Split it or export it again."
        ) from None
    except Exception as error:
        raise UserError(
            f"{path} cannot be read as {format_name} ({cause_of(error)}). It may be damaged or cut short: "
            "copy or export it again."
        ) from error


def is_folder_format(path: Path) -> bool:
    """Whether `path` is a folder that is one recording, as EGI's and CTF's are."""
    return path.suffix.lower() in _FOLDER_FORMATS and path.is_dir()


def check_file(path: Path, max_bytes: float = math.inf) -> None:
    if is_folder_format(path):
        return
    if not path.is_file():
        if path.is_symlink():
            raise UserError(
                f"{path} is a link to a file that is not there. Fetch it (datalad get, git annex get)."
            )
        raise UserError(
            f"{path} is not a file. Check the path."
            if path.exists()
            else f"{path} does not exist. Check the path."
        )
    size = path.stat().st_size
    if size == 0:
        raise UserError(f"{path} is empty (0 bytes). Copy or export it again.")
    if size > max_bytes:
        raise UserError(
            f"{path} has {size / 2**20:,.0f} MiB; the limit for such a file is {max_bytes / 2**20:,.0f} "
            "MiB. Split it."
        )
    with path.open("rb") as file:
        if file.read(23) == b"version https://git-lfs":
            raise UserError(f"{path} is a Git LFS pointer, not the file itself. Run git lfs pull.")


def has_rows(table: Path) -> bool:
    """Whether `table` is a file with more than a header. Converters write one even without rows."""
    return table.is_file() and (
        table.stat().st_size > 4096 or len(table.read_bytes().strip().splitlines()) > 1
    )


def check_shape(path: Path, n_channels: float, n_samples: float, sfreq: float) -> None:
    """Refuse what a header claims, if no recording is like that or memory cannot hold it."""
    if not 0 < n_channels <= MAX_CHANNELS:
        raise damaged(path, f"it claims {n_channels:,.0f} channels (the limit is {MAX_CHANNELS})")
    if not 0 < sfreq <= MAX_RATE_HZ:
        raise damaged(path, f"it claims a rate of {sfreq:g} Hz (the limit is {MAX_RATE_HZ:,})")
    if not n_samples > 0:
        raise damaged(path, "it holds no samples")
    check_values(path, float(n_channels) * float(n_samples))


def check_values(path: Path, values: float) -> None:
    """Refuse more numbers than any recording has, or than memory holds."""
    if values > MAX_VALUES:
        raise damaged(path, f"it claims {values:.3g} values (the limit is {MAX_VALUES:.0e})")
    _check_memory(path, BYTES_PER_VALUE * values)


def check_text(path: Path) -> None:
    """Refuse a text recording by its size."""
    check_file(path, MAX_TEXT_BYTES)
    _check_memory(path, BYTES_PER_TEXT_BYTE * path.stat().st_size)


def _check_memory(path: Path, needed: float) -> None:
    if needed > 2**28 and needed > (memory := total_memory()):
        raise UserError(
            f"{path} needs about {needed / 2**30:.1f} GiB of memory to be read and cleaned, and this machine "
            f"or job has {memory / 2**30:.1f}. Split the recording, or use a larger machine."
        )

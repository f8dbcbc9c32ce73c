"""Arrays in MATLAB and NumPy files, and FieldTrip's structures. Nothing is ever unpickled."""

from pathlib import Path

from creativenet.recordings.formats import Contents
from creativenet.recordings.study import ReadSettings

NAME = "a file of arrays"
SUFFIXES = (".mat", ".npy", ".npz")
KEYS = ("unit", "rate_hz", "channels", "variable", "axes", "label_variable", "onset_variable")
RANK = 3
_SMALLEST_BYTES = 8192  # smaller files hold labels or settings


def read(path: Path, settings: ReadSettings) -> Contents:
    from creativenet.recordings.formats.arrays.signals import from_arrays
    from creativenet.recordings.formats.arrays.variables import read_variables

    return from_arrays(read_variables(path), path, settings)


def is_recording(path: Path) -> bool:
    return not path.is_file() or path.stat().st_size >= _SMALLEST_BYTES

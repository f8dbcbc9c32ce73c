"""Features that depend on no fold, computed once and shared by folds, permutations and the audit."""

import hashlib
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from filelock import FileLock

from creativenet.engines.memory import usable_memory
from creativenet.errors import UserError
from creativenet.files import cache_folder, fingerprint, whole_file

FORMAT_VERSION = 2
WAYS_OUT = (
    "Use fewer windows (raise data.windows.step_s, or choose data.subjects), fewer datamodule.channels, "
    "or a network, which holds one batch at a time."
)


def cached_features(
    key: object, rows: np.ndarray, compute: Callable[[np.ndarray], np.ndarray], chunk: int
) -> np.ndarray:
    """`compute(rows)` as a float32 memory map, computed `chunk` rows at a time. `key` must determine it."""
    path = cache_folder("features") / f"{fingerprint(FORMAT_VERSION, key)}.npy"
    if (found := _load(path, len(rows))) is not None:
        return found
    with FileLock(path.with_suffix(".lock")):
        if _load(path, len(rows)) is None:
            _write(path, rows, compute, chunk)
    return np.load(path, mmap_mode="r")


def digest(arrays: Iterable[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(hashlib.sha256(array.tobytes()).digest() for array in arrays)).hexdigest()


def require_memory(n_bytes: float, what: str) -> None:
    """Refuse now what the system would kill later."""
    available = usable_memory()
    if n_bytes > available:
        raise UserError(
            f"{what} would need about {n_bytes / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB is "
            f"free. {WAYS_OUT}"
        )


def _load(path: Path, length: int) -> np.ndarray | None:
    try:
        features = np.load(path, mmap_mode="r")
    except (OSError, ValueError, EOFError):
        return None
    return features if len(features) == length else None


def _write(path: Path, rows: np.ndarray, compute: Callable[[np.ndarray], np.ndarray], chunk: int) -> None:
    # Plain writes, because a memory map answers a full disk with a signal instead of an error.
    with whole_file(path) as partial, partial.open("wb") as file:
        for start in range(0, len(rows), chunk):
            values = np.ascontiguousarray(compute(rows[start : start + chunk]), "<f4")
            if start == 0:
                need, free = values[0].nbytes * len(rows), shutil.disk_usage(path.parent).free
                if need > free:
                    raise UserError(
                        f"The features need {need / 1e9:.1f} GB in {path.parent}, which has "
                        f"{free / 1e9:.1f} GB free. Point CREATIVENET_CACHE at a larger disk. {WAYS_OUT}"
                    )
                header = {"descr": "<f4", "fortran_order": False, "shape": (len(rows), *values.shape[1:])}
                np.lib.format.write_array_header_1_0(file, header)
            file.write(values.data)

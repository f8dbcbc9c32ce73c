"""Features are computed once.

Those that depend on no fold are kept on disk. Those of one training set are kept in memory, for the
permutations, trials and members of a blend that train on the same windows.
"""

import hashlib
import shutil
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from pathlib import Path

import numpy as np
from filelock import FileLock

from creativenet.engines.memory import usable_memory
from creativenet.errors import UserError
from creativenet.files import cache_folder, fingerprint, whole_file

FORMAT_VERSION = 2
MOST_REMEMBERED_BYTES = 512 << 20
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


class RecentArrays:
    """Results in memory. Those that were used longest ago are dropped first.

    Parameters
    ----------
    most_bytes : int
        The limit. It is lowered to an eighth of the memory that is free when a result arrives.
    """

    def __init__(self, most_bytes: int) -> None:
        self.most_bytes, self.n_bytes = most_bytes, 0
        self._results: OrderedDict[Hashable, dict[str, np.ndarray]] = OrderedDict()
        self._lock = threading.Lock()

    def get(
        self, key: Hashable | None, compute: Callable[[], dict[str, np.ndarray]]
    ) -> dict[str, np.ndarray]:
        """What `compute` gives, as arrays that the caller may change. `key` must determine it, or be None."""
        with self._lock:
            if key in self._results:
                self._results.move_to_end(key)
                return _copied(self._results[key])
        result = compute()
        if key is None or _size(result) > (room := min(self.most_bytes, usable_memory() // 8)):
            return result
        with self._lock:
            if key not in self._results:
                self.n_bytes += _size(result)
                while self.n_bytes > room:
                    self.n_bytes -= _size(self._results.popitem(last=False)[1])
                self._results[key] = _copied(result)
        return result


FOLD_FEATURES = RecentArrays(MOST_REMEMBERED_BYTES)


def _copied(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.copy(array) for name, array in arrays.items()}


def _size(arrays: dict[str, np.ndarray]) -> int:
    return sum(array.nbytes for array in arrays.values()) + 1024  # with the key and the arrays' headers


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

"""Memory maps of cleaned signals, which stay open from batch to batch however many recordings a study has."""

import ctypes
import mmap
import sys
import weakref
from collections.abc import Callable
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

MOST_MAPS = 4096  # Linux allows a process 65,530, its libraries' included


@lru_cache(maxsize=MOST_MAPS)
def mapped(path: Path) -> np.ndarray:
    """The array in a .npy file, read-only. It takes no private memory, and does not count as an open file."""
    stored = np.load(path, mmap_mode="r")  # checks the header and the file's length
    if sys.platform == "win32":  # there a map holds a handle, of which a process may have millions
        return np.asarray(stored)
    # Python's own maps keep a file descriptor each, and macOS allows 256 in all. The system's need none.
    (map_file, unmap), size = _system_calls(), stored.offset + stored.nbytes
    with path.open("rb") as file:
        address = map_file(None, size, mmap.PROT_READ, mmap.MAP_SHARED, file.fileno(), 0)
    if address == ctypes.c_void_p(-1).value:
        raise OSError(ctypes.get_errno(), "The file cannot be mapped into memory", str(path))
    memory = (ctypes.c_char * size).from_address(address)
    weakref.finalize(memory, unmap, address, size).atexit = False  # once the last view of it has gone
    buffer = memoryview(memory).toreadonly()
    return np.ndarray(
        stored.shape, stored.dtype, np.frombuffer(buffer, np.uint8), stored.offset, stored.strides
    )


@cache
def _system_calls() -> tuple[Callable[..., int], Callable[..., int]]:
    """The C library's mmap and munmap."""
    library = ctypes.CDLL(None, use_errno=True)
    library.mmap.argtypes = ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_long
    library.mmap.restype = ctypes.c_void_p
    library.munmap.argtypes = ctypes.c_void_p, ctypes.c_size_t
    return library.mmap, library.munmap

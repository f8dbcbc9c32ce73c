"""A .mat, .npy or .npz file -> its arrays by name. Sizes are checked before anything is unpacked."""

import math
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from creativenet.errors import UserError
from creativenet.recordings.limits import check_values, damaged
from creativenet.recordings.notices import notice

Variables = dict[str, np.ndarray]  # the fields of structures and the cells of cell arrays have dotted names
_COMPRESSED = 15  # MATLAB's tag
_NO_PICKLES = "Python objects, which are never unpickled, because that can run code"


def read_variables(path: Path) -> Variables:
    if path.suffix.lower() == ".mat":
        from pymatreader import read_mat

        check_values(path, _matlab_values(path))
        found = read_mat(path, ignore_fields=["previous"])  # FieldTrip's history
        return dict(pair for name, value in found.items() if name[0] != "_" for pair in _flat(name, value))
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            if (array := _numpy_array(file, path.stat().st_size, path)) is None:
                raise UserError(f"{path} holds {_NO_PICKLES}. Save its arrays with numpy.savez.")
        return {path.stem: array}
    with zipfile.ZipFile(path) as archive:
        members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
        check_values(path, sum(member.file_size for member in members) / 8)
        arrays = {}
        for member in members:
            with archive.open(member) as file:
                arrays[member.filename.removesuffix(".npy")] = _numpy_array(file, member.file_size, path)
    if pickled := [name for name, array in arrays.items() if array is None]:
        message = f"{', '.join(pickled)}: {_NO_PICKLES}. Save them as arrays of numbers or of str."
        if len(pickled) == len(arrays):
            raise UserError(f"{path} holds only {message}")
        notice(path, f"left out {message}")
    return {name: array for name, array in arrays.items() if array is not None}


def _numpy_array(file: IO[bytes], size: int, path: Path) -> np.ndarray | None:
    """None if it is pickled."""
    npy = np.lib.format
    shape, _, dtype = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )(file)
    if dtype.hasobject:
        return None
    if (claimed := math.prod(shape) * dtype.itemsize) > size - file.tell():
        raise damaged(path, f"an array claims {claimed:,} bytes, and it has {size - file.tell():,}")
    check_values(path, math.prod(shape))
    file.seek(0)
    return np.asarray(npy.read_array(file, allow_pickle=False))


def _matlab_values(path: Path) -> float:
    """How many 8-byte values the file unpacks to."""
    import h5py

    if h5py.is_hdf5(path):
        sizes: list[int] = []
        with h5py.File(path, "r") as store:
            store.visititems(lambda _, item: sizes.append(getattr(item, "size", 0) or 0))
        return sum(sizes)
    size, total = path.stat().st_size, 0
    with path.open("rb") as file:
        order = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:])
        while order and len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            if (end := file.tell() + length) > size:
                raise damaged(path, f"a variable claims {length:,} bytes, in a file of {size:,}")
            if kind == _COMPRESSED:
                _, length = struct.unpack(f"{order}II", zlib.decompressobj().decompress(file.read(4096), 8))
            total += length
            file.seek(end)
    return total / 8


def _flat(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Cells count from 1, as in MATLAB. A cell array of numbers or of names is one array."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.ravel().tolist()
    if isinstance(value, dict):
        for field, inner in value.items():
            yield from _flat(f"{name}.{field}", inner)
    elif isinstance(value, list | tuple) and not all(np.isscalar(cell) for cell in value):
        for number, cell in enumerate(value, 1):
            yield from _flat(f"{name}.{number}", cell)
    elif (array := np.asarray(value)).dtype.kind in "biufUS":
        yield name, array

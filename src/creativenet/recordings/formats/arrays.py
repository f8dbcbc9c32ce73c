"""Arrays in MATLAB and NumPy files, and FieldTrip's structures.

Keys of `data.read` say which array is which, or else usual names and shapes do. Sizes are checked before
anything is unpacked, and nothing is ever unpickled.
"""

import math
import re
import struct
import zipfile
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from creativenet.errors import UserError, nearest, some
from creativenet.recordings.channels import channel_type, holds_levels, is_counter
from creativenet.recordings.epochs import join_epochs
from creativenet.recordings.events import JOIN, Event
from creativenet.recordings.formats import Contents, Format
from creativenet.recordings.limits import check_shape, check_values, damaged
from creativenet.recordings.notices import notice
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.triggers import code_markers, runs_as_markers
from creativenet.recordings.units import unstated_scale

if TYPE_CHECKING:
    import mne

RANK = 3
_SMALLEST_BYTES = 8192  # smaller files hold labels or settings


_RATE = r"fs|sr|s_?rate|s_?freq|fsample|sampl\w*(rate|freq\w*)(_?hz)?"
_NAMES = r"ch\w*(names?|labels?)|channels?|chans?|electrodes?|clab|labels?"
_LABELS = r"y|y_\w+|labels?|class_?labels?|targets?|type|trig(ger)?s?|markers?|stim"
_ONSETS = r"pos|latency|trial"
Variables = dict[str, np.ndarray]  # the fields of structures and the cells of cell arrays have dotted names
_COMPRESSED = 15  # MATLAB's tag
_NO_PICKLES = "Python objects, which are never unpickled, because that can run code"


def read(path: Path, settings: ReadSettings) -> Contents:
    variables = _read_variables(path)
    if structure := _fieldtrip_structure(variables, path, settings.variable):
        return _from_fieldtrip(variables, structure, path, settings)
    name = _signal_name(variables, path, settings.variable)
    array = np.atleast_2d(variables[name] if settings.axes else np.squeeze(variables[name]))
    others = {key: np.squeeze(value) for key, value in variables.items() if key != name}
    names_key = _usual(others, _NAMES, name, "US", array.shape)
    names = list(settings.channels or (_texts(others.pop(names_key)) if names_key else ()))
    labels_key = _key(others, "label_variable", settings.label_variable, path) or _usual(
        others, _LABELS, name
    )
    labels = _texts(others[labels_key]) if labels_key else []
    data = _arranged(array, name, len(names), len(labels), path, settings.axes)
    rate_key = _usual(others, _RATE, name, "iuf", (1,))
    if not (sfreq := settings.rate_hz or (float(others[rate_key]) if rate_key else None)):
        raise UserError(f"{path} states no sampling rate. Set it, as in data.read.rate_hz=256.")
    check_shape(path, data.shape[1], data.shape[0] * data.shape[2], sfreq)
    onsets_key = _key(others, "onset_variable", settings.onset_variable, path)
    onsets_key = onsets_key or _usual(others, _ONSETS, name, "iuf", (len(labels),))
    counts = (
        (len(data),) if len(data) > 1 else (others[onsets_key].size,) if onsets_key else (1, data.shape[2])
    )
    if (labels_key or onsets_key) and len(labels) not in counts:
        misfit = f"has {len(labels):,} labels in {labels_key}, not one for each trial, onset or sample"
        if settings.label_variable or settings.onset_variable:
            raise UserError(f"{path} {misfit}. Check data.read.label_variable, onset_variable and axes.")
        notice(path, f"{misfit}, so they are not used. See data.read.onset_variable.")
        labels = []
    used = ", ".join(filter(None, [rate_key, names_key, *([labels_key, onsets_key] if labels else [])]))
    notice(path, f"its signal is the array {name}{f', described by {used}' if used else ''}.")
    if len(data) > 1:
        return _from_trials(list(data), labels, names, sfreq, path, settings)
    raw = _raw(data[0], names, sfreq, path, settings)
    if labels and onsets_key:
        first = 1 if path.suffix.lower() == ".mat" else 0
        onsets = (np.ravel(others[onsets_key]).astype(float) - first) / sfreq
        if not 0 <= onsets.min() + 1 / sfreq <= onsets.max() + 1 / sfreq <= raw.times[-1] + 1:
            raise UserError(f"{path}: {onsets_key} lies outside the signal. Onsets must be sample numbers.")
        return Contents(
            raw, [Event(max(at, 0), 0.0, label) for at, label in zip(onsets, labels, strict=True)]
        )
    return Contents(raw, _sample_markers(labels, labels_key or "", raw, path, settings) if labels else [])


def is_recording(path: Path) -> bool:
    return not path.is_file() or path.stat().st_size >= _SMALLEST_BYTES


def _sample_markers(
    labels: list[str], name: str, raw: "mne.io.RawArray", path: Path, settings: ReadSettings
) -> list[Event]:
    """From a label for each sample, or one for them all."""
    sfreq = raw.info["sfreq"]
    if len(labels) == 1:
        return [Event(0.0, raw.n_times / sfreq, labels[0])]
    if all(re.fullmatch(r"-?\d+", label) for label in set(labels)):
        return code_markers(np.array(labels, dtype=int), name.rpartition(".")[2], sfreq, path, True, settings)
    return runs_as_markers(np.array(labels, dtype=object), sfreq, ["", "nan"])


def _signal_name(variables: Variables, path: Path, wanted: str | None) -> str:
    if name := _key(variables, "variable", wanted, path):
        if variables[name].dtype.kind not in "iuf" or variables[name].ndim == 0:
            raise UserError(f"{path}: {name} is no array of numbers. Change data.read.variable.")
        return name
    arrays = {name: array for name, array in variables.items() if array.dtype.kind in "iuf"}
    arrays = {name: array for name, array in arrays.items() if np.squeeze(array).ndim > 1} or arrays
    largest = max((array.size for array in arrays.values()), default=0)
    found = [name for name, array in arrays.items() if array.size >= max(largest / 10, 100)]
    if len(found) != 1:
        listing = some([f"{name} {variables[name].shape}" for name in found or variables], 12)
        raise UserError(
            f"{path} holds {'several arrays that may be the' if found else 'no array that looks like'} EEG: "
            f"{listing or 'nothing'}. Name one with data.read.variable."
        )
    return found[0]


def _key(variables: Variables, key: str, wanted: str | None, path: Path) -> str | None:
    if wanted is not None and wanted not in variables:
        raise UserError(
            f"data.read.{key}={wanted}, but {path} has no such array. {nearest(wanted, variables)}"
        )
    return wanted


def _usual(
    variables: Variables,
    pattern: str,
    signal: str,
    kinds: str = "biufUS",
    sizes: Collection[int] | None = None,
) -> str | None:
    """The vector with a usual name that lies nearest to `signal`. None if two are equally near."""

    def nearness(name: str) -> int:
        pairs = zip(name.split(".")[:-1], signal.split("."), strict=False)
        return next((n for n, (one, other) in enumerate(pairs) if one != other), name.count("."))

    found = [
        name
        for name, array in variables.items()
        if re.fullmatch(pattern, name.rpartition(".")[2], re.IGNORECASE)
        and not name.endswith("chanlocs.type")
        and ".urevent." not in name
        and array.ndim <= 1
        and array.dtype.kind in kinds
        and (array.size in sizes if sizes else array.size > 0)
    ]
    best = [name for name in found if nearness(name) == max(map(nearness, found))]
    return best[0] if len(best) == 1 else None


def _texts(array: np.ndarray) -> list[str]:
    if array.dtype.kind in "US":
        return [text.strip() for text in np.ravel(array).astype(str).tolist()]
    return [f"{value:.15g}" for value in np.ravel(array).astype(float).tolist()]


def _arranged(
    array: np.ndarray, name: str, n_names: int, n_labels: int, path: Path, axes: tuple[str, ...] | None
) -> np.ndarray:
    """`array` as (trials, channels, samples)."""
    shape = array.shape
    if axes is None and array.ndim == 2:
        by_names = shape.count(n_names) == 1
        if by_names or max(shape) >= 4 * min(shape):
            first = shape[0] == n_names if by_names else shape[0] < shape[1]
            axes = ("channels", "samples") if first else ("samples", "channels")
    elif (
        axes is None
        and array.ndim == 3
        and len(set(shape)) == 3
        and len({n_names, n_labels} & set(shape)) == 2
    ):
        axes = tuple({n_names: "channels", n_labels: "trials"}.get(size, "samples") for size in shape)
    wanted = ["trials", "channels", "samples"][-max(array.ndim, 2) :]
    if array.ndim > 3:
        raise UserError(f"{path}: {name} has the shape {shape}. Save it as trials, channels and samples.")
    if axes is None or sorted(axes) != sorted(wanted):
        raise UserError(
            f"{path}: {name} has the shape {shape}. Say what each axis is, in order, as in "
            f"'data.read.axes=[{','.join(wanted)}]'."
        )
    array = array.transpose([axes.index(axis) for axis in wanted])
    return array if array.ndim == 3 else array[None]


def _raw(
    data: np.ndarray, names: list[str], sfreq: float, path: Path, settings: ReadSettings
) -> "mne.io.RawArray":
    """From `data` (channels, samples) in an unstated unit."""
    import mne

    names = names or [f"Ch{n + 1}" for n in range(len(data))]
    if len(names) != len(data):
        raise UserError(
            f"{path} has {len(data)} channels, and there are {len(names)} names for them. Give one for each "
            "in data.read.channels, or check data.read.axes."
        )
    kept = [row for row, name in enumerate(names) if name != "-"]
    names, data = [names[row] for row in kept], np.asarray(data[kept], dtype=float)
    voltages = [
        row
        for row, (name, values) in enumerate(zip(names, data, strict=True))
        if channel_type(name) not in ("stim", "misc") and not holds_levels(values) and not is_counter(values)
    ]
    if voltages:
        data[voltages] *= unstated_scale(data[voltages], sfreq, path, settings.unit)
    return mne.io.RawArray(data, mne.create_info(names, sfreq, "eeg"))


def _from_trials(
    trials: list[np.ndarray],
    labels: list[str],
    names: list[str],
    sfreq: float,
    path: Path,
    settings: ReadSettings,
    tmin_s: float = 0.0,
    starts: np.ndarray | None = None,
) -> Contents:
    """`starts` are the trials' first samples in the recording that they were cut from."""
    import mne

    raw, labels = _raw(np.hstack(trials), names, sfreq, path, settings), labels or ["epoch"] * len(trials)
    lengths = np.array([trial.shape[1] for trial in trials])
    laid = np.cumsum(lengths) - lengths
    if len(set(lengths)) > 1:
        blocks = [Event(*block) for block in zip(laid / sfreq, lengths / sfreq, labels, strict=True)]
        return Contents(raw, [*blocks, *(Event(block.onset_s, 0.0, JOIN) for block in blocks[1:])])
    codes = {label: code for code, label in enumerate(dict.fromkeys(labels), 1)}
    starts = starts if starts is not None and np.all(np.diff(starts) > 0) else laid
    events = np.array(
        [[start, 0, codes[label]] for start, label in zip(starts, labels, strict=True)], dtype=int
    )
    data = raw._data.reshape(len(raw.ch_names), len(trials), -1).transpose(1, 0, 2)
    return join_epochs(mne.EpochsArray(data, raw.info, events, tmin_s, codes))


def _fieldtrip_structure(variables: Variables, path: Path, wanted: str | None) -> str | None:
    found = [
        name
        for name in (key.removesuffix(".label") for key in variables if key.endswith(".label"))
        if all({f"{name}.{field}", f"{name}.{field}.1"} & variables.keys() for field in ("trial", "time"))
        and wanted in (None, name)
    ]
    if len(found) > 1:
        raise UserError(
            f"{path} holds several FieldTrip structures: {some(found, 8)}. Set data.read.variable."
        )
    return found[0] if found else None


def _from_fieldtrip(variables: Variables, name: str, path: Path, settings: ReadSettings) -> Contents:
    """MNE's reader wants the original file's header and trials of one length, and takes µV for volts."""
    if settings.axes or settings.onset_variable:
        raise UserError(
            f"{path} is FieldTrip's, which needs no data.read.axes or onset_variable. Remove them."
        )
    fields = {
        key.removeprefix(f"{name}."): value for key, value in variables.items() if key.startswith(f"{name}.")
    }
    cells = [value for key, value in fields.items() if re.fullmatch(r"trial(\.\d+)?", key)]
    trials = list(cells[0]) if cells[0].ndim == 3 else [np.atleast_2d(cell) for cell in cells]
    times = np.atleast_2d(fields.get("time.1", fields.get("time", [])))[0]
    sfreq = settings.rate_hz or float(fields.get("fsample", 0)) or round((len(times) - 1) / np.ptp(times), 6)
    check_shape(path, len(trials[0]), sum(trial.shape[1] for trial in trials), sfreq)
    names = list(settings.channels or _texts(fields["label"]))
    if len(trials) == 1:
        return Contents(_raw(trials[0], names, sfreq, path, settings), [])
    key = _key(variables, "label_variable", settings.label_variable, path)
    about = variables[key] if key else fields.get("trialinfo", np.empty(0))
    labels = _texts(about.reshape(len(trials), -1)[:, 0]) if about.size else []
    starts = fields["sampleinfo"][:, 0] if "sampleinfo" in fields else None
    return _from_trials(trials, labels, names, sfreq, path, settings, float(times[0]), starts)


def _read_variables(path: Path) -> Variables:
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


FORMATS = [
    Format(
        "a file of arrays",
        (".mat", ".npy", ".npz"),
        read,
        ("unit", "rate_hz", "channels", "variable", "axes", "label_variable", "onset_variable"),
        is_recording=is_recording,
        rank=RANK,
    )
]

"""The window table, and the signals that its rows point to."""

import ctypes
import hashlib
import mmap
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, lru_cache
from pathlib import Path

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.files import fingerprint
from creativenet.preprocessing.cache import CleanStudy, Position
from creativenet.recordings.study import WindowSettings
from creativenet.windows.groups import rows_by
from creativenet.windows.target import Target

MOST_MAPS = 4096  # Linux allows a process 65,530, its libraries' included


@dataclass(frozen=True)
class Geometry:
    """What every window of a study has in common."""

    channels: tuple[str, ...]
    positions: tuple[Position | None, ...]
    sfreq: float
    n_samples: int
    start_s: float = 0.0  # time of the first sample from the event; below 0 a window opens with a baseline


@dataclass(frozen=True, eq=False)
class Windows:
    """`table` has subject, session, recording, block, start, stop (samples), label, and then the `facts`.

    `repeated` is what to take off start and stop for a window's true time, where a file's epochs overlap.
    The rows are in the order of recording, and are addressed by position.
    """

    study: CleanStudy
    table: pd.DataFrame
    classes: tuple[str, ...]
    settings: WindowSettings
    # Windows kept and rejected as bad, per recording and label.
    counts: pd.DataFrame = field(default_factory=pd.DataFrame)
    aligned_per: str = "subject"  # or "session": what gets an alignment of its own
    facts: tuple[str, ...] = ()  # columns that describe each window's trial. No model reads them
    target: Target | None = None  # set if a column is decoded in place of the markers
    write_facts: bool = False  # whether a predictions table repeats them all
    used_facts: tuple[str, ...] = ()  # those that it repeats in any case
    # Trials found, and what became of them, per recording and label.
    trials: pd.DataFrame = field(default_factory=pd.DataFrame)
    notes: tuple[str, ...] = ()
    caveats: tuple[Caveat, ...] = ()

    def __len__(self) -> int:
        return len(self.table)

    @cached_property
    def geometry(self) -> Geometry:
        study = self.study
        n_samples = round(self.settings.length_s * study.sfreq)
        return Geometry(study.channels, study.positions, study.sfreq, n_samples, self.settings.start_s)

    @cached_property
    def labels(self) -> np.ndarray:
        """Each window's index in `classes`."""
        return pd.Index(self.classes).get_indexer(self.table["label"])

    @cached_property
    def targets(self) -> np.ndarray | None:
        """Each window's value in a regression, whose one class is named after the column; else None."""
        if self.target is None or self.target.kind != "regression":
            return None
        return self.table[self.target.column].to_numpy(float)

    @property
    def split_table(self) -> pd.DataFrame:
        """The table to make folds from. A median split's classes depend on the fold, so it shows none."""
        if self.target is None or not self.target.is_median:
            return self.table
        return self.table.assign(label=self.target.column)

    def learning_from(self, rows: np.ndarray) -> "Windows":
        """As a model that is trained on `rows` sees them: a median split is made at the median of those."""
        if self.target is None or not self.target.is_median:
            return self
        return self.relabelled(self.target.halves(self.table, rows))

    def using(self, fact: str | None) -> "Windows":
        """The same windows, of which this fact is written too."""
        return replace(self, used_facts=(*self.used_facts, fact)) if fact else self

    def written_facts(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """The facts of `rows` that may be written, as columns for a predictions table.

        `marker` opens them, unless it would be alone and only repeat the label.
        """
        names = [name for name in self.facts if self.write_facts or name in self.used_facts]
        if not names or (names == ["marker"] and (self.table["marker"] == self.table["label"]).all()):
            return {}
        return {name: self.table[name].iloc[rows].to_numpy() for name in dict.fromkeys(["marker", *names])}

    @cached_property
    def subjects(self) -> np.ndarray:
        return self.table["subject"].to_numpy(dtype=str)

    @cached_property
    def domains(self) -> np.ndarray:
        """For each window, the name of the subject or session that is aligned as one."""
        return domains_of(self.table, self.aligned_per)

    @cached_property
    def key(self) -> str:
        """Names the signals of all rows. Labels do not enter it, so permutations share cached features."""
        signals = [(recording.key, recording.rows) for recording in self.study.recordings]
        return fingerprint(signals, self.geometry, hashlib.sha256(self._places.tobytes()).hexdigest())

    @cached_property
    def _places(self) -> np.ndarray:
        """(windows, 2): the recording's index and the first sample."""
        names = pd.Index([recording.name for recording in self.study.recordings])
        return np.column_stack([names.get_indexer(self.table["recording"]), self.table["start"]])

    def read(self, rows: Sequence[int] | np.ndarray, channels: Sequence[int] | None = None) -> np.ndarray:
        """(windows, channels, samples) as float32 volts. `channels` are positions in the study's list."""
        count = len(self.study.channels if channels is None else channels)
        signals = np.empty((len(rows), count, self.geometry.n_samples), np.float32)
        for signal, stored in zip(signals, self.views(rows, channels), strict=True):
            signal[:] = stored
        return signals

    def views(
        self, rows: Sequence[int] | np.ndarray, channels: Sequence[int] | None = None
    ) -> Iterator[np.ndarray]:
        """As `read`, window by window, and without a copy where the channels lie side by side. Read-only."""
        picks, length = None if channels is None else tuple(channels), self.geometry.n_samples
        for index, start in self._places[rows].tolist():
            recording = self.study.recordings[index]
            yield mapped(recording.path)[_stored_rows(tuple(recording.rows), picks), start : start + length]

    def end_to_end(self, rows: np.ndarray) -> np.ndarray:
        """Where each of `rows` starts, in samples, once the stretches of signal that they cover are joined.

        Windows that overlap in their recording overlap there too, and no other sample takes any room.
        """
        places, length = self._places[rows], self.geometry.n_samples
        order = np.lexsort(places.T[::-1])
        recordings, steps = np.diff(places[order], axis=0).T
        starts = np.zeros(len(rows), np.int64)
        starts[order[1:]] = np.where(recordings == 0, steps.clip(max=length), length).cumsum()
        return starts

    def by_subject(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return rows_by(self.subjects, rows)

    def by_domain(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return rows_by(self.domains, rows)

    def relabelled(
        self,
        labels: Sequence[str] | np.ndarray,
        classes: Sequence[str] | None = None,
        blocks: np.ndarray | None = None,
    ) -> "Windows":
        """The same signals under other labels, one for each row."""
        table = self.table.assign(label=list(labels), block=self.table["block"] if blocks is None else blocks)
        target = self.target if self.targets is not None and classes is None else None
        return replace(self, table=table, classes=tuple(classes or self.classes), target=target)

    def with_targets(self, values: np.ndarray) -> "Windows":
        """The same signals with other values to predict, one for each row."""
        assert self.target is not None
        return replace(self, table=self.table.assign(**{self.target.column: values}))

    def subset(self, rows: np.ndarray) -> "Windows":
        return replace(self, table=self.table.iloc[rows].reset_index(drop=True))


@dataclass(frozen=True, eq=False)
class Signals:
    """Windows that are already in memory, as on a live stream: (windows, channels, samples) in volts."""

    values: np.ndarray

    def __len__(self) -> int:
        return len(self.values)

    def read(self, rows: Sequence[int] | np.ndarray, channels: Sequence[int] | None = None) -> np.ndarray:
        return self.values[rows][:, slice(None) if channels is None else list(channels)].astype(np.float32)


Source = Windows | Signals


def domains_of(table: pd.DataFrame, per: str) -> np.ndarray:
    """Each row's subject. If `per` is "session", with the session added for subjects who have several."""
    names = table["subject"].astype(str)
    if per == "session":
        several = table.groupby("subject")["session"].transform("nunique") > 1
        names = names.mask(several, names + ", session " + table["session"].astype(str))
    return names.to_numpy(dtype=str)


@lru_cache(maxsize=1024)
def _stored_rows(rows: tuple[int, ...], picks: tuple[int, ...] | None) -> slice | np.ndarray:
    """An index for the `picks` of a recording's `rows`: a slice, where they follow each other."""
    chosen = np.array(rows if picks is None else [rows[pick] for pick in picks], int)
    return slice(chosen[0], chosen[-1] + 1) if len(chosen) and (np.diff(chosen) == 1).all() else chosen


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

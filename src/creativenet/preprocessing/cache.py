"""Cleaned recordings: plain descriptions of them, and the cache in which their signals lie.

An entry is KEY.npy, and a KEY.json that is written last and vouches for it.
"""

import contextlib
import hashlib
import json
import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.files import (
    cache_folder,
    file_sha256,
    fingerprint,
    plain,
    read_json,
    whole_file,
    write_text,
)
from creativenet.recordings.clocks import Clock
from creativenet.recordings.events import Event

Position = tuple[float, float, float]


@dataclass(frozen=True)
class CleanRecording:
    """Times count from the file's first sample; cleaning marks spans as bad and never cuts them out."""

    name: str
    subject: str
    session: str
    label: str | None
    group: str | None
    sha256: str  # of the file and its companions
    key: str  # changes whenever the cleaned signal does
    path: Path  # .npy, float32 volts, (stored channels, samples)
    rows: tuple[int, ...]  # the stored rows that hold the study's channels, in the study's order
    n_samples: int
    events: tuple[Event, ...]  # in order; some may lie before or after the signal
    bad_spans: tuple[Event, ...]  # named BAD_<reason>; a join has no duration
    log: dict[str, dict[str, Any]] = field(default_factory=dict)  # step name -> what it found and did
    facts: tuple[tuple[str, str], ...] = ()  # (column, text), from a manifest or from BIDS
    unnamed_rows: int = 0  # of its events table or epochs' metadata: without a name or a time
    epoch_s: tuple[float, float] | None = None  # for a file of epochs: their tmin and their length
    provenance: dict[str, Any] = field(default_factory=dict)  # how it was recorded: see provenance.py
    clock: Clock | None = None  # for further events that are timed by the file's time stamps

    def signal(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """(channels, samples), in volts."""
        return np.load(self.path, mmap_mode="r")[list(self.rows), start:stop]


@dataclass(frozen=True)
class CleanStudy:
    """Recordings with one rate and one list of EEG channels."""

    recordings: tuple[CleanRecording, ...]
    sfreq: float
    channels: tuple[str, ...]
    positions: tuple[Position | None, ...]  # metres, in MNE's head frame
    simulated: bool = False
    caveats: tuple[Caveat, ...] = ()
    notes: tuple[str, ...] = ()  # how the recordings were brought together; which steps saw them whole


_WORTH_REMEMBERING_BYTES = 2**20
_TICK_S = 0.02  # file times advance in ticks, and a second write within one tick would go unseen


def content_hash(path: Path) -> str:
    """The file's SHA-256. Any write changes a file's ctime, even one that puts its mtime back."""
    if path.is_dir():  # a recording that is a folder
        parts = sorted(part for part in path.rglob("[!.]*") if part.is_file())
        return hashlib.sha256(" ".join(map(content_hash, parts)).encode()).hexdigest()
    status = path.stat()
    if status.st_size < _WORTH_REMEMBERING_BYTES:
        return file_sha256(path)
    try:
        memo = cache_folder("hashes") / fingerprint(str(path.absolute()), _identity(status))
    except OSError:  # an OSError from here must be about `path`
        return file_sha256(path)
    with contextlib.suppress(OSError, ValueError):
        if re.fullmatch(r"[0-9a-f]{64}", known := memo.read_text(encoding="ascii")):
            return known
    age_s = time.time() - status.st_ctime
    if abs(age_s) < _TICK_S:
        time.sleep(_TICK_S)
    digest = file_sha256(path)
    # Some file systems count in whole seconds, or in twos.
    settled = age_s > 2 or status.st_ctime_ns % 10**9 != 0
    if settled and _identity(path.stat()) == _identity(status):
        with contextlib.suppress(OSError):
            write_text(memo, digest)
    return digest


def _identity(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


FORMAT_VERSION = 16  # raise it whenever a reader or a step gives other numbers for the same settings

Facts = dict[str, Any]


class CacheError(UserError):
    """The cache's fault and not a recording's, so data.skip_bad_files does not hide it."""


@dataclass(frozen=True)
class Entry:
    key: str
    path: Path  # float32 (channels, samples)
    facts: Facts


def cached(parts: Any, build: Callable[[], tuple[np.ndarray, Facts]]) -> Entry:
    """The entry for the plain data `parts`. One process builds it while the others wait."""
    key = fingerprint(FORMAT_VERSION, parts)
    try:
        path = cache_folder("cleaned") / f"{key}.npy"
        if entry := _intact(key, path):
            return entry
        from filelock import FileLock

        with FileLock(path.with_suffix(".lock")):
            return _intact(key, path) or _publish(key, path, *build())
    except OSError as error:
        raise CacheError(
            f"The cache cannot be written ({error}). Free some space, "
            "or set CREATIVENET_CACHE to another folder."
        ) from None


def _intact(key: str, path: Path) -> Entry | None:
    try:
        stored = read_json(path.with_suffix(".json"))
        if stored["seal"] == fingerprint(key, stored["facts"], content_hash(path)):
            return Entry(key, path, stored["facts"])
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return None


def _publish(key: str, path: Path, signal: np.ndarray, facts: Facts) -> Entry:
    # Only a damaged entry, or what a killed process left, can be in the way.
    for stale in [path.with_suffix(".json"), path, *path.parent.glob(f".partial-*-{key}.*")]:
        stale.unlink(missing_ok=True)
    with whole_file(path) as partial:
        np.save(partial, np.ascontiguousarray(signal, dtype=np.float32))
    facts = plain(facts)
    sealed = {"seal": fingerprint(key, facts, content_hash(path)), "facts": facts}
    write_text(path.with_suffix(".json"), json.dumps(sealed))  # with an indent it takes several times as long
    return Entry(key, path, facts)

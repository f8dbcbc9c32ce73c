"""Cleaned recordings: plain descriptions of signals that lie in the cache."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from creativenet.caveats import Caveat

Position = tuple[float, float, float]


class Event(NamedTuple):
    onset_s: float
    duration_s: float
    name: str


@dataclass(frozen=True)
class EventFacts:
    """What a recording's events table, epochs metadata or annotations say beside times and names."""

    rows: tuple[tuple[float, str, dict[str, str]], ...] = ()  # (onset_s, marker, column -> text)
    outside: tuple[tuple[float, str], ...] = ()  # (onset_s, marker) before or after the signal
    unnamed: int = 0  # rows without a name or a time, which give no event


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
    events: tuple[Event, ...]
    bad_spans: tuple[Event, ...]  # named BAD_<reason>; a join has no duration
    log: dict[str, dict[str, Any]] = field(default_factory=dict)  # step name -> what it found and did
    facts: tuple[tuple[str, str], ...] = ()  # (column, text), from a manifest or from BIDS
    event_facts: EventFacts = field(default_factory=EventFacts)
    epoch_s: tuple[float, float] | None = None  # for a file of epochs: their tmin and their length
    provenance: dict[str, Any] = field(default_factory=dict)  # how it was recorded: see provenance.py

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

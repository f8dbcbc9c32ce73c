"""What every cleaning step is, and how it finds a recording's channels, joins, gaps and bad spans.

A warm cache needs the steps' settings and nothing else, so a step's module imports MNE, SciPy and torch
only inside the functions that use them.
"""

import itertools
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from creativenet.errors import UserError
from creativenet.preprocessing.cache import Position
from creativenet.recordings.channels import types_of
from creativenet.recordings.events import Event, events_of
from creativenet.settings import Settings

if TYPE_CHECKING:
    from mne.io import BaseRaw as Raw
else:
    Raw = Any


# What a step found and did, as plain data. A sentence under "fallback" (the step could not run as set)
# becomes a note of the run, and one under "warning" (the result is in doubt) a caveat.
Log = dict[str, Any]
# Takes consecutive (channels, samples) chunks in volts, and remembers what it needs of the earlier ones.
Processor = Callable[[np.ndarray], np.ndarray]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


class Step(Settings, ABC):
    """Base class of cleaning steps. A subclass is a frozen dataclass that defines `apply` and `describe`.

    Its fields are its config keys, and part of the key of the cache. A step sees one whole recording, before
    any split, so it must not use labels.

    Attributes
    ----------
    learns : bool
        Whether it fits something to the whole recording, as ICA does. The report then says so.
    """

    learns: ClassVar[bool] = False

    @abstractmethod
    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        """Clean one recording. Mark bad spans with `BAD_` annotations, and never cut them out.

        Parameters
        ----------
        raw : mne.io.Raw
            Preloaded, in volts, with all its channels. It may be changed in place.

        Returns
        -------
        raw : mne.io.Raw
            The cleaned recording, with the same channels in the same order.
        log : dict
            What the step found, as plain data; it may be empty. A sentence under `"fallback"` (it could not
            run as set) becomes a note of the run, and one under `"warning"` a warning.
        """

    @abstractmethod
    def describe(self) -> str:
        """Describe the step for the methods paragraph.

        Returns
        -------
        str
            A clause that completes "The recordings were ...".
        """

    @property
    def idle(self) -> bool:
        """Whether the settings ask for nothing."""
        return False

    @property
    def runs_live(self) -> bool:
        """Whether the step is causal and defines `live`, so that it can clean a stream."""
        return False

    def live(self, sfreq: float, channels: Sequence[str]) -> Processor:
        """Make a processor for a stream. It must give what `apply` gives, however the signal is chunked.

        Parameters
        ----------
        sfreq : float
            The sampling rate that reaches this step, in Hz.
        channels : sequence of str
            The names of the rows of each chunk.

        Returns
        -------
        callable
            It takes consecutive chunks (channels, samples) in volts and returns them cleaned, and keeps what
            it needs of earlier ones.
        """
        raise UserError(
            f"A signal that is {self.describe()} cannot be cleaned live: that needs samples which have "
            "not arrived yet. Train with preprocess=causal."
        )

    def output(self, sfreq: float, channels: Sequence[str]) -> tuple[float, Sequence[str]]:
        """Tell what the processor from `live` puts out. By default, what it takes in.

        Parameters
        ----------
        sfreq : float
        channels : sequence of str
            As for `live`.

        Returns
        -------
        sfreq : float
        channels : sequence of str
        """
        return sfreq, channels


def require_high_pass(signal: np.ndarray, good: np.ndarray) -> None:
    """Refuse a (channels, samples) signal whose offsets outweigh it, for steps that assume a mean of zero."""
    if good.any() and np.median([abs(row[good].mean()) > 2 * row[good].std() for row in signal]) > 0.5:
        raise UserError("The signal still has its offsets. Put a high-pass filter before this step.")


def samples(raw: Raw) -> np.ndarray:
    """(channels, samples): the recording's own array. `get_data` would copy gigabytes at every step."""
    return np.asarray(raw._data)


def rows_of(raw: Raw, *kinds: str) -> list[int]:
    return [row for row, kind in enumerate(types_of(raw).values()) if kind in kinds]


def good_rows(raw: Raw, kind: str = "eeg") -> list[int]:
    """Sorted by name, so that no seeded result depends on the order of the channels in the file."""
    rows = [row for row in rows_of(raw, kind) if raw.ch_names[row] not in raw.info["bads"]]
    return sorted(rows, key=lambda row: raw.ch_names[row])


def names(raw: Raw, rows: Iterable[int]) -> list[str]:
    return [raw.ch_names[row] for row in rows]


def find(wanted: Iterable[str], channels: Sequence[str]) -> list[int]:
    """The rows of those of `wanted` that exist, in any letter case."""
    known = {name.casefold(): row for row, name in enumerate(channels)}
    return [known[name.casefold()] for name in wanted if name.casefold() in known]


def positions(raw: Raw, rows: Sequence[int]) -> np.ndarray:
    """(rows, 3) in metres, in the head frame."""
    return np.array([raw.info["chs"][row]["loc"][:3] for row in rows]).reshape(-1, 3)


def placed(raw: Raw, rows: Sequence[int]) -> list[int]:
    """Those of `rows` that have a position."""
    return [
        row for row, at in zip(rows, positions(raw, rows), strict=True) if np.isfinite(at).all() and at.any()
    ]


def places(raw: Raw, rows: Sequence[int]) -> list[Position | None]:
    """The position of each of `rows`, or None."""
    return [tuple(positions(raw, [row])[0].tolist()) if placed(raw, [row]) else None for row in rows]


def principal_axes(signal: np.ndarray) -> np.ndarray:
    """(channels, rank): the directions in which a (channels, samples) signal varies."""
    variances, axes = np.linalg.eigh(np.cov(signal))
    return np.asarray(axes[:, variances > 1e-9 * variances[-1]])


# Spans on whose two sides the signal is unrelated, as our readers, our steps and MNE name them.
_BREAK = re.compile(r"edge boundary|bad[ _](join|gap|boundary|acq_skip|nan|flat$)", re.IGNORECASE)


def annotations(raw: Raw) -> tuple[list[Event], list[Event]]:
    """The events and the bad spans, timed from the first sample. Bad spans are named BAD_<reason>."""
    events, bad = [], []
    for event in events_of(raw):
        # Not "starts with bad", as in MNE: a marker may be called badminton.
        if match := re.fullmatch(r"bad(?:[ _](.*))?|edge (boundary)", event.name, re.IGNORECASE):
            bad.append(event._replace(name=f"BAD_{match[1] or match[2] or 'marked'}"))
        else:
            events.append(event)
    return events, bad


def stretches(raw: Raw) -> list[tuple[int, int]]:
    """(start, stop) of each unbroken stretch. Together they hold every sample: a gap is one of them."""
    return stretches_between(annotations(raw)[1], raw.info["sfreq"], raw.n_times)


def recorded_stretches(raw: Raw) -> list[tuple[int, int]]:
    """`stretches` without the gaps: what an amplifier would have sent."""
    gaps = [
        _bounds(span, raw.info["sfreq"], raw.n_times)
        for span in annotations(raw)[1]
        if _BREAK.match(span.name)
    ]
    return [(a, b) for a, b in stretches(raw) if not any(start <= a and b <= stop for start, stop in gaps)]


def stretches_between(bad_spans: list[Event], sfreq: float, n_samples: int) -> list[tuple[int, int]]:
    cuts = {0, int(n_samples)}
    for span in bad_spans:
        if span.duration_s == 0 or _BREAK.match(span.name):
            cuts.update(_bounds(span, sfreq, n_samples))
    return list(itertools.pairwise(sorted(cuts)))


def usable(raw: Raw) -> np.ndarray:
    """(samples,), true outside every bad span."""
    mask = np.ones(raw.n_times, dtype=bool)
    for span in annotations(raw)[1]:
        mask[slice(*_bounds(span, raw.info["sfreq"], raw.n_times))] = False
    return mask


def runs(mask: np.ndarray) -> np.ndarray:
    """(runs, 2): the start and stop of each run of true values."""
    edged = np.zeros(len(mask) + 2, dtype=bool)
    edged[1:-1] = mask
    return np.flatnonzero(edged[1:] != edged[:-1]).reshape(-1, 2)


def pieces(raw: Raw, length_s: float, most: int) -> list[slice]:
    """Up to `most` usable, unbroken pieces of `length_s`, spread evenly over the recording."""
    length, good = round(length_s * raw.info["sfreq"]), usable(raw)
    starts = [
        start + at
        for start, stop in stretches(raw)
        for first, last in runs(good[start:stop])
        for at in range(first, last - length + 1, length)
    ]
    chosen = np.linspace(0, len(starts) - 1, min(most, len(starts))).round().astype(int)
    return [slice(starts[index], starts[index] + length) for index in chosen]


def mark(raw: Raw, mask: np.ndarray, reason: str) -> dict[str, float]:
    """Annotate the true samples of `mask` as BAD_<reason>, and count them for a log."""
    spans = runs(mask) / raw.info["sfreq"]
    if len(spans):
        raw.annotations.append(spans[:, 0] + raw.first_time, spans[:, 1] - spans[:, 0], f"BAD_{reason}")
    return {"marked_spans": len(spans), "marked_s": round(float(mask.sum() / raw.info["sfreq"]), 3)}


def _bounds(span: Event, sfreq: float, n_samples: int) -> list[int]:
    times = (span.onset_s, span.onset_s + span.duration_s)
    return [min(max(round(time * sfreq), 0), int(n_samples)) for time in times]

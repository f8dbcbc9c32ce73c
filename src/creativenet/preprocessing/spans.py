"""A recording's joins, gaps and bad spans, in samples."""

import itertools
import re

import numpy as np

from creativenet.preprocessing.cleaned import Event
from creativenet.preprocessing.step import Raw

# Spans on whose two sides the signal is unrelated, as our readers, our steps and MNE name them.
_BREAK = re.compile(r"edge boundary|bad[ _](join|gap|boundary|acq_skip|nan|flat$)", re.IGNORECASE)


def annotations(raw: Raw) -> tuple[list[Event], list[Event]]:
    """The events and the bad spans, timed from the first sample. Bad spans are named BAD_<reason>."""
    events, bad, found = [], [], raw.annotations
    for onset, duration, name in zip(found.onset, found.duration, map(str, found.description), strict=True):
        event = Event(float(onset - raw.first_time), float(duration), name)
        # Not "starts with bad", as in MNE: a marker may be called badminton.
        if match := re.fullmatch(r"bad(?:[ _](.*))?|edge (boundary)", name, re.IGNORECASE):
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

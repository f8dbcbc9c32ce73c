"""The one type of event, from a file's markers, triggers and tables to the trials that windows are cut from.

Imports no MNE: a warm cache needs none.
"""

import bisect
import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    import mne

JOIN = "BAD_join"
GAP = "BAD_gap"
_JOINS = r"boundary|(bad|edge)[ _]boundary|new segment/.*|dc correction/.*"


class Event(NamedTuple):
    """A marker, a block or a bad span. It may lie before or after the signal."""

    onset_s: float  # from the first sample
    duration_s: float
    name: str
    metadata: tuple[tuple[str, str], ...] = ()  # (column, text), from its row in a table or from MNE
    error_s: float = 0.0  # how far the onset may be off; infinite if that is unknown

    @property
    def is_bad(self) -> bool:
        return self.name.startswith("BAD_")


def stored_events(rows: Iterable[Sequence[Any]]) -> tuple[Event, ...]:
    """Events that went through JSON, which has no tuples and no infinity."""
    return tuple(
        Event(onset_s, duration_s, name, tuple(map(tuple, metadata)), math.inf if error is None else error)
        for onset_s, duration_s, name, metadata, error in rows
    )


def events_of(raw: "mne.io.BaseRaw") -> list[Event]:
    notes = raw.annotations
    return [
        Event(float(onset - raw.first_time), float(duration), str(name))
        for onset, duration, name in zip(notes.onset, notes.duration, notes.description, strict=True)
    ]


def annotate(raw: "mne.io.BaseRaw", events: Iterable[Event]) -> None:
    """Replace the annotations. Events that repeat count once, and MNE crops them to the signal."""
    import mne

    ordered = sorted({event[:3] for event in events})
    onsets, durations, names = ([event[field] for event in ordered] for field in range(3))
    raw.set_annotations(mne.Annotations(onsets, durations, names), emit_warning=False)


def tidy(events: Iterable[Event]) -> list[Event]:
    """One spelling for what formats spell differently: joins, bad spans and whole numbers."""
    result = []
    for event in events:
        name = re.sub(r"^(\d+)\.0+$", r"\1", event.name.strip())
        onset_s = round(float(event.onset_s), 6)  # as MNE's annotations keep it, so that the two agree
        duration_s = float(event.duration_s) if math.isfinite(event.duration_s) else 0.0
        if re.fullmatch(_JOINS, name, re.IGNORECASE):
            # EEGLAB's duration is that of the part that was cut out.
            result += [Event(onset_s, 0.0, JOIN)] if onset_s > 0 else []
        elif name:
            bad = re.match(r"bad(?:$|[\W_]+)(.*)", name, re.IGNORECASE)
            name = f"BAD_{bad[1].strip('/') or 'span'}" if bad else name
            result.append(event._replace(onset_s=onset_s, duration_s=duration_s, name=name))
    return result


def blocks(events: Collection[Event], end_s: float, sfreq: float) -> list[Event]:
    """`events` in order, cut off at `end_s`. One without a duration lasts until the next.

    The last has no next, and recorders run on after the task. So it lasts no longer than the longest block
    of its name before it, if there is one.
    """
    ordered = sorted(set(events))
    onsets = [*(event.onset_s for event in ordered), math.inf]
    longest_s: dict[str, float] = {}
    found = []
    for event in ordered:
        duration_s = event.duration_s
        if duration_s * sfreq < 1.5:  # BrainVision and trigger channels give a marker one sample
            duration_s = onsets[bisect.bisect(onsets, event.onset_s)] - event.onset_s
        if math.isfinite(duration_s):
            longest_s[event.name] = max(longest_s.get(event.name, 0.0), duration_s)
        else:
            duration_s = longest_s.get(event.name, math.inf)
        found.append(event._replace(duration_s=max(min(duration_s, end_s - event.onset_s), 0.0)))
    return found

"""How long a condition lasts, when its marker has no duration."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import mne

from creativenet.recordings.events import markers_of

_TRIGGER = re.compile(r"(?<![a-z])(sync|trig|ttl)", re.IGNORECASE)
_ENDING = re.compile(r"(?<![a-z])(end|stop|off|pause|break)(?![a-z])", re.IGNORECASE)


class Block(NamedTuple):
    """One stretch of a condition, in samples."""

    first: int
    stop: int
    ended_by: str | None  # the marker that ended it; None for its own duration or the recording's end


def find_blocks(raw: mne.io.BaseRaw, names: Sequence[str], triggers: Collection[str]) -> Iterator[Block]:
    """The blocks that the markers `names` open. One without a duration lasts until the next non-trigger."""
    sfreq = raw.info["sfreq"]
    markers = [marker for marker in markers_of(raw) if not marker.is_bad]
    for onset_s, duration_s, name in markers:
        if name not in names:
            continue
        stop_s, ended_by = onset_s + duration_s, None
        if duration_s * sfreq <= 1.5:
            later = (
                (other.onset_s, other.name)
                for other in markers
                if other.onset_s > onset_s and other.name not in triggers
            )
            stop_s, ended_by = next(later, (raw.n_times / sfreq, None))
        yield Block(round(onset_s * sfreq), min(round(stop_s * sfreq), raw.n_times), ended_by)


def passing_markers(
    raws: Sequence[mne.io.BaseRaw], conditions: Collection[str], listed: Sequence[str] | None
) -> list[str]:
    """The markers that fall inside a condition without ending it.

    Parameters
    ----------
    conditions : collection of str
        The markers that open a condition. These always end the one before, even if they serve as triggers.
    listed : sequence of str, optional
        The user's triggers. By default, a trigger is a marker that is named like one, or that recurs before
        the next condition begins.
    """
    if listed:
        return [name for name in listed if name not in conditions]
    found = set()
    for raw in raws:
        seen: Counter[str] = Counter()
        for name in (marker.name for marker in markers_of(raw) if not marker.is_bad):
            if name in conditions:
                seen.clear()
                continue
            seen[name] += 1
            if seen[name] >= (3 if is_ending(name) else 1 if _TRIGGER.search(name) else 2):
                found.add(name)
    return sorted(found)


def is_ending(name: str) -> bool:
    """Whether a marker's name says that something ends."""
    return bool(_ENDING.search(name))

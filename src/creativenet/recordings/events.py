"""Every kind of event as one list: annotations, trigger channels, marker columns and events tables."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import mne
import numpy as np

from creativenet.errors import UserError

JOIN = "BAD_join"
GAP = "BAD_gap"
_JOINS = r"boundary|(bad|edge)[ _]boundary|new segment/.*|dc correction/.*"
# A trigger channel whose codes typically last this long shows states, not pulses.
_STATE_S = 1.0


class Marker(NamedTuple):
    onset_s: float  # from the first sample
    duration_s: float
    name: str

    @property
    def is_bad(self) -> bool:
        return self.name.startswith("BAD_")


def markers_of(raw: mne.io.BaseRaw) -> list[Marker]:
    notes = raw.annotations
    return [
        Marker(float(onset - raw.first_time), float(duration), str(name))
        for onset, duration, name in zip(notes.onset, notes.duration, notes.description, strict=True)
    ]


def annotate(raw: mne.io.BaseRaw, markers: Iterable[Marker]) -> None:
    """Replace the annotations. Markers that repeat count once."""
    ordered = sorted(set(markers))
    onsets, durations, names = ([marker[field] for marker in ordered] for field in range(3))
    raw.set_annotations(mne.Annotations(onsets, durations, names), emit_warning=False)


def tidy(markers: Iterable[Marker]) -> list[Marker]:
    """One spelling for what formats spell differently: joins, bad spans and whole numbers."""
    result = []
    for onset_s, duration_s, name in markers:
        name = re.sub(r"^(\d+)\.0+$", r"\1", name.strip())
        if re.fullmatch(_JOINS, name, re.IGNORECASE):
            # EEGLAB's duration is that of the part that was cut out.
            result += [Marker(onset_s, 0.0, JOIN)] if onset_s > 0 else []
        elif bad := re.match(r"bad(?:$|[\W_]+)(.*)", name, re.IGNORECASE):
            result.append(Marker(onset_s, duration_s, f"BAD_{bad[1].strip('/') or 'span'}"))
        elif name:
            result.append(Marker(onset_s, duration_s if np.isfinite(duration_s) else 0.0, name))
    return result


def trigger_markers(raw: mne.io.BaseRaw, path: Path, chosen: bool) -> list[Marker]:
    """The codes on the trigger channels. `chosen`: the user named the channel, so it must hold codes."""
    names = [name for name, kind in zip(raw.ch_names, raw.get_channel_types(), strict=True) if kind == "stim"]
    # Neuromag files repeat each bit of the combined channel on a channel of its own.
    names = [name for name in names if name in ("STI101", "STI 014")][:1] or names
    markers = []
    for name in names:
        values = np.nan_to_num(raw.get_data([raw.ch_names.index(name)])[0])
        if 0 < np.abs(values).max() < 0.1:  # stored as if they were microvolts
            values = values * 1e6
        codes = np.rint(values).astype(np.int64)
        if np.abs(values - codes).max() > 0.25:
            if chosen:
                raise UserError(
                    f"{path}: {name} holds a signal, not whole-number codes. Change data.read.trigger."
                )
            continue
        if path.suffix.lower() == ".bdf" or name.lower() == "status":
            codes &= 0xFFFF  # BioSemi keeps the amplifier's state in the bits above
            codes &= ~(np.bitwise_and.reduce(codes) & 0xFF00)  # unconnected inputs stay high
        markers += runs_as_markers(codes, raw.info["sfreq"], blank=(0,))
    return markers


def runs_as_markers(values: np.ndarray, sfreq: float, blank: Sequence[int] | Sequence[str]) -> list[Marker]:
    """One marker for each run of equal `values` (samples,). Pulses get no duration; states keep theirs."""
    starts = np.flatnonzero(np.r_[True, values[1:] != values[:-1]])
    lengths = np.diff(np.r_[starts, len(values)])
    used = ~np.isin(values[starts], blank)
    if not used.any():
        return []
    states = np.median(lengths[used]) >= _STATE_S * sfreq
    return [
        Marker(start / sfreq, length / sfreq if states else 0.0, str(values[start]))
        for start, length in zip(starts[used].tolist(), lengths[used].tolist(), strict=True)
    ]

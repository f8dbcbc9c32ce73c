"""Average, linked-ear and named references."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from creativenet.errors import UserError
from creativenet.preprocessing.step import Log, Processor, Raw, Step, find, good_rows, names, rows_of, samples
from creativenet.recordings.channels import is_numbered, set_aside

_EARS = (("A1", "A2"), ("M1", "M2"))


@dataclass(frozen=True)
class Reference(Step):
    """Re-references the EEG."""

    to: str | tuple[str, ...] | None = "average"
    """`average` (of the good channels), `linked_ears` (A1 and A2, or M1 and M2; only the latter on a numbered
    cap), a channel, or a list. Named channels stop being EEG; put the step before any filter if they are not
    typed as EEG. `null` turns the step off.
    """
    if_missing: Literal["error", "keep", "auto"] = "error"
    """Where those channels are missing, `keep` leaves the recorded reference. `auto` does too, but gives a
    BioSemi file, which has none, the common average; it cannot run live.
    """

    @property
    def idle(self) -> bool:
        return not self.to

    @property
    def runs_live(self) -> bool:
        return self.if_missing != "auto"  # a stream's channel names do not give its amplifier away

    def describe(self) -> str:
        return f"referenced to {self._name}{' where recorded' if self.if_missing != 'error' else ''}"

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        if self.to == "average":
            sources = self._checked(good_rows(raw) if len(good_rows(raw)) > 1 else [])
        else:
            sources = self._sources(["" if name in raw.info["bads"] else name for name in raw.ch_names])
        if not sources and self.if_missing == "auto" and _is_biosemi(raw) and len(good_rows(raw)) > 1:
            raw, log = Reference("average").apply(raw)
            warning = (
                f"BioSemi records without a reference, and there are no good channels for {self._name}, so "
                "the common average was taken. Name the electrodes, as in 'preprocess.reference.to=[EXG1]'."
            )
            return raw, log | {"warning": warning}
        if not sources:
            return raw, {
                "fallback": f"With no good channels for {self._name}, the recorded reference was kept."
            }
        data = samples(raw)
        reference = mean_of(data, sources)
        for row in rows_of(raw, "eeg"):
            data[row] -= reference
        if self.to != "average":
            set_aside(raw, names(raw, sources))
        return raw, {"channels": names(raw, sources)}

    def live(self, sfreq: float, channels: Sequence[str]) -> Processor:
        sources, kept = self._sources(channels), find(self.output(sfreq, channels)[1], channels)
        return lambda chunk: chunk[kept] - mean_of(chunk, sources) if sources else chunk

    def output(self, sfreq: float, channels: Sequence[str]) -> tuple[float, Sequence[str]]:
        spent = [] if self.to == "average" else self._sources(channels)
        return sfreq, [name for row, name in enumerate(channels) if row not in spent]

    @property
    def _name(self) -> str:
        if isinstance(self.to, str):
            return {"average": "the common average", "linked_ears": "linked ears"}.get(self.to, self.to)
        return f"the mean of {', '.join(self.to or ())}"

    def _sources(self, channels: Sequence[str]) -> list[int]:
        if self.to == "average":
            return self._checked(
                sorted(range(len(channels)), key=channels.__getitem__) if len(channels) > 1 else []
            )
        wanted = (self.to,) if isinstance(self.to, str) else self.to or ()
        ears = _EARS[1:] if _has_pins(channels) else _EARS
        for option in ears if self.to == "linked_ears" else [wanted]:
            if len(rows := find(option, channels)) == len(option):
                return rows
        return self._checked([])

    def _checked(self, sources: list[int]) -> list[int]:
        if not sources and self.if_missing == "error":
            ears = "A1 and A2, or M1 and M2 (on a numbered cap, A1 and A2 lie on the scalp)"
            needs = {"average": "two good EEG channels", "linked_ears": ears}
            raise UserError(
                f"A reference to {self._name} needs {needs.get(str(self.to), 'those channels')}, which are "
                "missing or marked bad. Name other channels in the step's key 'to', or set if_missing=keep."
            )
        return sources


def _has_pins(channels: Sequence[str]) -> bool:
    """Whether A1 and A2 are the first of a bank of numbered scalp electrodes."""
    return is_numbered(channels) or len(find([f"A{pin}" for pin in range(3, 33)], channels)) > 1


def _is_biosemi(raw: Raw) -> bool:
    """By the header, or by the names that ActiView gives its pins, triggers and external electrodes."""
    device = str((raw.info.get("device_info") or {}).get("type"))
    named = any(re.fullmatch(r"Status|EXG[1-8]", name) for name in raw.ch_names)
    return "biosemi" in device.lower() or named or _has_pins(raw.ch_names)


def mean_of(signal: np.ndarray, rows: Sequence[int]) -> np.ndarray:
    """(samples,), summed row by row: NumPy's own order of summing depends on the length of the chunk."""
    return sum((signal[row] for row in rows), np.zeros(signal.shape[1])) / len(rows)

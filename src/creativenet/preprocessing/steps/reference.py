"""Average, linked-ear and named references."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from creativenet.errors import UserError
from creativenet.preprocessing.electrodes import find, good_rows, names, rows_of, samples, set_aside
from creativenet.preprocessing.step import Log, Processor, Raw, Step

_EARS = (("A1", "A2"), ("M1", "M2"))


@dataclass(frozen=True)
class Reference(Step):
    """`to` is average, linked_ears, a channel or a list of channels. Such channels stop being EEG."""

    to: str | tuple[str, ...] | None = "average"
    if_missing: Literal["error", "keep"] = "error"

    @property
    def idle(self) -> bool:
        return not self.to

    @property
    def runs_live(self) -> bool:
        return True

    def describe(self) -> str:
        return f"referenced to {self._name}{' where recorded' if self.if_missing == 'keep' else ''}"

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        if self.to == "average":
            sources = self._checked(good_rows(raw) if len(good_rows(raw)) > 1 else [])
        else:
            sources = self._sources(["" if name in raw.info["bads"] else name for name in raw.ch_names])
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
        for option in _EARS if self.to == "linked_ears" else [wanted]:
            if len(rows := find(option, channels)) == len(option):
                return rows
        return self._checked([])

    def _checked(self, sources: list[int]) -> list[int]:
        if not sources and self.if_missing == "error":
            needs = {"average": "two good EEG channels", "linked_ears": "A1 and A2, or M1 and M2"}
            raise UserError(
                f"A reference to {self._name} needs {needs.get(str(self.to), 'those channels')}, which are "
                "missing or marked bad. Name other channels in the step's key 'to', or set if_missing=keep."
            )
        return sources


def mean_of(signal: np.ndarray, rows: Sequence[int]) -> np.ndarray:
    """(samples,), summed row by row: NumPy's own order of summing depends on the length of the chunk."""
    return sum((signal[row] for row in rows), np.zeros(signal.shape[1])) / len(rows)

"""Windows that are cut at markers, as the markers arrive."""

import logging
import math
from collections import deque
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from creativenet.inference.card import Card, printable
from creativenet.windows.trials import class_of

LATE_S = 5.0  # for so long after its window has ended, a marker can still be answered

logger = logging.getLogger(__name__)


class Cue(NamedTuple):
    time_s: float  # on the clock of the EEG's stamps
    name: str
    duration_s: float = 0.0  # only a recorded marker has one


@dataclass
class _Block:
    name: str
    first: int
    stop: float = math.inf
    count: int = 0


class CuedGrid:
    """The starts that `predict --at-markers` gives: one for each cue among `names`.

    A decoder that was trained on sliding windows slides from the cue to its end, or to the next marker.
    """

    def __init__(self, card: Card, names: Collection[str], step_s: float | None = None) -> None:
        self.names, self._sfreq, self._length = names, card.sfreq, card.geometry.n_samples
        self._lead = round(card.windows.start_s * card.sfreq)
        self._step = (step_s or card.windows.step_s or 0) * card.sfreq
        self.kept = self._length + max(-self._lead, 0) + round(LATE_S * card.sfreq)  # samples to hold
        self._waiting: deque[Cue] = deque()
        self._blocks: list[_Block] = []
        self._ignored: set[str] = set()

    def is_cue(self, marker: str) -> bool:
        return bool(class_of(marker, dict.fromkeys(self.names, "cue")))

    def add(self, cues: Iterable[Cue]) -> None:
        for cue in cues:
            self._waiting.append(cue)
            if not self.is_cue(cue.name) and cue.name not in self._ignored and len(self._ignored) < 10:
                self._ignored.add(cue.name)
                logger.info(
                    "The marker '%s' is no cue, and gets no answer. See --markers.", printable(cue.name)
                )

    def restart(self) -> None:
        """The signal broke off."""
        for block in self._blocks:
            if not block.count:
                logger.warning("'%s' gets no answer: the signal broke off.", printable(block.name))
        self._blocks = []

    def filled(self, zero_s: float, oldest: int, n_samples: int) -> list[tuple[int, str]]:
        """(start, cue) of each window that is now whole. Sample 0 has the stamp `zero_s`."""

        def sample(time_s: float) -> int:
            return round(round((time_s - zero_s) * self._sfreq, 4))  # a tie falls as it does in a file

        while self._waiting and (at := sample(self._waiting[0].time_s)) <= n_samples:
            cue = self._waiting.popleft()
            for block in self._blocks if self._step else []:
                if block.stop == math.inf and at > block.first - self._lead:
                    block.stop = at
            if not self.is_cue(cue.name):
                continue
            if at + self._lead < oldest:
                logger.warning(
                    "'%s' gets no answer: its signal is missing, or it came over %g s late.",
                    *(printable(cue.name), LATE_S),
                )
            else:
                lasts = self._step and cue.duration_s * self._sfreq >= 1.5
                stop = sample(cue.time_s + cue.duration_s) if lasts else math.inf
                self._blocks.append(_Block(cue.name, at + self._lead, stop))
        found = []
        for block in list(self._blocks):
            while (start := block.first + round(block.count * self._step)) + self._length <= n_samples:
                if start + self._length > block.stop or (block.count and not self._step):
                    self._blocks.remove(block)
                    break
                found.append((start, block.name))
                block.count += 1
        return sorted(found)

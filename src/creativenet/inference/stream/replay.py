"""A recording in place of an amplifier."""

import logging
import math
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path

import numpy as np

from creativenet.inference.stream.cues import Cue
from creativenet.preprocessing.electrodes import names, rows_of, samples
from creativenet.preprocessing.spans import annotations, recorded_stretches
from creativenet.recordings.layouts.folders import events_beside
from creativenet.recordings.reading import read_study_file
from creativenet.recordings.study import ReadSettings, StudyFile

CHUNK_S = 0.02
_MOST_S = 1.0  # of signal in one chunk, however fast it is played

logger = logging.getLogger(__name__)


class Replay:
    """Hands out a file's EEG and markers as they fall due, `speed` times as fast as they were recorded.

    Stamps keep the recording's pace, from the moment of the first `pull`. A join counts as a new connection.
    """

    def __init__(
        self, path: Path, read: ReadSettings, speed: float = 1.0, clock: Callable[[], float] = time.monotonic
    ) -> None:
        raw = read_study_file(StudyFile(path, path.name, "", events=events_beside(path)), read)
        rows, events = rows_of(raw, "eeg"), annotations(raw)[0]
        self.name, self.sfreq, self.channels = path.name, float(raw.info["sfreq"]), names(raw, rows)
        self.connections, self.silent = 1, False
        self.marker_names = {event.name for event in events}
        self._signal, self._stretches = samples(raw)[rows], deque(recorded_stretches(raw))
        self._cues = deque(sorted(Cue(event.onset_s, event.name, event.duration_s) for event in events))
        self._speed, self._clock, self._started, self._sent = speed, clock, math.nan, 0
        if bad := [name for name in raw.info["bads"] if name in self.channels]:
            logger.warning("%s marks %s as bad. A stream interpolates nothing.", self.name, ", ".join(bad))

    @property
    def ended(self) -> bool:
        return not self._stretches

    def wait(self, timeout_s: float) -> None:
        """A file is there at once."""

    def close(self) -> None:
        self._stretches.clear()

    def latency_s(self, stamp: float) -> float:
        """Since the sample with this stamp fell due."""
        return self._clock() - self._started - (stamp - self._started) / self._speed

    def pull(self, timeout_s: float) -> tuple[np.ndarray, np.ndarray]:
        """All that is due: EEG (channels, samples) in volts, and its stamps."""
        if math.isnan(self._started):
            self._started = self._clock()
        if self.ended:
            return self._signal[:, :0], np.empty(0)
        time.sleep(min(timeout_s, CHUNK_S / self._speed))
        start, stop = self._stretches[0]
        first, due = max(self._sent, start), (self._clock() - self._started) * self._speed * self.sfreq
        last = min(math.floor(due) + 1, stop, first + math.ceil(_MOST_S * self.sfreq))
        if last <= first:
            return self._signal[:, :0], np.empty(0)
        self.connections += first == start and self._sent > 0
        self._sent = last
        if last == stop:
            self._stretches.popleft()
        return self._signal[:, first:last], self._started + np.arange(first, last) / self.sfreq

    def cues(self) -> list[Cue]:
        """The markers among the samples that were handed out since the last call."""
        due = []
        while self._cues and self._cues[0].time_s * self.sfreq < self._sent:
            cue = self._cues.popleft()
            due.append(cue._replace(time_s=self._started + cue.time_s))
        return due

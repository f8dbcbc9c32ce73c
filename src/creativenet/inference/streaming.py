"""A recording in place of an amplifier.

The live loop: pull, clean, predict, publish, and never fall far behind.
"""

import logging
import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from creativenet.inference.live import Cue, LiveWindows, Window
from creativenet.inference.lsl import Source
from creativenet.inference.prediction import Smoother
from creativenet.inference.training_data import OUTSIDE
from creativenet.preprocessing.step import annotations, names, recorded_stretches, rows_of, samples
from creativenet.recordings.layouts.folders import events_beside
from creativenet.recordings.reading import read_contents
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
        contents = read_contents(StudyFile(path, path.name, "", events=events_beside(path)), read)
        raw, self.reference = contents.raw, ", ".join(contents.references)
        rows, events = rows_of(raw, "eeg"), annotations(raw)[0]
        self.name, self.sfreq, self.channels = path.name, float(raw.info["sfreq"]), names(raw, rows)
        self.connections, self.silent = 1, False
        self.marker_names = {event.name for event in events}
        self._signal, self._stretches = samples(raw)[rows], deque(recorded_stretches(raw))
        self._cues = deque(sorted(Cue(event.onset_s, event.name, event.duration_s) for event in events))
        self._speed, self._clock, self._started, self._sent = speed, clock, math.nan, 0
        if bad := [name for name in raw.info["bads"] if name in self.channels]:
            logger.warning("%s marks %s as bad, and a stream has no such marks.", self.name, ", ".join(bad))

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


POLL_S = 0.05
BACKLOG_S = 0.25  # after this process was held up, what it missed takes a moment to arrive
COMPLAIN_EVERY_S = 5.0
LONG_HOLD_S = 15.0


class LivePrediction(NamedTuple):
    onset_s: float  # of the window, from the stream's first sample
    time_s: float  # of its last sample, on LSL's clock
    probabilities: np.ndarray  # NaN if the window is bad
    bad: str = ""  # the bad span that the window touches
    marker: str = ""  # the cue that it answers


@dataclass(eq=False)
class Streaming:
    """Every window is predicted, in order, unless one has waited `max_lag_s`: then only the newest is.

    `cues` gives the markers that have arrived. No window that was cut at one is skipped.
    """

    source: Source | Replay
    windows: LiveWindows
    smoother: Smoother
    max_lag_s: float = 0.5
    clock: Callable[[], float] = time.monotonic
    predicted: int = 0
    skipped: int = 0
    _complained: float = -math.inf
    cues: Callable[[], list[Cue]] = list
    held: int = 0
    _held_since: float = math.inf

    def __iter__(self) -> Iterator[LivePrediction | None]:
        """Until a replay ends. None means that nothing is new, and lets the caller redraw or stop."""
        source, windows = self.source, self.windows
        queue: deque[tuple[float, Window]] = deque()  # each with the earliest time at which it can have come
        connections, polled, resumed = 0, self.clock(), -math.inf
        while queue or not (isinstance(source, Replay) and source.ended):
            was_silent = source.silent
            chunk, stamps = source.pull(0.0 if queue else POLL_S)
            since, polled = polled, self.clock()
            if source.connections != connections:
                windows.connect(source.sfreq, source.channels, source.reference)
                connections, was_silent = source.connections, True
            if was_silent or source.silent:  # the time went into looking for the source
                since = polled
            elif polled - since > self.max_lag_s:
                resumed = polled
            elif polled - resumed < BACKLOG_S:
                since = -math.inf
            if windows.cued:
                windows.cued.add(self.cues())
            if len(stamps):
                queue += [(since, new) for new in windows.push(chunk, stamps)]
            if len(queue) > 1 and not windows.cued and self.clock() - queue[0][0] > self.max_lag_s:
                self._skip(len(queue) - 1)
                queue = deque([queue[-1]])
            yield self._predict(queue.popleft()[1]) if queue else None

    def _predict(self, window: Window) -> LivePrediction | None:
        if window.bad:
            self._hold(window)
            nothing = np.full(len(self.windows.decoder.classes), np.nan)
            return LivePrediction(window.onset_s, window.time_s, nothing, window.bad, window.marker)
        self._held_since = math.inf
        probabilities = self.windows.decoder.probabilities(window.signal[None], self.windows.reference)[0]
        if not np.isfinite(probabilities).all():
            self._complain("The model gives NaN at %.1f s. Check the electrodes.", window.onset_s)
            return None
        self.predicted += 1
        smoothed = self.smoother(window.onset_s, probabilities)
        return LivePrediction(window.onset_s, window.time_s, smoothed, "", window.marker)

    def _hold(self, window: Window) -> None:
        self.held += 1
        if window.bad.endswith("_calibration") or window.bad in OUTSIDE:  # these have their own message
            return
        self._held_since = min(self._held_since, window.onset_s)
        if window.onset_s - self._held_since >= LONG_HOLD_S:
            self._held_since = window.onset_s
            logger.warning(
                "Every window of the last %g s was held (%s). Check the electrodes, or raise --blink-limit "
                "and --muscle-limit (for a decoder's own gates, limit_uv in training).",
                *(LONG_HOLD_S, window.bad),
            )

    def _skip(self, count: int) -> None:
        self.skipped += count
        self._complain(
            "Fell behind, and skipped to the newest data (%d steps skipped so far). If this goes on, raise "
            "--step or use a smaller model.",
            self.skipped,
        )

    def _complain(self, message: str, value: float) -> None:
        if self.clock() - self._complained > COMPLAIN_EVERY_S:
            self._complained = self.clock()
            logger.warning(message, value)

"""Windows from samples as they arrive, sliding or cut at cues. Nothing here knows of LSL, or of the clock."""

import logging
import math
from collections import deque
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from creativenet.errors import UserError
from creativenet.inference.card import Card, printable
from creativenet.inference.decoder import Decoder
from creativenet.inference.prediction import alignment, checked_step
from creativenet.inference.training_data import SPAN_S, measures, outside, outside_caveat, rereferenced
from creativenet.models.contract import Arrays
from creativenet.preprocessing.pipeline import LiveCleaner
from creativenet.preprocessing.steps.amplitude import AmplitudeGate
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


class Window(NamedTuple):
    onset_s: float  # from the stream's first sample
    time_s: float  # of its last sample, on the stamps' clock
    signal: np.ndarray  # cleaned (channels, samples), in volts
    bad: str = ""  # the bad span that it touches, or how it lies outside the training data
    marker: str = ""  # the cue at which it was cut


@dataclass
class _Grid:
    """The starts that `predict` gives a recording, handed out as their windows fill."""

    step: float
    length: int
    count: int = 0

    def filled(self, n_samples: int) -> list[int]:
        starts = []
        while (start := round(self.count * self.step)) + self.length <= n_samples:
            starts.append(start)
            self.count += 1
        return starts


class LiveWindows:
    """Chunks of any size to cleaned windows. It holds one window of signal, however long it runs.

    After a NaN, or more than `gap_s` between two stamps, cleaning and windows start afresh.
    With `calibrate_s`, the opening stretch sets `reference` and gives no windows.
    With `cued`, windows are cut at its cues, and some seconds more are held. `gates` mark windows as bad,
    beside the decoder's own steps.
    """

    def __init__(
        self,
        decoder: Decoder,
        step_s: float | None = None,
        gap_s: float = 0.5,
        calibrate_s: float | None = None,
        reference: Arrays | None = None,
        cued: CuedGrid | None = None,
        gates: Sequence[AmplitudeGate] = (),
    ) -> None:
        self.cued, self.gates = cued, gates
        self._earlier: LiveCleaner | None = None
        self.decoder, self.reference, self.gaps = decoder, reference, 0
        self.step_s, self._gap_s = checked_step(decoder.card, step_s), gap_s
        self._to_calibrate = round((calibrate_s or 0) * decoder.card.sfreq)  # samples still wanted
        self._calibration: list[np.ndarray] = []
        self._first_stamp: float | None = None
        self._last_stamp = self._origin_s = self._end_s = 0.0
        self._cleaner: LiveCleaner | None = None
        self._in_nan, self._outside = False, ""
        self._recent: deque[tuple[float, np.ndarray]] = deque()  # onsets and measures of good windows

    @property
    def calibration_left_s(self) -> float:
        return self._to_calibrate / self.decoder.card.sfreq

    @property
    def filling(self) -> bool:
        """Whether no window has come since the start, the calibration or the last gap."""
        return self._cleaner is None or self._n_cleaned < self._first_start + self._grid.length

    def connect(self, sfreq: float, channels: Sequence[str], stated_reference: str = "") -> None:
        """Say what the chunks hold from now on. A missing channel is refused here."""
        self._sfreq, self._channels, self._stated = sfreq, channels, stated_reference
        self._new_cleaner()
        self._cleaner = None

    def push(self, chunk: np.ndarray, stamps: np.ndarray) -> deque[Window]:
        """The windows that (channels, samples) volts complete."""
        good = np.isfinite(chunk).all(0)
        jumps = np.diff(stamps, prepend=self._last_stamp) > self._gap_s + 1 / self._sfreq
        cuts = np.flatnonzero(jumps[1:] | (good[1:] != good[:-1])) + 1
        windows: deque[Window] = deque()
        for start, stop in zip([0, *cuts], [*cuts, len(stamps)], strict=True):
            if start == stop:
                continue
            if (self._cleaner and jumps[start]) or not (good[start] or self._in_nan):
                holed = self._channels[np.isfinite(chunk[:, start]).argmin()]
                cause = "Samples are missing" if good[start] else f"{printable(holed)} holds NaN"
                logger.warning("%s after %.1f s. Waiting for a whole new window.", cause, self._end_s)
                self._cleaner = None
            self._in_nan = not good[start]
            if good[start]:
                windows += self._take(chunk[:, start:stop], stamps[start:stop])
            self._last_stamp = stamps[stop - 1]
        return windows

    def _new_cleaner(self) -> LiveCleaner:
        card = self.decoder.card
        return LiveCleaner(
            self.decoder.steps, self._sfreq, self._channels, card.sfreq, card.channels, self.gates
        )

    def _restart(self, stamp: float) -> LiveCleaner:
        card, length = self.decoder.card, self.decoder.card.geometry.n_samples
        if self._first_stamp is None:
            self._first_stamp = stamp
        else:
            self.gaps += 1
        self._origin_s = max(stamp - self._first_stamp, self._end_s)
        self._buffer = np.empty((len(card.channels), 0), np.float32)
        self._n_received = self._n_cleaned = self._first_start = 0
        self._grid = _Grid(self.step_s * card.sfreq, length)
        self._calibration_grid = _Grid(card.step_s * card.sfreq, length)
        if self._to_calibrate:
            self._first_start = self._to_calibrate = max(self._to_calibrate, length)
        if self.cued:
            self.cued.restart()
        cleaner = self._new_cleaner()
        if self._earlier:
            cleaner.inherit(self._earlier)
        self._earlier = cleaner
        return cleaner

    def _take(self, chunk: np.ndarray, stamps: np.ndarray) -> list[Window]:
        cleaner = self._cleaner = self._cleaner or self._restart(float(stamps[0]))
        sfreq, length, cleaned = self.decoder.card.sfreq, self._grid.length, cleaner(chunk)
        signal, offset = np.hstack([self._buffer, cleaned]), self._n_cleaned - self._buffer.shape[1]
        self._buffer = signal[:, -(self.cued.kept if self.cued else length) :].copy()
        cleaner.forget(offset)
        self._n_received += len(stamps)
        self._n_cleaned += cleaned.shape[1]
        self._end_s = self._origin_s + self._n_received / self._sfreq

        def cut(start: int) -> np.ndarray:
            return signal[:, start - offset : start - offset + length]

        if self._to_calibrate:
            starts = self._calibration_grid.filled(min(self._n_cleaned, self._first_start))
            self._calibration += [cut(at).copy() for at in starts if not cleaner.bad(at, at + length, False)]
            self._to_calibrate = max(self._first_start - self._n_cleaned, 0)
            if not self._to_calibrate:
                self._calibrate()
        zero_s = stamps[-1] - (self._n_received - 1) / self._sfreq
        if self.cued:
            found = self.cued.filled(zero_s, offset, self._n_cleaned)
        else:
            found = [(start, "") for start in self._grid.filled(self._n_cleaned)]
        windows = (
            Window(
                self._origin_s + start / sfreq,
                zero_s + (start + length - 1) / sfreq,
                cut(start),
                cleaner.bad(start, start + length),
                marker,
            )
            for start, marker in found
            if start >= self._first_start
        )
        return [window if window.bad else window._replace(bad=self._screen(window)) for window in windows]

    def _screen(self, window: Window) -> str:
        """How the last `SPAN_S` of the stream lie outside the training data, or ""."""
        card, before = self.decoder.card, self._outside
        self._recent.append((window.onset_s, measures(rereferenced(card, window.signal[None]))))
        while self._recent[0][0] < window.onset_s - SPAN_S:
            self._recent.popleft()
        typical = np.median([measured for _, measured in self._recent], axis=0)
        self._outside = str(outside(card, typical, self._stated)[0])
        if self._outside not in ("", before):
            caveat = outside_caveat(card, self._outside, "The stream", typical[0])
            logger.warning("%s", caveat)
        return self._outside

    def _calibrate(self) -> None:
        if not self._calibration:
            raise UserError(
                "The calibration stretch holds no whole window clear of bad spans. Lengthen it with "
                "--calibrate SECONDS, or give a recording with --calibration."
            )
        self.reference = alignment(self.decoder, np.stack(self._calibration))
        logger.info("Calibrated on %d windows.", len(self._calibration))
        self._calibration = []

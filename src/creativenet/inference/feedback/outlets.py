"""Giving each signal to the page, to OSC and to the log, and taking the reward away when windows stop."""

import time
from collections.abc import Callable, Sequence

from creativenet.inference.feedback.rule import Feedback, Signal
from creativenet.inference.stream.streaming import LivePrediction, Streaming

OVERDUE_S = 1.0  # after the next window was due
ANSWER_S = 3.0  # for which the answer to a single cue stays up


class Outlets:
    """`receivers` get every signal, the most urgent first."""

    def __init__(
        self,
        feedback: Feedback,
        receivers: Sequence[Callable[[Signal], None]],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._feedback, self._receivers, self._clock = feedback, receivers, clock
        self._latest: Signal | None = None
        self._expires = 0.0

    def give(self, prediction: LivePrediction) -> Signal:
        step_s = self._feedback.step_s
        self._expires = self._clock() + (step_s + OVERDUE_S if step_s else ANSWER_S)
        return self._send(self._feedback(prediction))

    def idle(self, streaming: Streaming) -> None:
        """Call it whenever no window is new. A light that stayed on would pass for feedback."""
        if self._latest and self._clock() < self._expires:
            return
        windows = streaming.windows
        reason = "Waiting for a cue" if windows.cued else "Waiting for the signal"
        reason = "Calibrating: sit still" if windows.calibration_left_s else reason
        signal = self._feedback.waiting("No signal" if streaming.source.silent else reason)
        if signal != self._latest:
            self._send(signal)

    def close(self) -> None:
        self._send(self._feedback.waiting("The session has ended"))

    def _send(self, signal: Signal) -> Signal:
        self._latest = signal
        for receiver in self._receivers:
            receiver(signal)
        return signal

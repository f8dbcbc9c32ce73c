"""When a person is told that they have reached the target state."""

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from creativenet.errors import UserError, nearest
from creativenet.inference.card import Card
from creativenet.inference.streaming import LivePrediction

State = Literal["waiting", "held", "off", "rising", "on"]


@dataclass(frozen=True)
class Goal:
    """The reward starts once `target` has stayed at or above `threshold` for `hold_s`.

    It ends when the value falls below `threshold - hysteresis`.
    """

    target: str
    threshold: float
    hold_s: float
    hysteresis: float


def value_range(card: Card) -> tuple[float, float]:
    """Of a probability, or of the rating in training."""
    return (card.target.lowest, card.target.highest) if card.target else (0.0, 1.0)


def checked_goal(
    card: Card,
    target: str,
    threshold: float | None = None,
    hold_s: float | None = None,
    hysteresis: float | None = None,
    single_windows: bool = False,
) -> Goal:
    """The options with their defaults. With `single_windows`, each cue is judged alone."""
    if target not in card.classes:
        raise UserError(
            f"--target {target} is not what the decoder predicts. {nearest(target, card.classes)}"
        )
    lowest, highest = value_range(card)
    if threshold is None:
        threshold = lowest + 0.7 * (highest - lowest)
    if not math.isfinite(threshold) or not (card.target or 0 < threshold < 1):
        raise UserError(f"--threshold {threshold:g} is out of range. A probability lies between 0 and 1.")
    calibration = card.probability_calibration
    if calibration and threshold > (most := calibration.highest(len(card.classes))):
        logging.getLogger(__name__).warning(
            "No window can reach the threshold of %g: on held-out data this decoder earned a probability of "
            "%.2f at most. Train on more blocks, or lower --threshold.",
            *(threshold, most),
        )
    if single_windows:
        if hold_s or hysteresis:
            raise UserError(
                "Each cue gets one window and is judged alone. Leave out --hold and --hysteresis."
            )
        return Goal(target, threshold, 0.0, 0.0)
    if hysteresis is None:
        hysteresis = 0.1 * (highest - lowest) if card.target else min(0.1, threshold / 2)
    if not 0 <= hysteresis < (math.inf if card.target else threshold):
        raise UserError(f"--hysteresis {hysteresis:g} is out of range. Give 0 or more, below the threshold.")
    if hold_s is not None and not 0 <= hold_s < math.inf:
        raise UserError(f"--hold {hold_s:g} is not a time. Give seconds, or 0 to reward at once.")
    return Goal(target, threshold, 1.0 if hold_s is None else hold_s, hysteresis)


@dataclass(frozen=True)
class Signal:
    """What the person gets. In a sham session it holds nothing of their own predictions."""

    state: State
    onset_s: float | None = None
    value: float | None = None  # of the target; without one, of the most probable class
    probabilities: tuple[float, ...] = ()
    predicted: str = ""
    cue: str = ""
    reason: str = ""  # why it is held or waiting
    count: int = 0  # of rewards so far
    lasts_s: float | None = None  # it is void if no other has followed by then

    @property
    def reward(self) -> bool:
        return self.state == "on"


class Feedback:
    """Turns each window's prediction into a `Signal`.

    A window with an artefact holds the feedback: it earns nothing, and the hold time starts again. A reward
    that it interrupts goes on afterwards if the value is still high, and does not count as a new one.

    Parameters
    ----------
    step_s : float or None
        Between windows. The hold time does not run across missing ones. None: each window is judged alone.
    sham : iterator of (classes,) arrays, optional
        Shown in place of the person's own predictions. Their own artefacts still hold the feedback.
    """

    def __init__(
        self, card: Card, goal: Goal | None, step_s: float | None, sham: Iterator[np.ndarray] | None = None
    ) -> None:
        self.card, self.goal, self.step_s, self.count = card, goal, step_s, 0
        self._sham, self._reached, self._last_s = sham, False, -math.inf
        self._above_since: float | None = None

    def __call__(self, prediction: LivePrediction) -> Signal:
        onset_s, cue = float(prediction.onset_s), prediction.marker
        if self.step_s is None:
            self._reached = False
        if prediction.bad or onset_s - self._last_s > 1.5 * (self.step_s or 0):
            self._above_since = None
        self._last_s = onset_s
        if prediction.bad:
            return Signal(
                "held", onset_s, cue=cue, reason=prediction.bad.removeprefix("BAD_"), count=self.count
            )
        shown = prediction.probabilities if self._sham is None else next(self._sham)
        best = int(shown.argmax())
        value = float(shown[self.card.classes.index(self.goal.target) if self.goal else best])
        state = self._judge(self.goal, onset_s, value) if self.goal else "off"
        return Signal(
            state, onset_s, value, tuple(shown.tolist()), self.card.classes[best], cue, "", self.count
        )

    def waiting(self, reason: str) -> Signal:
        """No window has come for a while."""
        return Signal("waiting", reason=reason, count=self.count)

    def _judge(self, goal: Goal, onset_s: float, value: float) -> State:
        if self._reached and value >= goal.threshold - goal.hysteresis:
            return "on"
        self._reached = False
        if value < goal.threshold:
            self._above_since = None
            return "off"
        if self._above_since is None:
            self._above_since = onset_s
        # Onsets are whole samples, so they may fall a little short of a multiple of the step.
        if onset_s - self._above_since < goal.hold_s - 1 / self.card.sfreq:
            return "rising"
        self._reached, self.count = True, self.count + 1
        return "on"

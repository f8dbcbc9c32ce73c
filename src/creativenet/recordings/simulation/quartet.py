"""Musicians who play together, each recorded by an amplifier with its own clock (Babiloni et al. 2011)."""

import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
from pydantic import Field

from creativenet.recordings.simulation.papers import TEN_TEN_30
from creativenet.recordings.simulation.paradigm import Paradigm, Session, SimulatedRecording
from creativenet.recordings.simulation.planting import LEAD_IN_S, Block
from creativenet.settings import Count, NonNegative

if TYPE_CHECKING:
    from creativenet.recordings.simulation.person import Noise, Person

_STATES = ("eyes_closed", "rest", "playing")
_ALPHA_MM = [
    (side * x, y, z) for side in (-1, 1) for x, y, z in ((18, -82, 14), (28, -58, 40), (36, -22, 44))
]
_THETA_MM = [(0, 20, 36)]
_ALPHA_DROPS = (0.4, 0.55, 0.25, 0.1)
_COUPLED_PLAYERS = 2
_TRIGGER_EVERY_S = 10.0
_MUSCLES = ("EMG mentalis", "EMG extensor")


@dataclass(frozen=True)
class Quartet(Paradigm):
    """Alpha drops while they play, and the first two players then share a theta rhythm."""

    name = "quartet"
    channels = TEN_TEN_30
    rhythms = ()

    subjects: Count = 4
    sfreq_hz: Annotated[int, Field(ge=128)] = 512
    block_s: Annotated[float, Field(ge=10)] = 90.0
    """The length of rest, and of playing."""
    drift_ppm: Annotated[NonNegative, Field(le=1000)] = 100.0
    """The largest drift of a player's clock."""

    def sessions(self, subject: int, draw: random.Random) -> list[Session]:
        """The plan by the first player's clock. The eyes are closed for half a block."""
        lengths = (self.block_s / 2, self.block_s, self.block_s)
        onsets = LEAD_IN_S + np.cumsum([0, *lengths]) + 2.0 * np.arange(4)
        states = [Block(float(onsets[n]), lengths[n], state) for n, state in enumerate(_STATES)]
        triggers = [
            Block(float(at), 0.0, "sync") for at in np.arange(LEAD_IN_S + 0.5, onsets[-1], _TRIGGER_EVERY_S)
        ]
        return [Session(states + triggers)]

    def record(self, subject: int) -> list[SimulatedRecording]:
        from creativenet.recordings.simulation.person import Person

        draw = random.Random(f"{self.seed}/{subject}")
        offset_s = draw.uniform(-2, 2) if subject else 0.0
        drift_ppm = draw.uniform(-1, 1) * self.drift_ppm if subject else 0.0
        plan = self.sessions(subject, draw)[0].blocks
        playing = plan[len(_STATES) - 1]
        person = Person(self.channels, self.sfreq_hz, seed=(self.seed, subject))
        person.alpha_hz = draw.uniform(8.5, 11.5)
        noise = person.noise(playing.onset_s + playing.duration_s + 2 * LEAD_IN_S + offset_s)
        rate = 1 + drift_ppm / 1e6
        true_s = (np.arange(noise.n_samples) / self.sfreq_hz - offset_s) / rate
        during = {
            label: (true_s >= at) & (true_s < at + length) for at, length, label in plan[: len(_STATES)]
        }

        theta, audio = self._shared(true_s, playing)
        share = min(self.effect, 1.0) * during["playing"] * (subject < _COUPLED_PLAYERS)
        theta = np.sqrt(share) * theta + np.sqrt(1 - share) * noise.band(1, 4.0, 5.5)
        eeg_uv = person.background_uv(noise, with_alpha=False)
        # The background's share of the band drops too, or the band would drop by less than was planted.
        eeg_uv += (np.sqrt(self._alpha_ratio(subject)) - 1) * during["playing"] * noise.within(eeg_uv, 6, 15)
        eeg_uv += person.topographies(_THETA_MM) @ (8 * theta)
        eeg_uv += person.topographies(_ALPHA_MM) @ self._alpha_uv(subject, person, noise, during)
        blinks = noise.blinks(per_minute=12) * ~during["eyes_closed"]
        eeg_uv += np.outer(person.blink_topography(), 150 * blinks)
        movements_s = sorted(
            draw.uniform(0, playing.duration_s) + playing.onset_s for _ in range(int(self.block_s // 30))
        )
        for at in movements_s:
            eeg_uv += np.outer(noise.rng.normal(0, 120, len(eeg_uv)), np.exp(-(((true_s - at) / 0.06) ** 2)))

        signals_uv = dict(zip(self.channels, eeg_uv, strict=True))
        signals_uv["EOG"] = 300 * blinks + 2 * noise.background(1, 1.0, -np.inf)[0]
        phrases = {muscle: _phrases(playing, draw) for muscle in _MUSCLES}
        for muscle, spans in phrases.items():
            active = np.any([(true_s >= start) & (true_s < stop) for start, stop in spans], axis=0)
            signals_uv[muscle] = np.where(active, 40.0, 3.0) * noise.band(1, 20, 100)[0]
        signals_uv["Audio"] = 100 * audio * during["playing"]

        # An amplifier stamps each marker with its nearest sample.
        blocks = [
            Block(round((offset_s + rate * at) * self.sfreq_hz) / self.sfreq_hz, rate * length, label)
            for at, length, label in plan
        ]
        truth = {
            "offset_s": offset_s,
            "drift_ppm": drift_ppm,
            "alpha_hz": person.alpha_hz,
            "alpha_change_percent": 100 * (self._alpha_ratio(subject) - 1),
            "shares_theta": subject < _COUPLED_PLAYERS and self.effect > 0,
            "emg_on_s": phrases,
            "movements_s": movements_s,
        }
        return [SimulatedRecording(f"S{subject + 1:02d}", Session(blocks), signals_uv, truth)]

    def tables(self) -> Mapping[str, Sequence[Mapping[str, Any]]]:
        draw = random.Random(self.seed)
        scores = [
            {
                "subject": f"S{n + 1:02d}",
                "empathy": round(30 + 50 * (1 - self._alpha_ratio(n)) + draw.gauss(0, 3)),
            }
            for n in range(self.subjects)
        ]
        return {"scores.csv": scores}

    def _alpha_ratio(self, subject: int) -> float:
        return float((1 - _ALPHA_DROPS[subject % len(_ALPHA_DROPS)]) ** self.effect)

    def _alpha_uv(
        self, subject: int, person: "Person", noise: "Noise", during: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """Each state's sources are whitened, so that the planted drop is the true one."""
        courses = noise.peak(len(_ALPHA_MM), person.alpha_hz, 0.7)
        for state, power in zip(_STATES, (2.0, 1.0, self._alpha_ratio(subject)), strict=True):
            own = courses[:, during[state]]
            courses[:, during[state]] = np.sqrt(power) * np.linalg.solve(np.linalg.cholesky(np.cov(own)), own)
        return 12 * courses

    def _shared(self, true_s: np.ndarray, playing: Block) -> tuple[np.ndarray, np.ndarray]:
        """The theta rhythm and the sound that are the same for everyone, at the times `true_s`."""
        from creativenet.recordings.simulation.person import Noise

        sfreq = 1000.0
        time_s = np.arange(0, playing.onset_s + playing.duration_s, 1 / sfreq)
        noise = Noise(len(time_s), sfreq, np.random.default_rng([self.seed, 0, 1]))
        theta, audio = noise.band(1, 4.0, 5.5)[0], (noise.band(1, 10, 40) * noise.waxing(1, 4.0))[0]
        return np.interp(true_s, time_s, theta), np.interp(true_s, time_s, audio)


def _phrases(playing: Block, draw: random.Random) -> list[tuple[float, float]]:
    spans, start_s = [], playing.onset_s + draw.uniform(0.5, 2)
    while (stop_s := start_s + draw.uniform(2, 6)) < playing.onset_s + playing.duration_s:
        spans.append((start_s, stop_s))
        start_s = stop_s + draw.uniform(1, 4)
    return spans

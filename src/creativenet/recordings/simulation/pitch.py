"""The pitch imagery task of Chung et al. 2023. The planted effect is ours, not their finding."""

import random
from dataclasses import dataclass

from creativenet.recordings.simulation.caps import CHUNG_31
from creativenet.recordings.simulation.paradigm import Paradigm, Session, in_sequence, shuffled_rounds
from creativenet.recordings.simulation.planting import Rhythm
from creativenet.settings import Count

_PITCHES = ("C4", "D4", "E4", "F4", "G4", "A4", "B4")


def _graded(name: str, x_mm: float, step_db: float) -> Rhythm:
    power_db = {pitch: step_db * (index - 3) for index, pitch in enumerate(_PITCHES)}
    return Rhythm(name, (15.0, 28.0), (x_mm, 6, 15), 6.0, power_db, segment_s=(0.3, 0.6))


@dataclass(frozen=True)
class Pitch(Paradigm):
    """A cue every second. Beta rises with pitch on the left and falls on the right, most in the trained."""

    name = "pitch"
    channels = CHUNG_31
    rhythms = (_graded("left beta", -46, 3.0), _graded("right beta", 46, -3.0))

    subjects: Count = 6
    trials: Count = 40
    """Trials of each class."""

    def sessions(self, subject: int, draw: random.Random) -> list[Session]:
        cues = in_sequence(shuffled_rounds(_PITCHES, self.trials, draw), 0.0, 1.0)
        group, strength = ("untrained", 0.5) if subject % 2 else ("trained", 1.0)
        return [Session(cues, group=group, strength=strength)]

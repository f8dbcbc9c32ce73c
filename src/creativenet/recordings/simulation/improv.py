"""The guitar task of Sasaki et al. 2019. The planted effect is ours, not their finding."""

import random
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from creativenet.recordings.simulation.caps import TEN_TEN_64
from creativenet.recordings.simulation.paradigm import Paradigm, Session, in_sequence
from creativenet.recordings.simulation.planting import Rhythm
from creativenet.settings import Count, NonNegative, Positive


@dataclass(frozen=True)
class Improv(Paradigm):
    """Improvisation and scales take turns; which comes first alternates from subject to subject."""

    name = "improv"
    channels = TEN_TEN_64
    rhythms = (
        Rhythm("left frontal beta", (13.0, 17.5), (-36, 22, 38), 3.0, {"improv": 1.5, "scale": -1.5}),
        Rhythm("right parietal beta", (13.0, 17.5), (36, -54, 42), 3.0, {"improv": -1.5, "scale": 1.5}),
    )

    sfreq_hz: Annotated[int, Field(ge=100)] = 250
    blocks: Count = 21
    """Blocks of each class."""
    block_s: Positive = 32.0
    """The length of a block."""
    rest_s: NonNegative = 1.0
    """The pause between blocks."""

    def sessions(self, subject: int, draw: random.Random) -> list[Session]:
        pair = ["scale", "improv"] if subject % 2 else ["improv", "scale"]
        return [Session(in_sequence(pair * self.blocks, self.block_s, self.rest_s))]

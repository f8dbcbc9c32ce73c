"""What a simulated study plans: who is recorded, what happens when, and what is planted.

A plan is plain data. `person.py` turns it into signals, and `writing.py` into files.
"""

import random
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import Field

from creativenet.recordings.simulation.planting import LEAD_IN_S, Block, Rhythm
from creativenet.settings import Count, Settings

if TYPE_CHECKING:
    import numpy as np

# Part of the cache key: raise it whenever the same settings would give other files.
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Session:
    """One file."""

    blocks: Sequence[Block]
    name: str = "1"
    group: str | None = None
    strength: float = 1.0  # multiplies the effect


@dataclass(frozen=True)
class SimulatedRecording:
    subject: str
    session: Session
    signals_uv: Mapping[str, "np.ndarray"]  # channel -> (samples,)
    truth: Mapping[str, Any] = field(default_factory=dict)  # goes into simulated.json


@dataclass(frozen=True)
class Paradigm(Settings, ABC):
    """Subclasses name their channels and rhythms, and plan each subject's sessions."""

    name: ClassVar[str]
    channels: ClassVar[Sequence[str]]
    rhythms: ClassVar[Sequence[Rhythm]]

    subjects: Count = 3
    """The number of people."""
    effect: Annotated[float, Field(ge=0, le=5)] = 1.0
    """Multiplies every planted change in dB. At 0 the signal does not depend on the labels."""
    seed: Annotated[int, Field(ge=0)] = 0
    """Seeds the cohort. The top-level `seed` does not change it."""
    sfreq_hz: Annotated[int, Field(ge=100)] = 500
    """The sampling rate."""

    @abstractmethod
    def sessions(self, subject: int, draw: random.Random) -> Sequence[Session]:
        """The files of the subject with this index."""

    def record(self, subject: int) -> list[SimulatedRecording]:
        from creativenet.recordings.simulation.person import Person

        person = Person(self.channels, self.sfreq_hz, seed=(self.seed, subject))
        recordings = []
        for session in self.sessions(subject, random.Random(f"{self.seed}/{subject}")):
            eeg_uv = person.perform(session.blocks, self.rhythms, self.effect * session.strength)
            signals_uv = dict(zip(self.channels, eeg_uv, strict=True))
            truth = {"strength": session.strength, "alpha_hz": person.alpha_hz}
            recordings.append(SimulatedRecording(f"S{subject + 1:02d}", session, signals_uv, truth))
        return recordings

    def tables(self) -> Mapping[str, Sequence[Mapping[str, Any]]]:
        """File name -> rows, for tables that go with the recordings."""
        return {}

    def write_stimuli(self, folder: Path) -> None:
        """Write what was presented, such as music, beside the recordings. Most paradigms have nothing."""
        return None


def shuffled_rounds(labels: Sequence[str], rounds: int, draw: random.Random) -> list[str]:
    """Every label once per round, in a new order each time, so that no class goes with a time of day."""
    return [label for _ in range(rounds) for label in draw.sample(list(labels), len(labels))]


def in_sequence(labels: Sequence[str], duration_s: float, pause_s: float) -> list[Block]:
    return [
        Block(LEAD_IN_S + index * (duration_s + pause_s), duration_s, label)
        for index, label in enumerate(labels)
    ]

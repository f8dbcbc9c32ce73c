"""The three paradigms of Shemyakina et al. 2023. The planted effects are ours, not their findings."""

import random
from collections.abc import Sequence
from dataclasses import dataclass

from creativenet.recordings.simulation.caps import SHEMYAKINA_31
from creativenet.recordings.simulation.paradigm import Paradigm, Session, in_sequence, shuffled_rounds
from creativenet.recordings.simulation.planting import Rhythm
from creativenet.settings import Count, Positive

_STORY = ("free_creation", "effortful_creation", "description", "background")
_VIART = ("sketching", "oil_transfer", "painting", "viewing", "background")
_PROVERBS = ("create", "recall", "synonym")


def _midline_rhythms(
    labels: Sequence[str],
    theta_db: Sequence[float],
    alpha_db: Sequence[float],
    beta_db: Sequence[float],
    segment_s: tuple[float, float] | None = None,
) -> tuple[Rhythm, ...]:
    """Shallow sources under Fz and Pz, which a current source density keeps."""
    return tuple(
        Rhythm(name, band_hz, mni_mm, amplitude_uv, dict(zip(labels, power_db, strict=True)), segment_s)
        for name, band_hz, mni_mm, amplitude_uv, power_db in (
            ("frontal theta", (4.5, 7.5), (0, 32, 40), 7.0, theta_db),
            ("parietal alpha", (8.5, 12.0), (0, -55, 48), 8.0, alpha_db),
            ("frontal beta", (16.0, 24.0), (0, 35, 38), 5.0, beta_db),
        )
    )


@dataclass(frozen=True)
class Story(Paradigm):
    """Four states in interleaved blocks. Any two of them differ in two of the three rhythms."""

    name = "story"
    channels = SHEMYAKINA_31
    rhythms = _midline_rhythms(_STORY, (4, 4, -4, -4), (4, -4, -4, 4), (4, -4, 4, -4))

    blocks: Count = 5
    """Blocks of each class."""
    block_s: Positive = 18.0
    """The length of a block."""

    def sessions(self, subject: int, draw: random.Random) -> list[Session]:
        return [Session(in_sequence(shuffled_rounds(_STORY, self.blocks, draw), self.block_s, 2.0))]


@dataclass(frozen=True)
class Viart(Paradigm):
    """One artist, five stages of work, and a session for each canvas."""

    name = "viart"
    channels = SHEMYAKINA_31
    rhythms = _midline_rhythms(_VIART, (4, -4, 4, -4, -4), (4, -4, -4, -4, 4), (-4, 4, 4, -4, -4))

    subjects: Count = 1
    canvases: Count = 2
    """The number of sessions."""
    blocks: Count = 3
    """Blocks of each class in a session."""
    block_s: Positive = 20.0
    """The length of a block."""

    def sessions(self, subject: int, draw: random.Random) -> list[Session]:
        return [
            Session(
                in_sequence(shuffled_rounds(_VIART, self.blocks, draw), self.block_s, 2.0),
                name=f"canvas{canvas + 1}",
            )
            for canvas in range(self.canvases)
        ]


@dataclass(frozen=True)
class Proverbs(Paradigm):
    """Trials of 1.5 s. Each task raises one rhythm and lowers the other two."""

    name = "proverbs"
    channels = SHEMYAKINA_31
    rhythms = _midline_rhythms(_PROVERBS, (-2, -2, 3), (3, -2, -2), (-2, 3, -2), segment_s=(0.2, 1.4))

    trials: Count = 50
    """Trials of each class."""

    def sessions(self, subject: int, draw: random.Random) -> list[Session]:
        return [Session(in_sequence(shuffled_rounds(_PROVERBS, self.trials, draw), 1.5, 1.0))]

"""The paradigms of Shemyakina et al. 2023, Chung et al. 2023 and Sasaki et al. 2019, with their electrodes.

The planted effects are ours, not their findings.
"""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from creativenet.recordings.simulation.paradigm import Paradigm, Session, in_sequence, shuffled_rounds
from creativenet.recordings.simulation.planting import Rhythm
from creativenet.settings import Count, NonNegative, Positive


def _names(rows: str) -> tuple[str, ...]:
    return tuple(rows.split())


SHEMYAKINA_31 = _names(
    "Fp1 Fpz Fp2 F7 F3 Fz F4 F8 FT7 FC3 FCz FC4 FT8 T3 C3 Cz C4 T4 "
    "TP7 CP3 CPz CP4 TP8 T5 P3 Pz P4 T6 O1 Oz O2"
)
# The paper's FC9 and FC10 are FT9 and FT10 in the 10-10 system.
CHUNG_31 = _names(
    "Fp1 Fpz Fp2 F7 F3 Fz F4 F8 FT9 FC5 FC1 FC2 FC6 FT10 T7 C3 Cz C4 T8 "
    "CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 O1 Oz O2"
)
# Sasaki and Babiloni give the number of electrodes but not their names.
TEN_TEN_64 = _names(
    "Fp1 Fpz Fp2 AF7 AF3 AFz AF4 AF8 F7 F5 F3 F1 Fz F2 F4 F6 F8 FT7 FC5 FC3 FC1 FCz FC2 FC4 FC6 FT8 "
    "T7 C5 C3 C1 Cz C2 C4 C6 T8 TP7 CP5 CP3 CP1 CPz CP2 CP4 CP6 TP8 P9 P7 P5 P3 P1 Pz P2 P4 P6 P8 P10 "
    "PO7 PO3 POz PO4 PO8 O1 Oz O2 Iz"
)
TEN_TEN_30 = _names(
    "Fp1 Fp2 F7 F3 Fz F4 F8 FC5 FC1 FC2 FC6 T7 C3 Cz C4 T8 CP5 CP1 CP2 CP6 P7 P3 Pz P4 P8 PO3 PO4 O1 Oz O2"
)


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

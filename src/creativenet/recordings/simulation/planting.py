"""What is planted in a simulated recording: blocks of a class, and rhythms that follow them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

LEAD_IN_S = 3.0


class Block(NamedTuple):
    onset_s: float
    duration_s: float
    label: str


@dataclass(frozen=True)
class Rhythm:
    """A band-limited source whose power depends on the class."""

    name: str
    band_hz: tuple[float, float]
    mni_mm: tuple[float, float, float]
    amplitude_uv: float  # RMS at the nearest electrode, at 0 dB
    power_db: Mapping[str, float]  # class -> change in power when the effect is 1
    segment_s: tuple[float, float] | None = None  # after each onset; None: the whole block

"""The keys below `analysis` that are grouped by step."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from creativenet.errors import UserError
from creativenet.settings import Count, Fraction, NonNegative, Positive, Settings


@dataclass(frozen=True)
class MusicSettings(Settings):
    """The music starts `offset_s` after each `marker`, or after the first sample if there is no marker."""

    audio: str | None = None
    table: str | None = None
    features: tuple[str, ...] | None = None
    marker: str | None = "music"
    offset_s: float = 0.0

    def __post_init__(self) -> None:
        if self.audio and self.table:
            raise UserError(
                "analysis.music.audio and analysis.music.table are both set, but the features come from "
                "one or the other. Remove one of them."
            )


@dataclass(frozen=True)
class FrameSettings(Settings):
    length_s: Positive = 3.0
    step_s: Positive = 2.0


@dataclass(frozen=True)
class IcaSettings(Settings):
    runs: Annotated[int, Field(ge=2)] = 30
    components: Annotated[int, Field(ge=2)] | None = None
    rate_hz: Annotated[float, Field(ge=10)] | None = 80.0
    tolerance: Fraction = 1e-4
    max_steps: Count = 500


@dataclass(frozen=True)
class ClusterSettings(Settings):
    max_residual_variance: Annotated[float, Field(gt=0, le=1)] = 0.15
    min_iq: Annotated[float, Field(ge=0, lt=1)] | None = None
    count: Count | None = None
    mdl_floor: NonNegative = 0.15


@dataclass(frozen=True)
class SurrogateSettings(Settings):
    count: Count = 2000
    alpha: Fraction = 0.05
    keep_values: bool = True

    def __post_init__(self) -> None:
        if (self.count + 1) * self.alpha < 1:
            raise UserError(
                f"analysis.surrogates.count={self.count} is too few for anything to reach "
                f"p = {self.alpha:g}. Use at least {round(10 / self.alpha)}."
            )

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
    """A WAV, FLAC, Ogg or MP3 file, in the working folder or in `data.root`. `null` takes the only one in
    `data.root` or its `stimuli` folder.
    """
    table: str | None = None
    """A CSV, TSV or xlsx file of your own features over time, in place of the audio."""
    features: tuple[str, ...] | None = None
    """The features to test, as in `[mode,pulse_clarity]`. `null` tests all."""
    marker: str | None = "music"
    """The event at which the piece starts. `null` counts from the first sample."""
    offset_s: float = 0.0
    """Added to that time."""

    def __post_init__(self) -> None:
        if self.audio and self.table:
            raise UserError(
                "analysis.music.audio and analysis.music.table are both set, but the features come from "
                "one or the other. Remove one of them."
            )


@dataclass(frozen=True)
class FrameSettings(Settings):
    length_s: Positive = 3.0
    """The length of a frame, for the music's features and for EEG power (Hamming window)."""
    step_s: Positive = 2.0
    """The time from one frame to the next."""


@dataclass(frozen=True)
class IcaSettings(Settings):
    runs: Annotated[int, Field(ge=2)] = 30
    """Infomax runs for each subject, from random starts that `seed` fixes."""
    components: Annotated[int, Field(ge=2)] | None = None
    """Keep only this many principal components. `null` keeps as many as the rank of the EEG."""
    rate_hz: Annotated[float, Field(ge=10)] | None = 80.0
    """ICA skips samples down to about this rate; with `null` it sees them all. Power always uses every
    sample.
    """
    tolerance: Fraction = 1e-4
    """A run ends when no entry of the relative gradient is larger."""
    max_steps: Count = 500
    """The most iterations of one run."""


@dataclass(frozen=True)
class ClusterSettings(Settings):
    max_residual_variance: Annotated[float, Field(gt=0, le=1)] = 0.15
    """Keep the maps for which one dipole leaves less than this fraction of the variance unexplained."""
    min_iq: Annotated[float, Field(ge=0, lt=1)] | None = None
    """Also drop the components whose stability index Iq is lower. Cong et al. drop none."""
    count: Count | None = None
    """The number of k-means clusters. `null` chooses it by minimum description length (MDL)."""
    mdl_floor: NonNegative = 0.15
    """This multiple of the mean eigenvalue is added to each before MDL. Lower gives more clusters; 0 is plain
    MDL.
    """


@dataclass(frozen=True)
class SurrogateSettings(Settings):
    count: Count = 2000
    """The number of phase-randomised copies of the features."""
    alpha: Fraction = 0.05
    """The significance level, for thresholds and for clusters."""
    keep_values: bool = True
    """Give each copy the feature's own values. With `false` the copies are Gaussian."""

    def __post_init__(self) -> None:
        if (self.count + 1) * self.alpha < 1:
            raise UserError(
                f"analysis.surrogates.count={self.count} is too few for anything to reach "
                f"p = {self.alpha:g}. Use at least {round(10 / self.alpha)}."
            )

"""All that a decoder holds beside its arrays."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.models.calibration import ProbabilityCalibration
from creativenet.preprocessing.cache import Position
from creativenet.recordings.limits import MAX_CHANNELS, MAX_RATE_HZ
from creativenet.recordings.study import ReadSettings, WindowSettings
from creativenet.settings import NonNegative, Positive, Settings
from creativenet.splits.alignment import Method
from creativenet.windows import Geometry

MAX_WINDOW_VALUES = 2**26  # channels x samples


@dataclass(frozen=True)
class Score(Settings):
    """The cross-validated score of the run. A decoder has no test data of its own."""

    balanced_accuracy: float | None
    chance: float | None
    interval: tuple[float, float] | None  # 95%
    subjects: dict[str, float | None]  # balanced accuracy of those whom the decoder is for
    split: str
    verdict: str
    clock: float | None  # what the time of a window alone scored
    audit: str | None  # its verdict when the decoder was exported, or "not audited"
    standing: str  # both, in words


@dataclass(frozen=True)
class Origin(Settings):
    data: str
    fitted: str  # completes "The model was ..."
    subjects: tuple[str, ...]  # who was trained on
    recordings: tuple[str, ...]  # hashes of what was trained on
    overrides: dict[str, Any]  # what a search chose
    versions: dict[str, str]


@dataclass(frozen=True)
class Aligned(Settings):
    method: Method
    calibration_s: Positive
    subjects: dict[str, tuple[str, ...]]  # whose alignment is stored, in order -> their recordings' hashes
    personal: bool = False  # whether the model has a personal part for each of them too


@dataclass(frozen=True)
class Target(Settings):
    """The rating that a decoder predicts: its mean and range in training, and how the run scored."""

    mean: float
    lowest: float
    highest: float
    pearson_r: float | None


@dataclass(frozen=True)
class Labelling(Settings):
    """The keys of `data` that made the labels of training. `where` holds only a choice of markers."""

    classes: dict[str, tuple[str, ...]] | None
    target: str | None
    thresholds: Any
    where: dict[str, Any] | None


@dataclass(frozen=True)
class Card(Settings):
    classes: Annotated[tuple[str, ...], Field(min_length=1)]  # with a `target`, the rating's name alone
    markers: tuple[str, ...]  # what opened a block in training
    whole_files: bool  # whether files were blocks too
    channels: Annotated[tuple[str, ...], Field(min_length=1, max_length=MAX_CHANNELS)]
    positions: tuple[Position | None, ...]
    sfreq: Annotated[float, Field(gt=0, le=MAX_RATE_HZ)]
    amplitude_v: NonNegative  # of a typical training window
    windows: WindowSettings
    read: ReadSettings
    montage_suffix: Annotated[str, Field(pattern=r"^\.\w{1,8}$")] | None  # of a montage file among the arrays
    steps: list[dict[str, Any]]
    datamodule: dict[str, Any]
    model: dict[str, Any]
    aligned: Aligned | None
    origin: Origin
    score: Score
    warnings: tuple[Caveat, ...]
    target: Target | None = None  # None: it predicts classes
    labelling: Labelling | None = None
    limits: tuple[tuple[float, float], ...] = ()  # lowest and highest of the first `training_data.measures`
    reference_channels: tuple[str, ...] = ()  # their mean was the reference of every training recording
    stated_references: tuple[str, ...] = ()  # what the training files said of theirs, where it matters
    probability_calibration: ProbabilityCalibration | None = None

    def __post_init__(self) -> None:
        if (len(self.classes) == 1) != (self.target is not None):
            raise UserError("it must have two or more classes, or one rating")
        if len(self.positions) != len(self.channels):
            raise UserError("its positions do not match its channels")
        if len(self.limits) > 3 or not set(self.reference_channels) <= set(self.channels):
            raise UserError("its description of the training signal does not match its channels")
        if not 0 < len(self.channels) * self.windows.length_s * self.sfreq <= MAX_WINDOW_VALUES:
            raise UserError(f"a window may hold up to {MAX_WINDOW_VALUES:,} values")
        if not re.fullmatch(r"[\w-]*", self.read.montage or ""):
            raise UserError("its montage names a file outside it")

    @property
    def geometry(self) -> Geometry:
        n_samples = round(self.windows.length_s * self.sfreq)
        return Geometry(self.channels, self.positions, self.sfreq, n_samples, self.windows.start_s)

    @property
    def step_s(self) -> float:
        """Between sliding windows, unless the user chooses."""
        return self.windows.step_s or self.windows.length_s

    @property
    def calibration_s(self) -> float | None:
        """The opening stretch on which a new person is aligned, unless the user chooses."""
        return max(self.aligned.calibration_s, self.windows.length_s) if self.aligned else None

    @property
    def warning_codes(self) -> str:
        return codes_of(self.warnings)

    def describe(self) -> str:
        own = "".join(
            f" {subject} scored {score:.1%}."
            for subject, score in self.score.subjects.items()
            if score is not None and len(self.score.subjects) == 1 and subject not in self.score.verdict
        )
        if calibration := self.probability_calibration:
            most = calibration.highest(len(self.classes))
            how = f" Its probabilities are calibrated{f', and at most {most:.2f}' * (most < 0.99)}."
        else:
            how = "" if self.target else " Its probabilities are not calibrated."
        lines = [
            f"{self.model.get('name')} for {', '.join(self.classes)}: {self.windows.length_s:g} s windows of "
            f"{len(self.channels)} channels at {self.sfreq:g} Hz, {self.origin.fitted}.{how}",
            f"The run behind it (data={self.origin.data}, split={self.score.split}): "
            f"{self.score.verdict}{own} {self.score.standing}",
            *map(str, self.warnings),
        ]
        return "\n".join(map(printable, lines))


def codes_of(caveats: Iterable[Caveat]) -> str:
    return " ".join(dict.fromkeys(caveat.code for caveat in caveats))


def printable(text: str) -> str:
    """Someone else's text, without the control codes that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)

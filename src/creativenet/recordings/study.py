"""The `data` settings, and a study as a list of files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.settings import Count, Positive, Settings

# Names a join between two epochs that overlapped in the original recording; the seconds they share follow.
REPEATS = "BAD_join_repeats_"
# The marker of every row of an events table that has no column of names.
TRIAL = "trial"


@dataclass(frozen=True)
class WindowSettings(Settings):
    """Windows start `start_s` after a block's onset and repeat every `step_s` (None: one per event)."""

    start_s: float = 0.0
    length_s: Positive = 4.0
    step_s: Positive | None = 1.0
    equalise: bool = False


@dataclass(frozen=True)
class ReadSettings(Settings):
    """What a file may leave unsaid, or say wrongly."""

    montage: str | None = None  # one of MNE's montages, or a file of positions
    prefix: str | None = None  # keep the channels that start with this, and remove it from their names
    rename: dict[str, str] | None = None
    eeg: tuple[str, ...] | None = None  # if set, no other channel is EEG
    eog: tuple[str, ...] = ()
    ecg: tuple[str, ...] = ()
    emg: tuple[str, ...] = ()
    misc: tuple[str, ...] = ()
    trigger: str | None = None  # the channel or column that holds the markers
    event_column: str | None = None  # the column of an events table or of epochs' metadata that names events
    unit: Literal["V", "mV", "uV", "µV", "nV"] | None = None  # for files that state none
    scale: Positive = 1.0  # mends a file that states the wrong unit
    rate_hz: Positive | None = None  # text, XDF and arrays
    channels: tuple[str, ...] | None = None  # text, XDF and arrays: names, in order
    stream: str | None = None  # XDF files
    cnt_format: Literal["int16", "int32"] | None = None
    encoding: str | None = None  # of text that is not Unicode
    trigger_mask: Count | None = None  # the bits of a trigger code that count
    keep_zero: bool = False  # on a trigger channel that holds states, 0 is a class too
    variable: str | None = None  # arrays: the one that holds the signal
    axes: tuple[Literal["trials", "channels", "samples"], ...] | None = None  # arrays: the signal's, in order
    label_variable: str | None = None  # arrays: a label for each trial, onset or sample
    onset_variable: str | None = None  # arrays: the sample of each label
    flat_s: Positive | None = None  # in cleaning, EEG that stands still for this long is a bad span


@dataclass(frozen=True)
class DataSettings(Settings):
    name: str = "folder"
    root: str | None = None
    manifest: str | None = None
    subjects: tuple[str, ...] | None = None
    # Class name -> the markers or file labels that mean it. None: each label is a class.
    classes: dict[str, tuple[str, ...]] | None = None
    # Whether the classes lie on a scale, in the order given.
    ordered: bool = False
    windows: WindowSettings = field(default_factory=WindowSettings)
    read: ReadSettings = field(default_factory=ReadSettings)
    skip_bad_files: bool = False
    # `_target_` and settings of the paradigm that is simulated when `root` is unset.
    simulation: dict[str, Any] | None = None
    # `_target_` and settings of a public data set, which knows its own files and labels.
    dataset: dict[str, Any] | None = None
    # Column -> a value, a list of values, or a mapping with min, max, above, below or not.
    where: dict[str, Any] | None = None
    # The column to decode in place of the markers.
    target: str | None = None
    # Rising numbers that cut the target into classes, "median" (each subject's) or "pooled_median".
    thresholds: Any = None
    regression: bool = False
    # Whether predictions.csv repeats the trials' facts.
    write_facts: bool = False

    def __post_init__(self) -> None:
        if self.target is None and (self.regression or self.thresholds is not None):
            key = "data.regression" if self.regression else "data.thresholds"
            raise UserError(
                f"{key} needs a column of numbers. Name it, as in data.target=rating, or use "
                "data.target=marker if the markers are the numbers."
            )
        if self.regression and self.thresholds is not None:
            raise UserError(
                "data.thresholds makes classes of the target, and data.regression=true predicts its value. "
                "Choose one."
            )


@dataclass(frozen=True)
class StudyFile:
    path: Path
    name: str  # the path below the study's root, with forward slashes
    subject: str
    session: str = "1"
    label: str | None = None  # labels the whole file
    group: str | None = None  # the subject's group, for comparisons between groups
    events: Path | None = None  # a table that replaces the file's own events
    markers: tuple[tuple[str, str], ...] = ()  # (old, new) names of events
    facts: tuple[tuple[str, str], ...] = ()  # (column, text): what else is known of the file or its subject


@dataclass(frozen=True)
class Study:
    """`files` are in the order in which each subject's recordings were made, as far as that is known."""

    root: Path
    files: tuple[StudyFile, ...]
    simulated: bool = False
    caveats: tuple[Caveat, ...] = ()
    skipped: tuple[tuple[str, str], ...] = ()  # (name, reason) of each file in its folder that is not used

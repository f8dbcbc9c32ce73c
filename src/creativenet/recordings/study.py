"""The `data` settings, and a study as a list of files."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from creativenet.caveats import Caveat
from creativenet.settings import Positive, Settings


@dataclass(frozen=True)
class WindowSettings(Settings):
    """Windows start `start_s` after a block's onset and repeat every `step_s` (None: one per event)."""

    start_s: float = 0.0
    length_s: Positive = 4.0
    step_s: Positive | None = 1.0
    equalise: bool = False


@dataclass(frozen=True)
class ReadSettings(Settings):
    """What a file may leave unsaid."""

    montage: str | None = None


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


@dataclass(frozen=True)
class StudyFile:
    path: Path
    name: str  # the path below the study's root, with forward slashes
    subject: str
    session: str = "1"
    label: str | None = None  # labels the whole file
    group: str | None = None  # the subject's group, for comparisons between groups


@dataclass(frozen=True)
class Study:
    """`files` are in the order in which each subject's recordings were made, as far as that is known."""

    root: Path
    files: tuple[StudyFile, ...]
    simulated: bool = False
    caveats: tuple[Caveat, ...] = ()

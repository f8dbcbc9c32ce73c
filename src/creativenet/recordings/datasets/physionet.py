"""Data sets on PhysioNet, whose files and checksums are known beforehand."""

import importlib.util
import logging
import re
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Annotated, ClassVar

from pydantic import Field

from creativenet.errors import UserError
from creativenet.recordings.datasets import Classes
from creativenet.recordings.layouts.folders import list_recordings, name_below
from creativenet.recordings.study import StudyFile
from creativenet.settings import Settings

_EEGMAT_FILE = re.compile(r"(Subject\d\d)_([12])\.edf")
_LABELS = {"1": "rest", "2": "arithmetic"}
_EEGMMIDB_FILE = re.compile(r"(S\d{3})R(\d\d)\.edf")
_BASELINES = {1: "eyes_open", 2: "eyes_closed"}
_LEFT_RIGHT = {3, 4, 7, 8, 11, 12}
_HANDS_FEET = {5, 6, 9, 10, 13, 14}


@dataclass(frozen=True)
class Eegmat(Settings):
    """EEG during mental arithmetic (Zyma et al. 2019): 36 people, at rest and then subtracting."""

    url: str
    """Where the files are downloaded from; set it to use a mirror."""

    name: ClassVar[str] = "eegmat"
    credit: ClassVar[str] = "Zyma et al. 2019, PhysioNet eegmat 1.0.0, under the ODC-By 1.0 licence"

    def subjects(self) -> list[str]:
        return [f"Subject{number:02d}" for number in range(36)]

    def subject_of(self, path: Path) -> str | None:
        return match[1] if (match := _EEGMAT_FILE.fullmatch(path.name)) else None

    def checksums(self, subject: str) -> dict[str, str]:
        lines = Path(__file__).with_name("eegmat.sha256").read_text(encoding="ascii").splitlines()
        return {name: checksum for checksum, name in map(str.split, lines) if name.startswith(subject)}

    def files(self, root: Path) -> list[StudyFile]:
        matches = {
            path: match for path in list_recordings(root) if (match := _EEGMAT_FILE.fullmatch(path.name))
        }
        if not matches:
            raise UserError(
                f"data.root={root} holds no eegmat files (Subject00_1.edf and so on). Point it at their "
                "folder, or leave it unset to download them."
            )
        return [StudyFile(path, name_below(path, root), match[1]) for path, match in matches.items()]

    def labelled(self, files: list[StudyFile], classes: Classes) -> list[StudyFile]:
        return [
            replace(file, label=file.label or _LABELS[match[2]])
            if (match := _EEGMAT_FILE.fullmatch(file.path.name))
            else file
            for file in files
        ]


@dataclass(frozen=True)
class Eegmmidb(Settings):
    """EEG Motor Movement/Imagery (Schalk et al. 2004): 109 people, 14 runs each."""

    url: str
    """Where the files are downloaded from; set it to use a mirror."""
    runs: Annotated[tuple[Annotated[int, Field(ge=1, le=14)], ...], Field(min_length=1)]
    """Runs 1 and 2 are the whole files `eyes_open` and `eyes_closed`. In 4, 8, 12 (imagined) and 3, 7, 11
    (real), `T1` is the left hand, `T2` the right and `T0` rest. In 6, 10, 14 (imagined) and 5, 9, 13 (real),
    `T1` is both hands and `T2` both feet; beside left/right runs they are renamed `hands` and `feet`.
    """

    name: ClassVar[str] = "eegmmidb"
    credit: ClassVar[str] = "Schalk et al. 2004, PhysioNet eegmmidb 1.0.0, under the ODC-By 1.0 licence"

    def subjects(self) -> list[str]:
        return [f"S{number:03d}" for number in range(1, 110)]

    def subject_of(self, path: Path) -> str | None:
        return match[1] if (match := _EEGMMIDB_FILE.fullmatch(path.name)) else None

    def checksums(self, subject: str) -> dict[str, str]:
        names = [f"{subject}/{subject}R{run:02d}.edf" for run in self.runs]
        return {name: _published_checksums()[name] for name in names}

    def files(self, root: Path) -> list[StudyFile]:
        found = [
            StudyFile(path, name_below(path, root), match[1])
            for path in list_recordings(root)
            if (match := _EEGMMIDB_FILE.fullmatch(path.name)) and int(match[2]) in self.runs
        ]
        if not found:
            raise UserError(
                f"data.root={root} holds no eegmmidb files of runs {', '.join(map(str, self.runs))} (such "
                f"as S001/S001R{self.runs[0]:02d}.edf). Point it at their folder, or leave it unset to "
                "download them."
            )
        return found

    def labelled(self, files: list[StudyFile], classes: Classes) -> list[StudyFile]:
        """T1 and T2 mean left and right in some runs, and both hands and both feet in others."""
        runs = {
            file: int(match[2]) if (match := _EEGMMIDB_FILE.fullmatch(file.path.name)) else 0
            for file in files
        }
        used = set(runs.values())
        names: tuple[tuple[str, str], ...] = ()
        if used & _HANDS_FEET and used & _LEFT_RIGHT:
            names = (("T1", "hands"), ("T2", "feet"))
            logging.getLogger(__name__).info("T1 and T2 of the hands/feet runs are named 'hands' and 'feet'.")
        elif used & _HANDS_FEET:
            for name, markers in (classes or {}).items():
                if re.search("left|right", name, re.IGNORECASE) and {"T1", "T2"} & {
                    m.upper() for m in markers
                }:
                    raise UserError(
                        f"In eegmmidb's run {min(used & _HANDS_FEET)}, T1 is both hands and T2 both feet, "
                        f"but data.classes calls one of them '{name}'. Set "
                        f"'data.classes={{hands:[T1],feet:[T2]}}'."
                    )
        return [
            replace(
                file, label=file.label or _BASELINES.get(run), markers=names if run in _HANDS_FEET else ()
            )
            for file, run in runs.items()
        ]


@cache
def _published_checksums() -> dict[str, str]:
    """PhysioNet's list, as MNE ships it."""
    spec = importlib.util.find_spec("mne")
    assert spec is not None and spec.origin is not None
    lines = (
        (Path(spec.origin).parent / "data" / "eegbci_checksums.txt").read_text(encoding="ascii").splitlines()
    )
    return dict(line.split() for line in lines if line.strip())

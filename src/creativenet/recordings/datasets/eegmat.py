"""EEG during mental arithmetic (Zyma et al. 2019): 36 people, at rest and then subtracting."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import ClassVar

from creativenet.errors import UserError
from creativenet.recordings.datasets import Classes
from creativenet.recordings.layouts.folders import list_recordings, name_below
from creativenet.recordings.study import StudyFile
from creativenet.settings import Settings

_FILE = re.compile(r"(Subject\d\d)_([12])\.edf")
_LABELS = {"1": "rest", "2": "arithmetic"}


@dataclass(frozen=True)
class Eegmat(Settings):
    url: str
    """Where the files are downloaded from; set it to use a mirror."""

    name: ClassVar[str] = "eegmat"
    credit: ClassVar[str] = "Zyma et al. 2019, PhysioNet eegmat 1.0.0, under the ODC-By 1.0 licence"

    def subjects(self) -> list[str]:
        return [f"Subject{number:02d}" for number in range(36)]

    def subject_of(self, path: Path) -> str | None:
        return match[1] if (match := _FILE.fullmatch(path.name)) else None

    def checksums(self, subject: str) -> dict[str, str]:
        lines = Path(__file__).with_name("eegmat.sha256").read_text(encoding="ascii").splitlines()
        return {name: checksum for checksum, name in map(str.split, lines) if name.startswith(subject)}

    def files(self, root: Path) -> list[StudyFile]:
        matches = {path: match for path in list_recordings(root) if (match := _FILE.fullmatch(path.name))}
        if not matches:
            raise UserError(
                f"data.root={root} holds no eegmat files (Subject00_1.edf and so on). Point it at their "
                "folder, or leave it unset to download them."
            )
        return [StudyFile(path, name_below(path, root), match[1]) for path, match in matches.items()]

    def labelled(self, files: list[StudyFile], classes: Classes) -> list[StudyFile]:
        return [
            replace(file, label=file.label or _LABELS[match[2]])
            if (match := _FILE.fullmatch(file.path.name))
            else file
            for file in files
        ]

"""Public data sets. Each is one module here, named by `data.dataset._target_` in its YAML file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from creativenet.errors import UserError, nearest
from creativenet.recordings.study import StudyFile

Classes = Mapping[str, tuple[str, ...]] | None


class Dataset(Protocol):
    """A data set whose files and checksums are known beforehand."""

    @property
    def name(self) -> str: ...

    @property
    def url(self) -> str:
        """The folder on the web that holds the files."""

    @property
    def credit(self) -> str:
        """Whom to cite, and the licence."""

    def subjects(self) -> list[str]:
        """Everyone in the published set."""

    def subject_of(self, path: Path) -> str | None:
        """Whose recording `path` is by its name; None if the set has no such file."""

    def checksums(self, subject: str) -> dict[str, str]:
        """Path below `url` -> SHA-256, for the subject's files that the settings ask for."""

    def files(self, root: Path) -> list[StudyFile]:
        """The recordings that a copy of the set holds, whole or partial, in the order of recording."""

    def labelled(self, files: list[StudyFile], classes: Classes) -> list[StudyFile]:
        """`files`, from `files()` or from a manifest, with the labels that the publisher gives them."""


class Hosted(Protocol):
    """A data set that its host's own client lists and fetches. `files` and `labelled` are as in `Dataset`."""

    @property
    def credit(self) -> str: ...

    def fetch(self, subjects: tuple[str, ...] | None, folder: Path | None = None) -> Path:
        """Bring the subjects' files (None: everyone's) into `folder` (default: the cache), and return it."""

    def files(self, root: Path) -> list[StudyFile]: ...

    def labelled(self, files: list[StudyFile], classes: Classes) -> list[StudyFile]: ...


def match_subjects(wanted: tuple[str, ...], known: list[str], place: str) -> list[str]:
    """Those of `known` that `data.subjects` names."""
    if not wanted:
        raise UserError("data.subjects is empty. Name at least one subject, or set it to null for all.")
    chosen = []
    for name in wanted:
        subject = name if name in known else name.removeprefix("sub-")
        if subject not in known:
            raise UserError(f"data.subjects names '{name}', who is not in {place}. {nearest(name, known)}")
        chosen.append(subject)
    return chosen

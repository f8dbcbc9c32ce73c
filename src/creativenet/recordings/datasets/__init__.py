"""Public data sets. Each is one module here, named by `data.dataset._target_` in its YAML file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from creativenet.recordings.study import StudyFile

Classes = Mapping[str, tuple[str, ...]] | None


class Dataset(Protocol):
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

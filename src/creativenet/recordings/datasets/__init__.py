"""Public data sets. Each is a class here, named by `data.dataset._target_` in its YAML file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from creativenet.errors import UserError, nearest
from creativenet.recordings.study import StudyFile

Classes = Mapping[str, tuple[str, ...]] | None


class Published(Protocol):
    """What every public data set must offer."""

    @property
    def credit(self) -> str:
        """Whom to cite, and the licence."""

    def files(self, root: Path) -> list[StudyFile]:
        """Find the recordings in a copy of the set.

        Parameters
        ----------
        root : Path
            The copy's folder. It may hold only some subjects.

        Returns
        -------
        list of StudyFile
            Each subject's in the order of recording.
        """

    def labelled(self, files: list[StudyFile], classes: Classes) -> list[StudyFile]:
        """Give recordings the labels that the publisher documents.

        Parameters
        ----------
        files : list of StudyFile
            From the method `files`, or from a manifest.
        classes : mapping or None
            The value of `data.classes`.

        Returns
        -------
        list of StudyFile
            With a `label` for the whole file, or with `markers` that rename its events.
        """


class Dataset(Published, Protocol):
    """What a public data set with known files and checksums must offer, beside what `Published` lists.

    Write a frozen dataclass with these members, and name it in `data.dataset._target_`.
    """

    @property
    def name(self) -> str:
        """A short name, for messages and for its folder in the cache."""

    @property
    def url(self) -> str:
        """The folder on the web that holds the files."""

    def subjects(self) -> list[str]:
        """List everyone in the published set.

        Returns
        -------
        list of str
        """

    def subject_of(self, path: Path) -> str | None:
        """Tell from a file's name whose recording it is.

        Parameters
        ----------
        path : Path

        Returns
        -------
        str or None
            None if the set has no such file.
        """

    def checksums(self, subject: str) -> dict[str, str]:
        """List the files to download for one subject, as far as the settings ask for them.

        Parameters
        ----------
        subject : str

        Returns
        -------
        dict of str
            Each file's path below `url`, and its SHA-256.
        """


class Hosted(Published, Protocol):
    """What a public data set must offer if its host's own client lists and fetches it."""

    def fetch(self, subjects: tuple[str, ...] | None, folder: Path | None = None) -> Path:
        """Download what is missing.

        Parameters
        ----------
        subjects : tuple of str or None
            Whose files to fetch; None for everyone's.
        folder : Path, optional
            Where to put them. By default, in the cache.

        Returns
        -------
        Path
            The folder of the copy.
        """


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

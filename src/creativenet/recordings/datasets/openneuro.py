"""Any EEG data set on OpenNeuro, fetched by openneuro-py and read as BIDS."""

import contextlib
import logging
import re
import shutil
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from filelock import FileLock

from creativenet.errors import UserError, nearest
from creativenet.files import cache_folder, read_json, write_json
from creativenet.recordings.datasets import Classes, match_subjects
from creativenet.recordings.layouts.bids import bids_files, entities
from creativenet.recordings.limits import cause_of
from creativenet.recordings.study import StudyFile
from creativenet.settings import Settings

_logger = logging.getLogger(__name__)
_LISTING = ".openneuro.json"  # a copy's version, and the size of each published file
_WANTED = re.compile(
    r"(dataset_description\.json|participants\.(tsv|json)|README(\.md)?|CHANGES)"
    r"|(sub-[^/]+/(ses-[^/]+/)?)?([^/]*_)?(scans|sessions|events|channels|electrodes|coordsystem|eeg)\.(tsv|json)"
    r"|sub-[^/]+/(ses-[^/]+/)?eeg/[^/.][^/]*(/[^/.][^/]*)?"
)


@dataclass(frozen=True)
class OpenNeuro(Settings):
    """One data set on OpenNeuro."""

    id: str | None = None
    """The accession number, such as `ds004148`."""
    version: str | None = None
    """A snapshot's tag. `null` takes the newest, which a copy then keeps."""
    tasks: tuple[str, ...] | None = None
    """The tasks to fetch and read. `null` takes all."""
    sessions: tuple[str, ...] | None = None
    """The sessions to fetch and read. `null` takes all."""
    label_by_task: bool = False
    """Each file's task labels all of it, whatever its events are."""
    authors: str | None = None
    """Whom `download` tells you to cite, and the licence."""

    @property
    def name(self) -> str:
        if not re.fullmatch(r"ds\d{6}", self.id or ""):
            raise UserError(
                "data=openneuro needs a data set's accession number, as in data.dataset.id=ds004148."
            )
        return str(self.id)

    @property
    def credit(self) -> str:
        return f"{self.authors or 'the authors in its dataset_description.json'}, OpenNeuro {self.name}"

    def fetch(self, subjects: tuple[str, ...] | None, folder: Path | None = None) -> Path:
        """Bring the chosen files into `folder` (default: the cache). A whole copy needs no network."""
        target = folder or cache_folder("datasets") / "-".join(filter(None, [self.name, self.version]))
        version, sizes = self._listing(target)
        wanted = self._chosen(list(sizes), subjects)
        with FileLock(target / f"{_LISTING}.lock"):
            if missing := [name for name in wanted if not (target / name).is_file()]:
                size = sum(sizes[name] for name in missing)
                amount = f"{len(missing)} files, {size / 1e6:,.1f} MB"
                if size > (free := shutil.disk_usage(target).free):
                    raise UserError(
                        f"{self.name} needs {amount}, and {target} has {free / 1e6:,.0f} MB free. Choose "
                        "fewer with data.subjects or data.dataset.tasks, or free some space."
                    )
                _logger.info(
                    "Downloading %s to %s. Source: %s, version %s.", amount, target, self.credit, version
                )
                self._download(version, {name: sizes[name] for name in missing}, target)
        return target

    def files(self, root: Path) -> list[StudyFile]:
        found = bids_files(root)
        if not found:
            raise UserError(
                f"data.root={root} holds no EEG in the BIDS layout (sub-01/eeg/...). Point it at a copy of "
                "the data set, or leave it unset to download one."
            )
        chosen = set(self._chosen([file.name for file in found], None))
        return [file for file in found if file.name in chosen]

    def labelled(self, files: list[StudyFile], classes: Classes) -> list[StudyFile]:
        if not self.label_by_task:
            return files
        return [replace(file, label=entities(file.path).get("task", file.label)) for file in files]

    def _chosen(self, names: list[str], subjects: tuple[str, ...] | None) -> list[str]:
        keys = {name: entities(Path(name.replace("/", "_"))) for name in names if _WANTED.fullmatch(name)}
        signals = [keys[name] for name in keys if "/eeg/" in name]
        if not signals:
            raise UserError(f"{self.name} holds no EEG in the BIDS layout. Check data.dataset.id.")
        known = {key: sorted({own[key] for own in signals if key in own}) for key in ("sub", "task", "ses")}
        choices = {
            "sub": known["sub"] if subjects is None else match_subjects(subjects, known["sub"], self.name)
        }
        for key, setting, values in (("task", "tasks", self.tasks), ("ses", "sessions", self.sessions)):
            choices[key] = (
                known[key] if values is None else [value.removeprefix(f"{key}-") for value in values]
            )
            if unknown := [value for value in choices[key] if value not in known[key]]:
                raise UserError(
                    f"data.dataset.{setting} names '{unknown[0]}', which is not among the files. "
                    f"{nearest(unknown[0], known[key])}"
                )
        return [
            name
            for name, own in keys.items()
            if all(own[key] in choices[key] for key in choices if key in own)
        ]

    def _listing(self, target: Path) -> tuple[str, dict[str, int]]:
        name = self.name
        if not (target / _LISTING).is_file():
            # The client has no public way to list files, and so none to tell their size beforehand.
            from openneuro._download import _get_download_metadata

            with self._explained():
                snapshot = _get_download_metadata(dataset_id=name, tag=self.version, max_retries=2)
            sizes = {file.filename: file.size or 0 for file in snapshot.files}
            write_json(
                target / _LISTING, {"id": name, "version": snapshot.id.partition(":")[2], "sizes": sizes}
            )
        stored = read_json(target / _LISTING)
        if stored["id"] != name or self.version not in (None, stored["version"]):
            raise UserError(
                f"{target} holds version {stored['version']} of {stored['id']}. Choose another folder."
            )
        return stored["version"], stored["sizes"]

    def _download(self, version: str, sizes: dict[str, int], target: Path) -> None:
        """Files get their place only when all are whole. An interrupted download resumes."""
        import openneuro

        stage = target / ".partial"
        # The client refuses to resume beside a description without a DOI, which many data sets have.
        (stage / "dataset_description.json").unlink(missing_ok=True)
        # One pattern for each recording: the client compares every pattern with every file.
        patterns = sorted({"/" + re.sub(r"(/eeg/[^/]*_task-[^_/]+_).*", r"\1*", name) for name in sizes})
        # In a notebook's thread, the client would return before it has finished.
        in_notebook = "ipykernel" in sys.modules
        with self._explained(), ThreadPoolExecutor(1) as pool:
            arguments = {"dataset": self.name, "tag": version, "target_dir": stage, "include": patterns}
            if in_notebook:
                pool.submit(openneuro.download, **arguments).result()
            else:
                openneuro.download(**arguments)
            if short := [name for name in sizes if not (stage / name).is_file()]:
                raise RuntimeError(f"{short[0]} did not arrive")
        for name in sizes:
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (stage / name).replace(target / name)
        shutil.rmtree(stage)

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            with contextlib.redirect_stdout(sys.stderr):  # the client's greetings
                yield
        except Exception as error:
            raise UserError(
                f"{self.name} could not be fetched from OpenNeuro ({cause_of(error)}). Check the network "
                "and data.dataset.id, and run this again (what arrived is kept); or set data.root to a copy."
            ) from error


@dataclass(frozen=True)
class Meditation(OpenNeuro):
    """Meditation against thinking (ds003969), with each subject's blocks in the order of recording.

    Half of the subjects began with thinking, and there is no scans.tsv. The order is that of `first_session`
    in participants.tsv, which some lack, and then of the start times in the files' headers.
    """

    def files(self, root: Path) -> list[StudyFile]:
        def place(file: StudyFile) -> tuple[str, bool, datetime]:
            metadata, started = dict(file.facts), datetime.min
            with contextlib.suppress(OSError, ValueError), file.path.open("rb") as bdf:
                started = datetime.strptime(bdf.read(184)[168:].decode("ascii"), "%d.%m.%y%H.%M.%S")
            is_second = not metadata["task"].startswith(metadata.get("first_session", "")[:3].lower())
            return file.subject, is_second, started

        return sorted(super().files(root), key=place)

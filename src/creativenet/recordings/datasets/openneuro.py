"""Any EEG data set on OpenNeuro, fetched by openneuro-py and read as BIDS, and two that need more."""

import contextlib
import itertools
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
from creativenet.files import cache_folder, fingerprint, read_json, write_json, write_text
from creativenet.recordings.datasets import Classes, match_subjects
from creativenet.recordings.layouts.bids import bids_files, entities, find_sidecars
from creativenet.recordings.limits import cause_of
from creativenet.recordings.notices import problem
from creativenet.recordings.study import StudyFile
from creativenet.recordings.tables import parse_number, read_rows
from creativenet.settings import Settings

_logger = logging.getLogger(__name__)
_LISTING = ".openneuro.json"  # a copy's version, and the size of each published file
_WANTED = re.compile(
    r"(dataset_description\.json|participants\.(tsv|json)|README(\.md)?|CHANGES)"
    r"|(sub-[^/]+/(ses-[^/]+/)?)?([^/]*_)?(scans|sessions|events|channels|electrodes|coordsystem|eeg)\.(tsv|json)"
    r"|sub-[^/]+/(ses-[^/]+/)?eeg/[^/.][^/]*(/[^/.][^/]*)?"
)
# The codes of the film music set, as its events.json explains them.
_CROSS, _MUSIC = 786, 788
_CLIPS = range(301, 661)  # 300 plus a number that stands for the clip
_QUESTIONS = dict(
    enumerate(("pleasant", "energetic", "tense", "angry", "afraid", "happy", "sad", "tender"), 800)
)
_ANSWERS = range(901, 910)  # the ratings 1 to 9
_CLIP_S = 12.0

Codes = list[tuple[float, int]]  # (onset in seconds, code), in order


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


@dataclass(frozen=True)
class FilmMusic(OpenNeuro):
    """Film music with ratings (Daly et al., ds002721), whose events are codes that all last 20 s.

    Each trial gives the events `fixation` and `music`, with its clip and ratings as metadata. A run without
    music is labelled `rest`.
    """

    def labelled(self, files: list[StudyFile], classes: Classes) -> list[StudyFile]:
        return [self._with_trials(file) for file in files]

    def _with_trials(self, file: StudyFile) -> StudyFile:
        table = find_sidecars(file.path).events
        if file.events or not (rows := _trial_rows(table) if table else []):
            return file if file.events else replace(file, label="rest")
        header: list[object] = ["onset", "duration", "label", "clip", *_QUESTIONS.values()]
        text = "".join(",".join(map(str, row)) + "\n" for row in [header, *rows])
        path = cache_folder("datasets") / f"{self.name}-trials" / f"{fingerprint(text)}.csv"
        if not path.is_file():
            write_text(path, text)
        return replace(file, label=None, events=path)


def _codes(table: Path) -> Codes:
    rows = read_rows(table, ("onset", "trial_type"))
    try:
        codes = [(parse_number(row["onset"]), round(parse_number(row["trial_type"]))) for row in rows]
    except ValueError as error:
        raise rows[0].error(f"onsets and trial types must be numbers in this data set ({error}).") from None
    return sorted(codes, key=lambda code: code[0])  # two answers may share an onset, and keep their order


def _trial_rows(table: Path) -> list[list[object]]:
    codes = _codes(table)
    starts = [onset for onset, code in codes if code == _MUSIC]
    # A clip's code may be stamped seconds before its trial, so the codes are matched by their order.
    clips = [code - 300 for _, code in codes if code in _CLIPS]
    rows: list[list[object]] = []
    for number, (start, ratings) in enumerate(zip(starts, _ratings(codes, starts, table), strict=True)):
        clip = clips[number] if len(clips) == len(starts) else ""
        metadata = [clip, *(ratings.get(question, "") for question in _QUESTIONS)]
        if crosses := [onset for onset, code in codes if code == _CROSS and start - 10 < onset < start]:
            rows.append([crosses[-1], round(start - crosses[-1], 3), "fixation", *metadata])
        rows.append([start, _CLIP_S, "music", *metadata])
    return rows


def _ratings(codes: Codes, starts: list[float], table: Path) -> list[dict[int, int]]:
    """For each trial, question -> rating. The run's nth answer belongs to its nth question.

    Times cannot pair them: an answer may be stamped a trial early. The response codes (833 to 841) do come
    with the questions, but each holds the rating of another question.
    """
    asked = [
        dict.fromkeys(code for onset, code in codes if start < onset < stop and code in _QUESTIONS)
        for start, stop in itertools.pairwise([*starts, float("inf")])
    ]
    answers = [code - 900 for _, code in codes if code in _ANSWERS]
    if len(answers) != (n_questions := sum(map(len, asked))):
        problem(table, f"It has {len(answers)} answers to {n_questions} questions, so no rating is used.")
        return [{} for _ in asked]
    return [{question: answers.pop(0) for question in questions} for questions in asked]

"""The `data` settings -> a study's files. Imports no MNE."""

from pathlib import Path

from creativenet.caveats import SIMULATED
from creativenet.errors import UserError, nearest
from creativenet.recordings.datasets import Dataset
from creativenet.recordings.layouts.bids import bids_files, is_bids
from creativenet.recordings.layouts.folders import events_beside, folder_files
from creativenet.recordings.layouts.manifest import find_manifest, is_manifest, read_manifest
from creativenet.recordings.study import DataSettings, Study, StudyFile
from creativenet.settings import instantiate


def find_study(data: DataSettings) -> Study:
    """List the recordings. With neither `data.root` nor `data.manifest`, download or simulate them first."""
    dataset: Dataset | None = instantiate(data.dataset, "data.dataset") if data.dataset else None
    root, manifest = _places(data, dataset)
    if manifest:
        files = read_manifest(manifest, root, data.read.encoding)
    elif dataset:
        files = dataset.files(root)
    else:
        files = _detect(root, data.read.encoding)
    root = root.parent if root.is_file() else root
    files = _choose_subjects(files, data.subjects, root)
    if dataset:
        files = dataset.labelled(files, data.classes)
    _refuse_links(files)
    simulated = any(
        (folder / "simulated.json").is_file()
        for folder in {p for f in files for p in f.path.resolve().parents[:4]}
    )
    return Study(root, tuple(files), simulated, (SIMULATED,) if simulated else ())


def _choose_subjects(files: list[StudyFile], wanted: tuple[str, ...] | None, root: Path) -> list[StudyFile]:
    if wanted is None:
        return files
    known = list(dict.fromkeys(file.subject for file in files))
    chosen = _match_subjects(wanted, known, str(root))
    return [file for file in files if file.subject in chosen]


def _match_subjects(wanted: tuple[str, ...], known: list[str], place: str) -> list[str]:
    if not wanted:
        raise UserError("data.subjects is empty. Name at least one subject, or set it to null for all.")
    chosen = []
    for name in wanted:
        subject = name if name in known else name.removeprefix("sub-")
        if subject not in known:
            raise UserError(f"data.subjects names '{name}', who is not in {place}. {nearest(name, known)}")
        chosen.append(subject)
    return chosen


def _places(data: DataSettings, dataset: Dataset | None) -> tuple[Path, Path | None]:
    """The study's root, and its manifest if the user named one."""
    root = None
    if data.root is not None:
        root = Path(data.root).expanduser().absolute()
        if not data.root.strip() or not root.exists():
            raise UserError(
                f"data.root={data.root} does not exist. Point it at the folder that holds the recordings."
            )
    if data.manifest is not None:
        written = Path(data.manifest).expanduser()
        places = [written.absolute(), *([root / written] if root else [])]
        manifest = next(filter(Path.is_file, places), None)
        if manifest is None:
            raise UserError(
                f"data.manifest={data.manifest} is not a file{f' here or in {root}' if root else ''}. Check "
                "the path."
            )
        return root or manifest.parent, manifest
    if root:
        return root, None
    if dataset:
        from creativenet.recordings.datasets.fetching import fetch

        return fetch(dataset, published_subjects(dataset, data.subjects)), None
    if data.simulation:
        from creativenet.recordings.simulation import simulated_folder

        return simulated_folder(data.simulation), None
    raise UserError(f"data={data.name} needs recordings. Set data.root=FOLDER, or data.manifest=FILE.")


def published_subjects(dataset: Dataset, wanted: tuple[str, ...] | None) -> list[str]:
    return dataset.subjects() if wanted is None else _match_subjects(wanted, dataset.subjects(), dataset.name)


def _detect(root: Path, encoding: str | None) -> list[StudyFile]:
    if root.is_file():
        if is_manifest(root, encoding):
            return read_manifest(root, root.parent, encoding)
        return [StudyFile(root, root.name, root.name.split(".")[0], events=events_beside(root))]
    if manifest := find_manifest(root):
        return read_manifest(manifest, root, encoding)
    return bids_files(root, encoding) if is_bids(root) else folder_files(root)


def _refuse_links(files: list[StudyFile]) -> None:
    seen: dict[Path, StudyFile] = {}
    for file in files:
        if (first := seen.setdefault(file.path.resolve(), file)) is not file:
            raise UserError(
                f"{first.name} and {file.name} are one file, which would be both trained and tested on. "
                "Remove one."
            )

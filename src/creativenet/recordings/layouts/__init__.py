"""The `data` settings -> a study's files. Imports no MNE."""

from contextlib import nullcontext, suppress
from dataclasses import replace
from pathlib import Path

from creativenet.caveats import SIMULATED
from creativenet.errors import UserError
from creativenet.files import recording_downloads
from creativenet.recordings.datasets import Dataset, Hosted, match_subjects
from creativenet.recordings.layouts.bids import bids_files, find_sidecars, is_bids, with_study_names
from creativenet.recordings.layouts.folders import events_beside, folder_files, trial_tables
from creativenet.recordings.layouts.manifest import find_manifest, is_manifest, read_manifest
from creativenet.recordings.layouts.skipped import by_reason, skipped_files
from creativenet.recordings.layouts.subjects import by_epochs_metadata, subject_of_file
from creativenet.recordings.limits import is_folder_format
from creativenet.recordings.notices import notice
from creativenet.recordings.study import DataSettings, Study, StudyFile
from creativenet.recordings.tables import read_rows
from creativenet.settings import instantiate


def find_study(data: DataSettings, quiet: bool = False) -> Study:
    """List the recordings. With neither `data.root` nor `data.manifest`, download or simulate them first.

    The files that are passed over are logged, unless `quiet` is set, and listed in `Study.skipped`.
    """
    dataset: Dataset | Hosted | None = instantiate(data.dataset, "data.dataset") if data.dataset else None
    root, manifest = _places(data, dataset)
    if manifest:
        files = read_manifest(manifest, root, data.read.encoding)
    elif dataset:
        files = dataset.files(root)
    else:
        files = _detect(root, data.read.encoding)
    skipped = _skipped(data, root, manifest, files)
    root = root if root.is_dir() and not is_folder_format(root) else root.parent
    if skipped and not quiet:
        notice(root, f"not read as recordings: {'; '.join(by_reason(skipped, 3))}.")
    files = _choose_subjects(by_epochs_metadata(files), data.subjects, root)
    if dataset:
        files = dataset.labelled(files, data.classes)
    _refuse_links(files)
    files = _spared_events(with_study_names(files, data), data)
    simulated = any(
        (folder / "simulated.json").is_file()
        for folder in {p for f in files for p in f.path.resolve().parents[:4]}
    )
    return Study(root, tuple(files), simulated, (SIMULATED,) if simulated else (), tuple(skipped))


def _skipped(
    data: DataSettings, root: Path, manifest: Path | None, files: list[StudyFile]
) -> list[tuple[str, str]]:
    if data.root is None and manifest is None:  # the cache holds what earlier commands asked for
        return []
    if (root / "simulated.json").is_file():
        return []
    named = root.is_file() or is_folder_format(root)
    if named and files[0].path == root:
        return []
    listing = manifest or (root if named else None if data.dataset else find_manifest(root))
    otherwise = "not chosen by data.dataset" if data.dataset else "not where BIDS keeps EEG"
    unlisted = f"not in {listing.name}" if listing else otherwise
    own = [
        Path(path).expanduser().absolute()
        for path in (listing, data.read.montage, *trial_tables(data))
        if path
    ]
    return skipped_files(
        root.parent if named else root, files, unlisted, own, deep=not named and data.root is not None
    )


def _spared_events(files: list[StudyFile], data: DataSettings) -> list[StudyFile]:
    """Mark the files whose events the run does not need: a trial table replaces them, or all that the run
    asks is known of the whole file.
    """
    known = [
        {name.casefold(): text for name, text in file.facts}
        | {"subject": file.subject, "session": file.session, "recording": file.name}
        | {name: text for name, text in (("label", file.label), ("group", file.group)) if text}
        for file in files
    ]
    target = (data.target or "label").casefold()
    asked = {target, *(name.casefold() for name in data.where or ())}
    labels = {own.get(column) for own in known for column in ("label", target)}
    named = {name for names in (data.classes or {}).values() for name in names}
    by_file = labels >= named and not data.trial_table_marker
    by_table = (by_file and data.trial_table and data.target) or _lists_onsets(data)
    return [
        replace(file, needs_events=False)
        if (by_table or (by_file and asked <= own.keys()))
        and (file.events or find_sidecars(file.path).events)
        else file
        for file, own in zip(files, known, strict=True)
    ]


def _lists_onsets(data: DataSettings) -> bool:
    for table in trial_tables(data)[:1]:
        with suppress(UserError, OSError):  # it has no such column, or its fault is reported when it is used
            return bool(read_rows(table, ("onset",), data.read.encoding, {"onset_s": "onset"}))
    return False


def _choose_subjects(files: list[StudyFile], wanted: tuple[str, ...] | None, root: Path) -> list[StudyFile]:
    if wanted is None:
        return files
    known = list(dict.fromkeys(file.subject for file in files))
    chosen = match_subjects(wanted, known, str(root))
    return [file for file in files if file.subject in chosen]


def _places(data: DataSettings, dataset: Dataset | Hosted | None) -> tuple[Path, Path | None]:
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
        return fetched(dataset, data.subjects), None
    if data.simulation:
        from creativenet.recordings.simulation import simulated_folder

        return simulated_folder(data.simulation), None
    raise UserError(f"data={data.name} needs recordings. Set data.root=FOLDER, or data.manifest=FILE.")


def fetched(
    dataset: Dataset | Hosted,
    subjects: tuple[str, ...] | None,
    folder: Path | None = None,
    verify: bool = False,
) -> Path:
    """The folder that holds the subjects' files, once they are downloaded. By default it is in the cache."""
    from creativenet.recordings.datasets.fetching import fetch

    with nullcontext() if folder else recording_downloads():
        if hasattr(dataset, "fetch"):
            return dataset.fetch(subjects, folder)
        return fetch(dataset, published_subjects(dataset, subjects), folder, verify)


def published_subjects(dataset: Dataset, wanted: tuple[str, ...] | None) -> list[str]:
    return dataset.subjects() if wanted is None else match_subjects(wanted, dataset.subjects(), dataset.name)


def _detect(root: Path, encoding: str | None) -> list[StudyFile]:
    if root.is_file() or is_folder_format(root):
        if is_manifest(root, encoding):
            return read_manifest(root, root.parent, encoding)
        return [StudyFile(root, root.name, subject_of_file(root), events=events_beside(root))]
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

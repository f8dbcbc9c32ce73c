"""A study without a description: one folder for each subject, or one person's files in one folder."""

import os
import re
from pathlib import Path

from creativenet.errors import UserError
from creativenet.recordings.formats import formats, is_recording
from creativenet.recordings.layouts.paths import name_below, natural_key
from creativenet.recordings.notices import notice
from creativenet.recordings.study import StudyFile

_MAX_ENTRIES = 200_000
_NOT_DATA = ("__MACOSX", "derivatives", "sourcedata", "outputs")


def folder_files(root: Path) -> list[StudyFile]:
    """`subject/session/file`, `subject/file`, or files in `root` itself."""
    paths = list_recordings(root)
    if not paths:
        raise UserError(
            f"{root} holds no recordings ({', '.join(sorted(formats()))}). Point data.root at the folder "
            "that has them."
        )
    _refuse_exports(paths)
    loose = [path for path in paths if path.parent == root]
    if loose and len(loose) < len(paths):
        raise UserError(
            f"{root} has recordings both in folders and beside them ({loose[0].name}), so their subjects "
            "are unclear. Move them into one folder per subject, or list them in a manifest.csv with the "
            "columns file and subject."
        )
    if loose:
        subjects = [_subject_in_name(path) for path in paths]
        if not all(subjects) and len(paths) > 1:
            notice(
                root,
                "its files are taken to be one person's. If they are not, add a manifest.csv (file, "
                "subject).",
            )
        names = (
            [str(subject) for subject in subjects] if all(subjects) else [root.resolve().name] * len(paths)
        )
        return [
            StudyFile(path, path.name, name, events=events_beside(path))
            for path, name in zip(paths, names, strict=True)
        ]
    files = []
    for path in paths:
        subject, *below = path.relative_to(root).parts
        session = "/".join(below[:-1]) or "1"
        files.append(StudyFile(path, name_below(path, root), subject, session, events=events_beside(path)))
    return files


def list_recordings(root: Path) -> list[Path]:
    """Every recording below `root`, in natural order. Hidden files and the folders of runs are skipped."""
    found, visited, entries = [], set(), 0
    for folder, folders, names in os.walk(root, followlinks=True):
        place = Path(folder).resolve()
        if place in visited or {"config.yaml", "folds"} <= {*names, *folders}:
            folders.clear()
            continue
        visited.add(place)
        if (entries := entries + len(names) + len(folders)) > _MAX_ENTRIES:
            raise UserError(f"{root} holds over {_MAX_ENTRIES:,} files. Name the study's own folder.")
        folders[:] = sorted(name for name in folders if not name.startswith(".") and name not in _NOT_DATA)
        found += [Path(folder, name) for name in names if not name.startswith((".", "~$"))]
    return sorted(filter(is_recording, found), key=natural_key)


def events_beside(path: Path) -> Path | None:
    """`run1_events.csv` holds the events of `run1.edf`."""
    tables = (path.with_name(f"{path.stem}_events{suffix}") for suffix in (".csv", ".tsv", ".xlsx"))
    return next(filter(Path.is_file, tables), None)


def _refuse_exports(paths: list[Path]) -> None:
    """`run1.edf` beside `run1.set` is one recording, though no hash would say so."""
    seen: dict[Path, Path] = {}
    for path in paths:
        if (first := seen.setdefault(path.with_suffix(""), path)) != path:
            raise UserError(
                f"{first} and {path.name} look like one recording in two formats, which would be both "
                "trained and tested on. Move one away, or list the files to use in a manifest.csv."
            )


def _subject_in_name(path: Path) -> str | None:
    """Only a word that can mean nothing else counts: `s2` may be a session."""
    match = re.search(r"(?<![a-z])(sub|subj|subject|participant)[-_ ]?\d+", path.stem, re.IGNORECASE)
    return match[0] if match else None

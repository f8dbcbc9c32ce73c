"""Whose each recording is, where the names of files or the metadata of epochs know better than the folders.

One person under two names would be both trained and tested on, so evidence is used, and doubt is refused.
"""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PurePath
from typing import TYPE_CHECKING

from creativenet.errors import UserError
from creativenet.recordings.notices import notice
from creativenet.recordings.study import StudyFile

if TYPE_CHECKING:  # a warm cache of continuous recordings needs no MNE
    import mne
    import pandas as pd

# Only words that can mean nothing else: `s2` may be a session, and `P300` a potential.
_SUBJECT = re.compile(
    r"(?<![a-z])(?:(?:sub|subj|subject|participant)[-_ ]?(\d+)|sub-([a-z]+\d+))|^sub-([a-z]+)", re.IGNORECASE
)
_OCCASION = re.compile(r"(day|week|visit|ses|sess|session|run|block)[-_ ]?\d+|pre|post", re.IGNORECASE)
_SUBJECT_COLUMN = re.compile(r"(sub|subj|subject|participant)([-_ ]?(id|nr))?", re.IGNORECASE)
_MANIFEST = "list the files in a manifest.csv with the columns file and subject."


def subjects_and_sessions(root: Path, paths: Sequence[Path]) -> list[tuple[str, str]]:
    """For each of `paths` below `root`. The top folder is the subject, unless the names contradict that."""
    places = [path.relative_to(root) for path in paths]
    names = _named_subjects(places)
    tops = [place.parts[0] if len(place.parts) > 1 else "" for place in places]
    pairs = {(top, name) for top, name in zip(tops, names, strict=True) if name}
    one_to_one = len(pairs) == len({top for top, _ in pairs}) == len({name for _, name in pairs})
    occasions = len(set(tops)) > 1 and all(map(_OCCASION.fullmatch, tops))
    if all(tops) and one_to_one and not occasions:
        return [(place.parts[0], "/".join(place.parts[1:-1]) or "1") for place in places]
    if all(names):
        if any(tops):
            notice(root, "its subjects are taken from the names of its files, and not from its folders.")
        sessions = ([part for part in place.parts[:-1] if not _SUBJECT.fullmatch(part)] for place in places)
        return [(name, "/".join(parts) or "1") for name, parts in zip(names, sessions, strict=True)]
    if not one_to_one or (occasions and any(names)):
        named = next(place for place, name in zip(places, names, strict=True) if name)
        raise UserError(
            f"In {root}, {named.as_posix()} names its subject, and {places[names.index('')].as_posix()} does "
            f"not, nor does its folder stand for one person. Rename it, or {_MANIFEST}"
        )
    if occasions:
        raise UserError(
            f"The folders in {root} ({tops[0]}, {tops[-1]}) look like sessions, and would pass for subjects. "
            f"Make one folder for each subject, put a name such as sub-01 in each file's name, or {_MANIFEST}"
        )
    if any(tops):
        raise UserError(
            f"{root} has recordings both in folders and beside them ({places[tops.index('')]}), so their "
            f"subjects are unclear. Move them into one folder per subject, or {_MANIFEST}"
        )
    if len(paths) > 1:
        notice(root, f"its files are taken to be one person's. If they are not, {_MANIFEST}")
    return [(root.resolve().name, "1")] * len(paths)


def subject_of_file(path: Path) -> str:
    """The subject of a study that is this one file."""
    return _named_subjects([PurePath(path.name)])[0] or re.sub(r"(\.[a-zA-Z]\w*)+$", "", path.name)


def _named_subjects(places: Sequence[PurePath]) -> list[str]:
    """The subject in each file's name, or else in its nearest folder's, or ''. `sub-01` is also `Sub1`."""
    spellings: dict[int | str, str] = {}
    names = []
    for place in places:
        matches = next(filter(None, (list(_SUBJECT.finditer(part)) for part in reversed(place.parts))), [])
        people = {int(one[1]) if one[1] else (one[2] or one[3]).casefold() for one in matches}
        names.append(spellings.setdefault(people.pop(), matches[0][0]) if len(people) == 1 else "")
    return names


def by_epochs_metadata(files: Sequence[StudyFile]) -> list[StudyFile]:
    """`files`, with the subjects of their metadata if one subject's epochs turn out to be several people's.

    A file that holds several people becomes a recording for each, so that no cleaning step mixes them.
    """
    people = {file: own for file in files if (own := _people(file.path)) is not None}
    named: dict[str, set[str]] = defaultdict(set)
    for file, own in people.items():
        named[file.subject] |= set(own["subject"]) - {""}
    mixed = {subject: names for subject, names in named.items() if len(names) > 1}
    if not mixed:
        return list(files)
    if len(set().union(*mixed.values())) < sum(map(len, mixed.values())):
        raise UserError(
            f"The epochs' metadata name the same subjects in the files of {' and '.join(list(mixed)[:2])}. "
            "If the metadata are right, give all files one subject, so that the metadata decide. If that "
            "column means something else, rename it."
        )
    return [part for file in files for part in (_parts(file, people[file]) if file in people else [file])]


def _parts(file: StudyFile, people: "pd.DataFrame") -> list[StudyFile]:
    from creativenet.recordings.from_mne import Recording, study_folder

    if (unnamed := people["subject"] == "").any():
        raise UserError(f"{file.path}: epoch {unnamed.argmax()} has no subject in the metadata. Fill it in.")
    groups = people.groupby(["subject", "session"], sort=False).indices
    if len(groups) > 1 and file.events:
        raise UserError(f"{file.path} holds several subjects. Move {file.events.name} into its metadata.")
    parts = []
    for (subject, session), rows in groups.items():
        part = replace(file, subject=subject, session=session or file.session)
        if len(groups) > 1:
            (path,) = study_folder([Recording(_epochs(file.path)[rows])]).glob("*-epo.fif")
            part = replace(part, path=path, name="@".join(filter(None, [file.name, subject, session])))
        parts.append(part)
    return parts


def _people(path: Path) -> "pd.DataFrame | None":
    """Each epoch's subject and session as text; None unless `path` holds epochs with a column of subjects."""
    if not re.search(r"(?<!raw|eeg|meg)\.fif(\.gz)?$", path.name, re.IGNORECASE):
        return None
    import pandas as pd

    from creativenet.recordings.epochs import as_text

    try:
        metadata = _epochs(path).metadata
    except Exception:  # it is continuous, or its damage is reported when it is read
        return None
    if metadata is None or not (columns := [name for name in metadata if _SUBJECT_COLUMN.fullmatch(name)]):
        return None
    texts = pd.DataFrame(map(as_text, metadata.to_dict("records")))
    session = next((texts[name] for name in texts if name.casefold() == "session"), "")
    return pd.DataFrame({"subject": texts[columns[0]], "session": session})


def _epochs(path: Path) -> "mne.BaseEpochs":
    import mne

    with warnings.catch_warnings(action="ignore"):
        return mne.read_epochs(path, proj=False, preload=False, verbose="error")

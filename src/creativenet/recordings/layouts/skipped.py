"""The files in a study's folder that the study does not use, and why."""

import contextlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from creativenet.errors import UserError, some
from creativenet.recordings.formats import format_of, is_recording
from creativenet.recordings.layouts.bids import find_sidecars, is_description
from creativenet.recordings.layouts.folders import (
    NOT_DATA,
    list_entries,
    name_below,
    natural_key,
    passed_over,
)
from creativenet.recordings.study import StudyFile

# The suffixes of files that only their recording's reader opens.
_PARTS = ".eeg .vmrk .amrk .dat .fdt .info .21e .pnt .log .dpa .dpo .cef .ceo .dap .rs3 .evt .seg .trg .head"
_BY_FORMAT = {
    "a text recording": "text that names no EEG channels; if it is a recording, list it in a manifest",
    "a file of arrays": "too small to hold EEG",
    "EDF or BDF": "Emotiv's motion or metrics, beside the file with the EEG",
    "FIF": "FIF without a recording",
}


def skipped_files(
    root: Path, files: Sequence[StudyFile], unlisted: str, own: Iterable[Path] = (), deep: bool = True
) -> list[tuple[str, str]]:
    """(path below `root`, reason) for each file that is neither a recording of the study nor belongs to one.

    Parameters
    ----------
    files : sequence of StudyFile
        The study's recordings.
    unlisted : str
        The reason for a recording that is not among `files`.
    own : iterable of Path
        Further files that the study uses, such as its manifest.
    deep : bool
        Whether all of `root` is the study's. If not, only the folders that hold its recordings are.
    """
    entries: list[Path] = []
    if deep:
        with contextlib.suppress(UserError):  # too many files for a study's own folder
            entries = list_entries(root)
    if not entries:
        folders = [folder for folder in {file.path.parent for file in files} if folder.is_dir()]
        entries = [path for folder in folders for path in list_entries(folder, deep=False)]
    used = set(own)
    for file in files:
        found = find_sidecars(file.path)
        used |= {
            file.path,
            *found.context(),
            *filter(None, [file.events, found.events, found.channels, found.electrodes]),
        }
    rest = [path for path in entries if path not in used and not is_description(path)]
    recordings = [*(file.path for file in files), *filter(is_recording, rest)]
    stems = {stem for path in recordings for stem in (path, path.with_suffix(""))}
    rest = [
        path for path in rest if not (path.suffix.lower() in _PARTS.split() and path.with_suffix("") in stems)
    ]
    if unknown := [path for path in rest if path.suffix.lower() in (*_PARTS.split(), ".fif")]:
        named = _named_parts(files, {path.parent for path in unknown})
        rest = [path for path in rest if path not in named]
    reasons = dict.fromkeys(recordings, unlisted) | passed_over(recordings)
    return [
        (name_below(path, root), reasons.get(path) or _reason(path)) for path in sorted(rest, key=natural_key)
    ]


def by_reason(skipped: Iterable[tuple[str, str]], limit: int) -> list[str]:
    """One phrase for each reason, with at most `limit` of its files."""
    names = defaultdict(list)
    for name, reason in skipped:
        names[reason].append(name)
    return [f"{some(found, limit)}: {reason}" for reason, found in names.items()]


def _named_parts(files: Sequence[StudyFile], folders: set[Path]) -> set[Path]:
    """The parts that the headers in `folders` name, which need not share their names."""
    found: set[Path] = set()
    for file in files:
        if file.path.parent in folders:
            with contextlib.suppress(UserError, OSError):  # it is reported when the file is read
                found.update(format_of(file.path).parts(file.path))
    return found


def _reason(path: Path) -> str:
    if path.is_dir():
        return "by convention no raw data" if path.name in NOT_DATA else "the folder of a run"
    if "_events" in path.stem.lower() or "intervalmarker" in path.stem.lower():
        return "events that no recording of the study uses; NAME_events.csv must lie beside NAME.edf"
    try:
        return _BY_FORMAT.get(format_of(path).name, "no recording")
    except UserError as error:
        cause = str(error).removeprefix(f"{path} ").rstrip(".")
        return "in no format that can be read" if cause.startswith("is in no format") else f"it {cause}"

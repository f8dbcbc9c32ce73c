"""A fitted model's arrays on disk, with a record of whose data they saw."""

import json
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from creativenet.errors import UserError
from creativenet.files import plain, whole_file
from creativenet.models.contract import Arrays
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

WEIGHTS = "weights.safetensors"
Seen = dict[str, list[str]]  # subject -> hashes of their recordings


def save_weights(path: Path, state: Mapping[str, np.ndarray], about: Mapping[str, Any]) -> None:
    arrays = {name: np.asarray(array, order="C") for name, array in state.items()}
    with whole_file(path) as partial:
        partial.write_bytes(safetensors.numpy.save(arrays, {"creativenet": json.dumps(plain(about))}))


def load_weights(path: Path, arrays: bool = True) -> tuple[Arrays, dict[str, Any]]:
    """The arrays (unless `arrays` is false), and what was saved about them."""
    try:
        with safetensors.safe_open(path, "numpy") as file:
            about = json.loads((file.metadata() or {})["creativenet"])
            names = file.keys() if arrays else []
            return {name: file.get_tensor(name) for name in names}, about
    except (OSError, KeyError, ValueError, safetensors.SafetensorError) as error:
        raise UserError(
            f"{path} is missing, damaged, or not a weights file of CreativeNet ({error}). "
            f"Use a {WEIGHTS} that 'creativenet train' or 'creativenet pretrain' wrote."
        ) from None


def seen_in(windows: Windows, rows: np.ndarray, earlier: Mapping[str, Iterable[str]]) -> Seen:
    """The subjects and recordings behind `rows`, added to `earlier`."""
    used = set(windows.table["recording"].iloc[rows].unique())
    seen = {subject: set(hashes) for subject, hashes in earlier.items()}
    for recording in windows.study.recordings:
        if recording.name in used:
            seen.setdefault(recording.subject, set()).add(recording.sha256)
    return {subject: sorted(hashes) for subject, hashes in seen.items()}


def already_seen(seen: Seen, windows: Windows, subjects: Iterable[str]) -> list[str]:
    """Those of `subjects` that `seen` holds: under the same name, or by a recording's content."""
    hashes = {digest for digests in seen.values() for digest in digests}
    known = {recording.subject for recording in windows.study.recordings if recording.sha256 in hashes}
    return [subject for subject in subjects if subject in seen or subject in known]


def find_weights(source: str) -> list[Path]:
    """A weights file, the folder that holds one, or those of all the folds of a run."""
    path = Path(source).expanduser()
    found = [path] if path.is_file() else [*path.glob(WEIGHTS), *sorted(path.glob(f"folds/*/{WEIGHTS}"))]
    if not found:
        raise UserError(
            f"model.weights={source} holds no {WEIGHTS}. Give that file, a run's folder, "
            "or the output_dir of 'creativenet pretrain'."
        )
    return found


def weights_for(source: str, windows: Windows, tested: Collection[str]) -> Path:
    """Of the weights in `source`, the first that have seen the fewest of the `tested` subjects."""
    return min(
        find_weights(source),
        key=lambda path: len(already_seen(load_weights(path, False)[1]["saw"], windows, tested)),
    )


def refuse_tested_recordings(source: str, windows: Windows, folds: Iterable[Fold]) -> None:
    """Weights record the recordings that they were trained on, and not which parts of them."""
    hashes = {recording.name: recording.sha256 for recording in windows.study.recordings}
    for fold in folds:
        path = weights_for(source, windows, windows.by_subject(fold.test))
        saw = {digest for digests in load_weights(path, False)[1]["saw"].values() for digest in digests}
        if both := [
            name for name in windows.table["recording"].iloc[fold.test].unique() if hashes[name] in saw
        ]:
            raise UserError(
                f"model.weights={source} was trained on {both[0]}, which this run tests, so its score "
                "would be too high. Train those weights on other recordings, or leave this one out. If they "
                "saw none of its test windows, set split.allow_leakage=true."
            )

"""A recording's channels: which are EEG, which are good, and where they lie."""

from collections.abc import Iterable, Sequence

import numpy as np

from creativenet.preprocessing.step import Raw
from creativenet.recordings.channels import types_of


def samples(raw: Raw) -> np.ndarray:
    """(channels, samples): the recording's own array. `get_data` would copy gigabytes at every step."""
    return np.asarray(raw._data)


def rows_of(raw: Raw, *kinds: str) -> list[int]:
    return [row for row, kind in enumerate(types_of(raw)) if kind in kinds]


def good_rows(raw: Raw, kind: str = "eeg") -> list[int]:
    """Sorted by name, so that no seeded result depends on the order of the channels in the file."""
    rows = [row for row in rows_of(raw, kind) if raw.ch_names[row] not in raw.info["bads"]]
    return sorted(rows, key=lambda row: raw.ch_names[row])


def names(raw: Raw, rows: Iterable[int]) -> list[str]:
    return [raw.ch_names[row] for row in rows]


def find(wanted: Iterable[str], channels: Sequence[str]) -> list[int]:
    """The rows of those of `wanted` that exist, in any letter case."""
    known = {name.casefold(): row for row, name in enumerate(channels)}
    return [known[name.casefold()] for name in wanted if name.casefold() in known]


def positions(raw: Raw, rows: Sequence[int]) -> np.ndarray:
    """(rows, 3) in metres, in the head frame."""
    return np.array([raw.info["chs"][row]["loc"][:3] for row in rows]).reshape(-1, 3)


def placed(raw: Raw, rows: Sequence[int]) -> list[int]:
    """Those of `rows` that have a position."""
    return [
        row for row, at in zip(rows, positions(raw, rows), strict=True) if np.isfinite(at).all() and at.any()
    ]


def set_aside(raw: Raw, channels: Iterable[str]) -> None:
    """Keep `channels` in the recording, but no longer as EEG."""
    raw.set_channel_types(dict.fromkeys(channels, "misc"), on_unit_change="ignore")


def principal_axes(signal: np.ndarray) -> np.ndarray:
    """(channels, rank): the directions in which a (channels, samples) signal varies."""
    variances, axes = np.linalg.eigh(np.cov(signal))
    return np.asarray(axes[:, variances > 1e-9 * variances[-1]])

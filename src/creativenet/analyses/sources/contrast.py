"""Source power in each trial, and one subject's contrast between two classes."""

from dataclasses import dataclass

import numpy as np

from creativenet.analyses.sources.inverse import Inverse
from creativenet.analyses.sources.spectra import band_covariances, segment_spectra
from creativenet.errors import UserError
from creativenet.windows import Windows

SEGMENT_S = 2.0  # resolves the half-hertz edges of the paper's bands
_WINDOWS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class SubjectTask:
    subject: str
    windows: Windows  # this subject's, of the two classes
    first: str  # the class that the other is subtracted from
    weights: np.ndarray  # (bands, frequencies)
    inverse: Inverse
    keep_trials: bool


@dataclass(frozen=True, eq=False)
class Contrast:
    """Maps are (bands, sources)."""

    subject: str
    change_db: np.ndarray  # mean log power of the first class, less that of the second
    # The difference in power, as a share of the band's mean power over all sources. A ratio is flat
    # wherever one source outshines the rest; it is the difference that peaks at the source.
    difference: np.ndarray
    in_first: np.ndarray  # (trials,)
    trials_db: np.ndarray | None  # (trials, bands, sources)


def segment_length(windows: Windows) -> int:
    return min(windows.geometry.n_samples, round(SEGMENT_S * windows.study.sfreq))


def subject_contrast(task: SubjectTask) -> Contrast:
    """A trial is one block. Its windows are pooled, because they are not independent of each other."""
    table = task.windows.table
    trials = list(table.groupby("block").indices.values())
    in_first = np.array([table["label"].iloc[rows[0]] == task.first for rows in trials])
    trials_db = np.array([_trial_db(task, rows) for rows in trials])
    first_db, second_db = (trials_db[side].mean(axis=0, dtype=float) for side in (in_first, ~in_first))
    first, second = 10 ** (first_db / 10), 10 ** (second_db / 10)
    difference = 2 * (first - second) / (first + second).mean(axis=1, keepdims=True)
    return Contrast(
        task.subject, first_db - second_db, difference, in_first, trials_db if task.keep_trials else None
    )


def _trial_db(task: SubjectTask, rows: np.ndarray) -> np.ndarray:
    windows, length = task.windows, segment_length(task.windows)
    covariances = sum(
        len(part)
        * band_covariances(segment_spectra(windows.read(part), length, windows.study.sfreq), task.weights)
        for part in np.array_split(rows, -(-len(rows) // _WINDOWS_AT_ONCE))
    )
    power = task.inverse.power(np.asarray(covariances) / len(rows))
    if not (power > 0).all():
        first = windows.table.iloc[rows[0]]
        raise UserError(
            f"{first['recording']} holds no signal in the trial at "
            f"{first['start'] / windows.study.sfreq:.1f} s. Cover it with a BAD_ event, or leave the "
            "subject out with data.subjects."
        )
    return (10 * np.log10(power)).astype(np.float32)

"""What the plain scripts share. Each is run as `python SCRIPT STUDY PREDICTIONS`.

Of a run's PREDICTIONS they read only which subjects each fold tests.
"""

import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import mne
import numpy as np
import pandas as pd
from sklearn.metrics import balanced_accuracy_score

mne.set_log_level("error")
Raw = mne.io.BaseRaw


def windows(raw: Raw) -> np.ndarray:
    """Of 4 s, every second."""
    return mne.make_fixed_length_epochs(raw, 4, overlap=3).get_data()


def eegmat(features: Callable[[Raw], np.ndarray]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each window's features, label and subject."""
    parts, labels, subjects = [], [], []
    for path in sorted(Path(sys.argv[1]).glob("*.edf")):
        raw = mne.io.read_raw_edf(path, exclude=["EEG A2-A1", "ECG ECG"], preload=True).filter(
            1, 40, phase="minimum"
        )
        parts.append(features(raw.crop(tmax=raw.times[-1] - 2)))  # each file ends in 2 s of flat padding
        labels += [int(path.stem.endswith("_2"))] * len(parts[-1])
        subjects += [path.stem[:9]] * len(parts[-1])
    return np.concatenate(parts), np.array(labels), np.array(subjects)


def folds(subjects: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for tested in pd.read_csv(sys.argv[2]).groupby("fold")["subject"].unique():
        test = np.isin(subjects, tested)
        yield np.flatnonzero(~test), np.flatnonzero(test)


def score(labels: np.ndarray, predicted: np.ndarray, subjects: np.ndarray) -> float:
    people = [subjects == subject for subject in np.unique(subjects)]
    return float(np.mean([balanced_accuracy_score(labels[own], predicted[own]) for own in people]))

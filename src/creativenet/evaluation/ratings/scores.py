"""Scores of predicted ratings. A score that the data leave undefined is NaN."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import orth

from creativenet.windows.groups import places_of

UNITS = ("subject", "session", "recording", "block")
FEWEST_TRIALS = 5  # for a partial correlation: a mean and a trend leave three degrees of freedom
TRIALS_PER_COSINE = 5  # what repeats more slowly than every ten trials counts as drift


def correlation(true: np.ndarray, predicted: np.ndarray) -> float:
    """Pearson's r. NaN if the true values are all equal; 0 if only the predictions are."""
    if not varies(true):
        return np.nan
    if not varies(predicted):
        return 0.0
    one, other = true - true.mean(), predicted - predicted.mean()
    return float(np.clip(one @ other / np.sqrt((one @ one) * (other @ other)), -1, 1))


def score(true: np.ndarray, predicted: np.ndarray) -> dict[str, float]:
    """`pearson_r`, `r2` (one less the squared error's share of the variance of `true`) and `mae`."""
    errors = predicted - true
    return {
        "pearson_r": correlation(true, predicted),
        "r2": float(1 - np.square(errors).mean() / true.var()) if varies(true) else np.nan,
        "mae": float(np.abs(errors).mean()),
    }


def varies(values: np.ndarray) -> bool:
    return len(values) > 1 and bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def unit_codes(table: pd.DataFrame, unit: str) -> np.ndarray:
    """Numbers the subjects, sessions, recordings or blocks of `table`, in the order of their first rows."""
    codes = pd.factorize(table["subject"])[0]
    if unit != "subject" and unit in table:
        codes = pd.factorize(codes * len(table) + pd.factorize(table[unit], use_na_sentinel=False)[0])[0]
    return codes


def is_constant(values: np.ndarray, codes: np.ndarray) -> bool:
    """Whether all rows with one code have one value."""
    return bool((values == values[np.unique(codes, return_index=True)[1]][codes]).all())


def rated_unit(table: pd.DataFrame, ratings: np.ndarray) -> str:
    """The largest of subject, session, recording and block within which the rating never changes."""
    return next((unit for unit in UNITS if is_constant(ratings, unit_codes(table, unit))), "block")


@dataclass(frozen=True, eq=False)
class Residuals:
    """One subject's tested trials, less all that the EEG must not be credited with."""

    true: np.ndarray
    predicted: np.ndarray
    stimuli: np.ndarray  # codes; -1 where there is none
    freedom: int  # trials, less the terms that were removed

    @property
    def r(self) -> float:
        return correlation(self.true, self.predicted) if self.freedom > 1 else np.nan


def residuals(
    predictions: pd.DataFrame, unit: str, stimulus: str | None = None, stimuli_seen: bool = False
) -> dict[str, Residuals]:
    """For each subject, what `partial_r` correlates.

    Windows are averaged over each `unit`, and units that were partly trained on are left out. From ratings
    and predictions alike, least squares then removes the means of sessions and recordings, a trend, slow
    cosines, the clock's prediction and the neighbouring trials' ratings. With `stimuli_seen`, each value of
    the column `stimulus` also loses its mean: the subject's own if they met it again, else everyone's.
    """
    if "trial_trained_on" in predictions:
        predictions = predictions[~predictions["trial_trained_on"].to_numpy(bool)]
    if predictions.empty:
        return {}
    order = np.argsort(predictions["block"].to_numpy(), kind="stable")
    table = predictions.iloc[order]
    codes = unit_codes(table, unit)
    first, counts = np.unique(codes, return_index=True, return_counts=True)[1:]

    def mean(column: str) -> np.ndarray:
        return np.bincount(codes, table[column].to_numpy(float)) / counts

    # A fold's training mean is low where its test ratings are high, which would count against the model.
    true, predicted = table["label"].to_numpy(float)[first], mean("predicted") - mean("predicted_by_mean")
    clock = mean("predicted_by_clock") if "predicted_by_clock" in table else np.zeros(len(first))
    subjects, names = pd.factorize(table["subject"].iloc[first])
    stimuli = pd.factorize(table[stimulus].iloc[first])[0] if stimulus else np.full(len(first), -1)
    offsets = [unit_codes(table, level)[first] for level in ("session", "recording")]
    people = list(places_of(subjects).values())
    bases, once = [], np.zeros(len(first), bool)
    for own in people:
        values, times = np.unique(stimuli[own], return_counts=True)
        again = stimuli[own, None] == values[(times > 1) & stimuli_seen]
        once[own] = ~again.any(1) & stimuli_seen
        drift = _drift(true[own], clock[own], [level[own] for level in offsets])
        bases.append(orth(np.hstack([again, drift[:, : max(2, (len(own) - again.shape[1]) // 2)]]), 1e-9))
    pair = np.column_stack([true, predicted])
    left, lost = _less(pair, people, bases, np.where(once, stimuli + 1, -1))
    found = {}
    for name, own, basis in zip(names, people, bases, strict=True):
        real = np.abs(left[own]).max(0) > 1e-6 * np.abs(pair[own]).max(0)  # and not rounding error
        freedom = int(len(own) - basis.shape[1] - lost[own].sum()) * (len(own) >= FEWEST_TRIALS)
        found[str(name)] = Residuals(left[own, 0] * real[0], left[own, 1] * real[1], stimuli[own], freedom)
    return found


def _less(
    pair: np.ndarray, people: list[np.ndarray], bases: list[np.ndarray], shared: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`pair` (trials, 2) less its least-squares fit, and each trial's share of a lost degree of freedom.

    The fit has an orthonormal basis for each subject's rows, and a mean over all subjects for each code in
    `shared` but -1. Removing one kind after the other would put part of the first back, so they alternate.
    """
    left, rows = pair.copy(), shared >= 0
    codes = shared[rows]
    counts, lost = np.bincount(codes)[codes], np.zeros(len(pair))
    for _ in range(500 if rows.any() else 1):
        before = left.copy()
        left[rows] -= np.column_stack([np.bincount(codes, one)[codes] / counts for one in left[rows].T])
        for own, basis in zip(people, bases, strict=True):
            left[own] -= basis @ (basis.T @ left[own])
        if (np.abs(left - before).max(0) <= 1e-9 * np.abs(pair).max(0)).all():
            break
    lost[rows] = 1 / counts
    return left, lost


def _drift(ratings: np.ndarray, clock: np.ndarray, offsets: list[np.ndarray]) -> np.ndarray:
    """(trials, terms), the most important first. They may use up half of the degrees of freedom."""
    n = len(ratings)
    progress, centred = (np.arange(n) + 0.5) / n, ratings - ratings.mean()
    padded = np.pad(centred, 2)
    groups = max(offsets, key=lambda codes: (np.bincount(codes) >= 4).sum())
    terms = [
        np.ones(n),
        progress,
        *[groups == code for code in np.flatnonzero(np.bincount(groups) >= 4) if np.ptp(groups)],
        padded[1:-3] + padded[3:-1],
        clock - clock.mean(),
        *[np.cos(np.pi * k * progress) for k in range(2, n // TRIALS_PER_COSINE + 1)],
        padded[:-4] + padded[4:],
    ]
    matrix = np.column_stack(terms).astype(float)
    return np.asarray(matrix / np.abs(matrix).max(0).clip(1e-300))

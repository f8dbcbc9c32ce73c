"""Scores of predicted ratings. A score that the data leave undefined is NaN."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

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
    the column `stimulus` first loses its mean.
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
    pair, lost = np.column_stack([true, predicted]), np.zeros(len(first))
    if stimuli_seen:
        pair, lost = _less_stimuli(pair, subjects, stimuli)
    found = {}
    for number, name in enumerate(names):
        own = subjects == number
        drift = _drift(pair[own, 0], clock[own], [level[own] for level in offsets])
        weights, _, rank, _ = np.linalg.lstsq(drift, pair[own])
        left = pair[own] - drift @ weights
        left[:, np.abs(left).max(0) <= 1e-7 * np.abs([true[own], predicted[own]]).max(1)] = 0  # rounding
        freedom = int(own.sum() - rank - lost[own].sum()) * (own.sum() >= FEWEST_TRIALS)
        found[str(name)] = Residuals(left[:, 0], left[:, 1], stimuli[own], int(freedom))
    return found


def _less_stimuli(
    pair: np.ndarray, subjects: np.ndarray, stimuli: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """`pair` less the means of subjects and stimuli, and each trial's share of a lost degree of freedom.

    A stimulus that a subject met again has a mean for that subject; others have one over all subjects.
    """
    personal = pd.factorize(subjects * (stimuli.max() + 2) + stimuli + 1)[0]
    cells = np.where(np.bincount(personal)[personal] > 1, personal, personal.max() + 2 + stimuli)
    for _ in range(50):  # alternating, for designs in which not everyone met every stimulus
        for groups in (subjects, cells):
            sums = np.column_stack([np.bincount(groups, column) for column in pair.T])
            pair = pair - sums[groups] / np.bincount(groups)[groups, None]
    return pair, 1 / np.bincount(cells)[cells]


def _drift(ratings: np.ndarray, clock: np.ndarray, offsets: list[np.ndarray]) -> np.ndarray:
    """(trials, terms): the most important terms, up to half as many as there are trials."""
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
    matrix = np.column_stack(terms[: max(2, n // 2)]).astype(float)
    return np.asarray(matrix / np.abs(matrix).max(0).clip(1e-300))

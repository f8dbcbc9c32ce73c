"""Scores and tests of a predicted rating, which credit neither drift, people nor stimuli to the EEG.

First come the scores, then what the folds give away without any EEG (`RatingDesign`), then the tests. A score
that the data leave undefined is NaN.

Warns
-----
shared_ratings
    Most test windows belong to trials that were partly trained on, so there is no test. Use a split that
    keeps trials whole.
rating_drifts
    Time alone predicts the ratings (r ≥ 0.4, and more than chance does). Go by `partial_r`, and present the
    trials in random order.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.linalg import orth

from creativenet.caveats import Caveat
from creativenet.evaluation.design import Design
from creativenet.evaluation.metrics import mean_of
from creativenet.evaluation.uncertainty import (
    ALPHA,
    FEWEST_SUBJECTS,
    Interval,
    over_subjects,
    p_above,
    variance_factor,
)
from creativenet.splits.fold import Fold, Timeline
from creativenet.windows.groups import places_of, rows_by
from creativenet.windows.metadata import is_timing

SCORES = ("pearson_r", "partial_r", "r2", "mae")
UNITS = ("subject", "session", "recording", "block")
FEWEST_TRIALS = 5  # for a partial correlation: a mean and a trend leave three degrees of freedom
TRIALS_PER_COSINE = 5  # what repeats more slowly than every ten trials counts as drift
NEIGHBOURS = 4  # training trials that the clock interpolates between
FEWEST_STIMULI = 4  # a column with fewer values names conditions
MOST_STIMULI = 1000  # one with more holds measurements
STIMULUS_P = 0.01  # shared among the columns that are tried
DRIFTING = 0.4  # the clock's r from which a run is warned
LUCK = 2.2  # standard errors of r that the best of the clocks rarely reaches without drift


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


@dataclass(frozen=True)
class RatingDesign(Design):
    """`clocks` hold Pearson's r."""

    unit: str = "block"  # the largest of block, recording, session and subject that has one rating
    trained_on: float = 0.0  # the share of test windows whose unit was partly trained on
    stimulus: str | None = None  # the column whose values explain the ratings
    stimuli_seen: bool = False  # whether tested values of that column were trained on
    drifts: bool = False  # whether a clock scores well, and more than chance gives on this many trials


def references(table: pd.DataFrame, ratings: np.ndarray, *folds: Fold) -> dict[str, np.ndarray]:
    """The columns of the predictions table that need no model, for the test rows of `folds`.

    Parameters
    ----------
    table : DataFrame
        The window table.
    ratings : ndarray, shape (windows,)

    Returns
    -------
    dict
        `predicted_by_mean` is the mean training rating, of the subject's own windows if there are any.
        `predicted_by_clock` interpolates between the training trials that are nearest in order.
        `trial_trained_on` says whether other windows with this very rating were trained on.
    """
    trials = _Trials(table, ratings)
    found = [trials.references(fold) for fold in folds]
    return {name: np.concatenate([one[name] for one in found]) for name in found[0]}


def describe_ratings(
    table: pd.DataFrame, ratings: np.ndarray, folds: Sequence[Fold], facts: Sequence[str] = ()
) -> RatingDesign:
    """As `describe_design`, for ratings (windows,). `facts` are the columns that may name a stimulus."""
    trials, timeline = _Trials(table, ratings), Timeline(table)
    tested = np.concatenate([fold.test for fold in folds])
    found = references(table, ratings, *folds)
    rules = {
        "neighbour": found["predicted_by_clock"],
        "trend": np.concatenate([trials.trend(fold) for fold in folds]),
    }
    people, true = [own for _, own in sorted(places_of(trials.subjects[tested]).items())], ratings[tested]
    clocks = {
        name: float(np.nan_to_num(mean_of([correlation(true[own], said[own]) for own in people])))
        for name, said in rules.items()
    }
    stimulus, seen = find_stimulus(table, ratings, facts), False
    if stimulus:
        values = pd.factorize(table[stimulus])[0]
        known = [np.isin(values[fold.test], values[fold.taught]) & (values[fold.test] >= 0) for fold in folds]
        seen = bool((np.concatenate(known) & ~found["trial_trained_on"]).any())
    return RatingDesign(
        clocks=clocks,
        overlap=any(timeline.touches(fold.test, fold.development).any() for fold in folds),
        single_block=False,
        shared_training=any(np.ptp(trials.subjects[np.r_[fold.train, fold.test]]) > 0 for fold in folds),
        unit=trials.unit,
        trained_on=float(found["trial_trained_on"].mean()),
        stimulus=stimulus,
        stimuli_seen=seen,
        drifts=max(clocks.values()) >= max(DRIFTING, LUCK / len(np.unique(trials.codes[tested])) ** 0.5),
    )


def find_stimulus(table: pd.DataFrame, ratings: np.ndarray, facts: Sequence[str]) -> str | None:
    """The column of `facts` whose repeated values best explain the trials' ratings, if any clearly does.

    Values may explain them for everyone alike, or for each subject in their own way. They must do so beyond
    each subject's drift, and numbers beyond a smooth curve, which a second scale would follow.
    """
    unit = rated_unit(table, ratings)
    first = np.unique(unit_codes(table, unit), return_index=True)[1]
    trials, own = table.iloc[first], ratings[first]
    subjects, found = pd.factorize(trials["subject"])[0], {}
    for name in facts if unit != "subject" else ():
        codes = pd.factorize(trials[name])[0]
        known = codes >= 0
        if not FEWEST_STIMULI <= codes.max() + 1 < min(known.sum(), MOST_STIMULI) or is_timing(trials[name]):
            continue
        numbers = pd.to_numeric(trials[name], errors="coerce").to_numpy(float)[known]
        curve = np.empty((known.sum(), 0))
        if np.isfinite(numbers).all():
            if abs(correlation(stats.rankdata(numbers), stats.rankdata(own[known]))) > 0.99:
                continue  # the rating itself, under another name
            curve = np.vander((numbers - numbers.mean()) / numbers.std(), 3)[:, :2]
        found[name] = _p_of_values(own[known], codes[known], subjects[known], curve)
    best = min(found, key=lambda name: found[name], default=None)
    return best if best and found[best][0] < np.log(STIMULUS_P / len(found)) else None


def _p_of_values(
    ratings: np.ndarray, codes: np.ndarray, subjects: np.ndarray, curve: np.ndarray
) -> tuple[float, float]:
    """The log p-value of the better of two F-tests, for shared and personal effects; then its error."""
    shared, personal, lost = [], np.zeros(4), 0
    for _, own in sorted(places_of(subjects).items()):
        progress = (np.arange(len(own)) + 0.5) / len(own)
        slow = np.cos(np.pi * progress[:, None] * np.arange(len(own) // TRIALS_PER_COSINE + 1))
        columns = np.column_stack([ratings[own], curve[own], codes[own, None] == np.arange(codes.max() + 1)])
        shared.append(columns - slow @ np.linalg.lstsq(slow, columns)[0])
        personal += _fits(shared[-1], curve.shape[1], slow.shape[1])
        lost += slow.shape[1]
    tests = [(0.0, 0.0)]
    for explained, between, error, within in (_fits(np.vstack(shared), curve.shape[1], lost), personal):
        if between > 0 and within > 0 and explained > 1e-18 * np.square(ratings).sum():
            ratio = explained / between / max(error / within, 1e-12 * explained)
            tests.append((float(np.log(max(stats.f.sf(ratio, between, within), 1e-300))), error / within))
    return min(tests)


def _fits(columns: np.ndarray, n_curves: int, lost: int) -> np.ndarray:
    """The sums of squares, each with its degrees of freedom, that a column's values explain and leave.

    `columns` holds the ratings, `n_curves` smooth terms, and then one indicator for each value.
    """
    fits = []
    for terms in (columns[:, 1 : 1 + n_curves], columns[:, 1:]):
        terms = terms[:, np.abs(terms).max(0, initial=0) > 1e-9]
        weights, _, rank, _ = np.linalg.lstsq(terms, columns[:, 0], rcond=1e-9)
        fits.append((np.square(columns[:, 0] - terms @ weights).sum(), rank))
    (before, few), (after, many) = fits
    return np.array([before - after, many - few, after, len(columns) - lost - many])


def rating_caveats(design: RatingDesign, name: str) -> list[Caveat]:
    """What `pearson_r` may owe to something other than the EEG. `name` is the rating's."""
    caveats = []
    if design.stimuli_seen:
        message = (
            f"Trials with the same '{design.stimulus}' have similar values of '{name}', and are in both the "
            "training and the test set. A model can score by recognising the stimulus; partial_r leaves that "
            f"out. To test on unseen stimuli, use split=group_kfold split.by={design.stimulus}."
        )
        caveats.append(Caveat("stimulus_confound", message))
    if design.trained_on > 0.5:
        word = {"block": "trial"}.get(design.unit, design.unit)
        way = {"block": "split=within_subject", "subject": "split=loso"}
        message = (
            f"All windows of one {word} share a value of '{name}', and {design.trained_on:.0%} of the test "
            f"windows are from a {word} that was also trained on. A model can score by recognising it. Use "
            f"{way.get(design.unit, f'split=group_kfold split.by={design.unit}')}."
        )
        caveats.append(Caveat("shared_ratings", message))
    elif design.drifts:
        message = (
            f"'{name}' drifts: the time of a trial alone predicts it with r = {design.clock:.2f} on these "
            "folds. EEG drifts too, so pearson_r, r2 and mae may reflect time. Go by partial_r, from which "
            "drift is removed."
        )
        caveats.append(Caveat("rating_drifts", message))
    return caveats


class _Trials:
    """The units that share a rating, each with its place in its subject's sequence."""

    def __init__(self, table: pd.DataFrame, ratings: np.ndarray) -> None:
        self.unit, self.ratings = rated_unit(table, ratings), ratings
        self.codes, self.subjects = unit_codes(table, self.unit), pd.factorize(table["subject"])[0]
        first = np.unique(self.codes, return_index=True)[1]
        self.values, self.owners = ratings[first], self.subjects[first]
        places = np.argsort(np.argsort(self.owners, kind="stable")) - np.searchsorted(
            np.sort(self.owners), self.owners
        )
        self.progress = (places + 0.5) / np.bincount(self.owners)[self.owners]

    def references(self, fold: Fold) -> dict[str, np.ndarray]:
        learnt, mean, clock = fold.taught, np.empty(len(fold.test)), np.empty(len(fold.test))
        for own, teachers in self._by_subject(fold):
            mean[own] = self.ratings[teachers].mean()
            clock[own] = self._interpolated(np.unique(self.codes[teachers]), self.codes[fold.test[own]])
        trained_on = np.isin(self.codes[fold.test], self.codes[learnt])
        return {
            "predicted_by_mean": mean,
            "predicted_by_clock": np.where(trained_on, self.ratings[fold.test], clock),
            "trial_trained_on": trained_on,
        }

    def _interpolated(self, known: np.ndarray, asked: np.ndarray) -> np.ndarray:
        """At each `asked` unit, the nearest `known` ratings weighted by inverse distance.

        Units at the same place are taken together, so the cost does not grow with the square of the people.
        """
        most = min(NEIGHBOURS * len(np.unique(self.owners[known])), len(known))
        places, at, counts = np.unique(self.progress[known], return_inverse=True, return_counts=True)
        wanted, back = np.unique(self.progress[asked], return_inverse=True)
        sums, found = np.bincount(at, self.values[known]), []
        for start in range(0, len(wanted), 256):
            distances = np.abs(wanted[start : start + 256, None] - places)
            order = np.argsort(distances)
            last = (np.cumsum(counts[order], axis=1) < most).sum(axis=1, keepdims=True)
            reach = np.take_along_axis(distances, np.take_along_axis(order, last, 1), 1)
            weights = (distances <= reach + 1e-12) / (distances + 1e-9)
            found.append(weights @ sums / (weights @ counts))
        return np.asarray(np.concatenate(found)[back])

    def trend(self, fold: Fold) -> np.ndarray:
        """A straight line through the training ratings, at the test rows."""
        line, progress = np.empty(len(fold.test)), self.progress[self.codes]
        for own, teachers in self._by_subject(fold):
            weights = np.linalg.lstsq(np.vander(progress[teachers], 2), self.ratings[teachers])[0]
            line[own] = np.vander(progress[fold.test[own]], 2) @ weights
        return line

    def _by_subject(self, fold: Fold) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each tested subject's places among the test rows, and their training rows.

        Subjects without any come last, together, with everyone's.
        """
        learnt, tested = fold.taught, places_of(self.subjects[fold.test])
        own = rows_by(self.subjects, learnt)
        seen = [(places, own[subject]) for subject, places in tested.items() if subject in own]
        unseen = [places for subject, places in tested.items() if subject not in own]
        return [*seen, (np.concatenate(unseen), learnt)] if unseen else seen


def rating_scores(predictions: pd.DataFrame, design: RatingDesign | None) -> dict[str, Any]:
    """`Task.scores`, and those of the `training_mean`.

    Scores are each subject's own, so that differences between people earn nothing. Where each subject has
    one rating, the correlations and `r2` are instead over subjects, each with their mean prediction.
    """
    unit = design.unit if design else rated_unit(predictions, predictions["label"].to_numpy(float))
    left = _residuals(predictions, unit, design)
    subjects = {
        str(subject): _subject(rows, left.get(str(subject)))
        for subject, rows in predictions.groupby("subject", sort=False, observed=True)
    }
    everyone = list(subjects.values())
    factor = variance_factor(design is None or design.shared_training, predictions["fold"].nunique())
    found = over_subjects(everyone, SCORES, factor)
    mean, chance, intervals = found["mean"], found["chance"], found["intervals"]
    if unit == "subject":
        true, predicted, by_mean = _people(predictions)
        over_people = score(true, predicted) | {"partial_r": correlation(true, predicted - by_mean)}
        mean |= {key: over_people[key] for key in ("pearson_r", "partial_r", "r2")}
        chance["r2"] = score(true, by_mean)["r2"]
        intervals |= {key: _fisher(mean[key], (len(true) - 3) / factor) for key in ("pearson_r", "partial_r")}
    elif len(everyone) == 1:
        intervals["pearson_r"] = everyone[0]["interval"]
    return {
        "between_subjects": unit == "subject",
        **found,
        "training_mean": {key: chance[key] for key in ("pearson_r", "r2", "mae")},
        "subjects": subjects,
    }


def partial_r(predictions: pd.DataFrame, design: RatingDesign) -> float:
    """The run's `partial_r` alone."""
    if design.unit == "subject":
        true, predicted, by_mean = _people(predictions)
        return correlation(true, predicted - by_mean)
    return mean_of([one.r for one in _residuals(predictions, design.unit, design).values()])


def partial_r_interval(predictions: pd.DataFrame, design: RatingDesign) -> Interval:
    """`partial_r`, give or take the most that meaningless ratings reach on so many trials or people."""
    left = _residuals(predictions, design.unit, design).values()
    freedom = sum(max(one.freedom, 0) for one in left) if left else predictions["subject"].nunique()
    luck = float(np.tanh(special.ndtri(1 - ALPHA / 2) / np.sqrt(max(freedom - 2, 1))))
    r = float(np.nan_to_num(partial_r(predictions, design)))
    return max(r - luck, -1.0), min(r + luck, 1.0)


def rating_test(predictions: pd.DataFrame, design: RatingDesign) -> dict[str, Any]:
    """Whether `partial_r` exceeds 0. Returns `p`, or None and the `reason` why no valid test exists.

    Subjects who rated the same stimuli share their luck with them. The effect must then also hold over
    stimuli, and the larger p-value counts (Clark 1973).
    """
    if reason := obstacle(design):
        return {"p": None, "reason": reason}
    n_folds, n = predictions["fold"].nunique(), predictions["subject"].nunique()
    factor = variance_factor(design.shared_training, n_folds)
    left = [one for one in _residuals(predictions, design.unit, design).values() if np.isfinite(one.r)]
    if design.unit != "subject" and not (n := len(left)):
        return {"p": None, "reason": nothing_left(design)}
    if n < FEWEST_SUBJECTS:
        reason = f"A test over subjects needs at least {FEWEST_SUBJECTS} with a partial r; this run has {n}."
        return {"p": None, "reason": f"{reason} 'creativenet audit' can test the score by permutation."}
    if design.unit == "subject":
        p, name = _p_of(partial_r(predictions, design), (n - 3) / factor), "Fisher's z-test over subjects"
    else:
        p, name = p_above(np.array([one.r for one in left]), 0, factor), "t-test over subjects"
    name = f"one-sided {name}" + ", corrected for shared training data" * (factor > 1)
    if design.stimulus and not design.stimuli_seen and (over_stimuli := _p_over_stimuli(left)) is not None:
        p = max(p, over_stimuli)
        name += f", and Fisher's z-test over the values of '{design.stimulus}', the larger p-value counting"
    return {"p": p, "reason": None, "name": name, "score": "partial_r", "against": 0.0, "n_subjects": n}


def obstacle(design: RatingDesign) -> str | None:
    """Why no test of any kind is valid."""
    if design.overlap:
        return "Test windows share samples with training windows, so a model can score from memory."
    if design.trained_on > 0.5:
        return "The ratings that are tested were also trained on, through other windows that share them."
    return None


def nothing_left(design: RatingDesign) -> str:
    """Why no subject has a partial r."""
    known = f"drift and '{design.stimulus}'" if design.stimuli_seen else "drift"
    return f"No subject has five or more test trials whose ratings differ beyond {known}."


def _residuals(predictions: pd.DataFrame, unit: str, design: RatingDesign | None) -> dict[str, Residuals]:
    if unit == "subject":
        return {}
    return residuals(
        predictions, unit, *((design.stimulus, design.stimuli_seen) if design else (None, False))
    )


def _subject(rows: pd.DataFrame, left: Residuals | None) -> dict[str, Any]:
    true, predicted, by_mean = rows[["label", "predicted", "predicted_by_mean"]].to_numpy(float).T
    scores = score(true, predicted)
    return {
        **scores,
        "partial_r": left.r if left else np.nan,
        "chance": score(true, by_mean) | {"pearson_r": 0.0, "partial_r": 0.0},
        "interval": _fisher(scores["pearson_r"], (len(left.true) if left else 0) - 3),
    }


def _people(predictions: pd.DataFrame) -> np.ndarray:
    """(3, subjects): each one's rating, mean prediction and training mean."""
    columns = ["label", "predicted", "predicted_by_mean"]
    return np.asarray(predictions.groupby("subject", observed=True)[columns].mean().to_numpy(float).T)


def _p_over_stimuli(left: list[Residuals]) -> float | None:
    """From each stimulus's mean rating and prediction; None where subjects share no stimulus."""
    stimuli = np.concatenate([one.stimuli for one in left]) + 1
    if len(np.unique(stimuli[stimuli > 0])) == sum(
        len(np.unique(one.stimuli[one.stimuli >= 0])) for one in left
    ):
        return None
    counts = np.bincount(stimuli)
    used = np.flatnonzero(counts[1:]) + 1
    true, predicted = (
        np.bincount(stimuli, np.concatenate([part / (part.std() or 1) for part in parts]))[used]
        / counts[used]
        for parts in ([one.true for one in left], [one.predicted for one in left])
    )
    share = sum(one.freedom for one in left) / len(stimuli)
    # Each stimulus both trains and tests, which doubles the variance of a cross-validated correlation.
    return _p_of(correlation(true, predicted), (share * len(used) - 2) / 2)


def _p_of(r: float, weight: float) -> float:
    """One-sided, where Fisher's z has about the variance `1 / weight`. Its tails are taken as Student's."""
    if not np.isfinite(r) or weight <= 0:
        return 1.0
    return float(special.stdtr(2 * weight, -np.arctanh(np.clip(r, -0.9999, 0.9999)) * np.sqrt(weight)))


def _fisher(r: float, weight: float) -> Interval | None:
    if not abs(r) < 1 or weight <= 0:
        return None
    half = special.ndtri(1 - ALPHA / 2) / np.sqrt(weight)
    return float(np.tanh(np.arctanh(r) - half)), float(np.tanh(np.arctanh(r) + half))

"""What a rating can be predicted from without the EEG: the training mean, time, and the stimulus.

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

import numpy as np
import pandas as pd
from scipy import stats

from creativenet.caveats import Caveat
from creativenet.evaluation.design import Design
from creativenet.evaluation.metrics import mean_of
from creativenet.evaluation.ratings.scores import TRIALS_PER_COSINE, correlation, rated_unit, unit_codes
from creativenet.splits.fold import Fold, Timeline
from creativenet.windows.groups import places_of, rows_by

NEIGHBOURS = 4  # training trials that the clock interpolates between
FEWEST_STIMULI = 4  # a column with fewer values names conditions
MOST_STIMULI = 1000  # one with more holds measurements
STIMULUS_P = 0.01  # shared among the columns that are tried
DRIFTING = 0.4  # the clock's r from which a run is warned
LUCK = 2.2  # standard errors of r that the best of the clocks rarely reaches without drift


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
        known = [
            np.isin(values[fold.test], values[_learnt(fold)]) & (values[fold.test] >= 0) for fold in folds
        ]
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
        if not FEWEST_STIMULI <= codes.max() + 1 < min(known.sum(), MOST_STIMULI):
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
        learnt, mean, clock = _learnt(fold), np.empty(len(fold.test)), np.empty(len(fold.test))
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
        learnt, tested = _learnt(fold), places_of(self.subjects[fold.test])
        own = rows_by(self.subjects, learnt)
        seen = [(places, own[subject]) for subject, places in tested.items() if subject in own]
        unseen = [places for subject, places in tested.items() if subject not in own]
        return [*seen, (np.concatenate(unseen), learnt)] if unseen else seen


def _learnt(fold: Fold) -> np.ndarray:
    return np.concatenate([fold.train, fold.validation, *[fold.calibration] * fold.adapt])

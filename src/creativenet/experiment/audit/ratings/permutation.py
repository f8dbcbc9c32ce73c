"""A permutation test for ratings, whose permutations drift and repeat as the true ratings do."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd

from creativenet.evaluation.ratings.design import RatingDesign
from creativenet.evaluation.ratings.scores import unit_codes
from creativenet.evaluation.ratings.summary import nothing_left, obstacle, partial_r
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.experiment.audit.permutation import FEWEST_PERMUTATIONS, PermutationTest
from creativenet.windows.groups import places_of

# Each set of ratings (windows,) to the predictions table of a model that was refitted on them.
Refits = Callable[[Iterable[np.ndarray]], Iterable[pd.DataFrame]]
_REPEATS = 200  # arrangements in a row that were all tried before: there are no more


def permute_ratings(
    table: pd.DataFrame,
    ratings: np.ndarray,
    design: RatingDesign,
    refits: Refits,
    n: int,
    seed: int,
    *,
    patience: int | None = None,
) -> PermutationTest:
    """Test `partial_r` against `n` refits on `rearranged` ratings, or as many as there are.

    With `patience`, the test stops once that many refits have reached the score (Besag and Clifford's rule).
    """
    if reason := obstacle(design):
        return PermutationTest(reason=reason)
    if n == 0:
        return PermutationTest(reason=f"Ask for one with --permutations {FEWEST_PERMUTATIONS} or more.")
    others = islice(rearranged(table, ratings, design, np.random.default_rng(seed)), n)
    scores = (partial_r(predictions, design) for predictions in refits(chain([ratings], others)))
    if np.isnan(observed := next(scores)):
        return PermutationTest(reason=nothing_left(design))
    units = "subjects" if design.unit == "subject" else "time, by circular shifts within each subject"
    units = f"the values of '{design.stimulus}' and over {units}" if design.stimulus else units
    null, reached = [], 0
    for score in scores:
        null.append(float(np.nan_to_num(score)))
        reached += null[-1] >= observed - 1e-12
        if reached == patience:
            return PermutationTest(reached / len(null), None, len(null), units, observed, tuple(null))
    if len(null) < FEWEST_PERMUTATIONS:
        return PermutationTest(
            reason=f"The ratings can be arranged in only {len(null) + 1} ways, too few to reach p = {ALPHA}."
        )
    return PermutationTest((1 + reached) / (1 + len(null)), None, len(null), units, observed, tuple(null))


def rearranged(
    table: pd.DataFrame, ratings: np.ndarray, design: RatingDesign, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Distinct ratings (windows,) that have lost their link to the EEG, and little else.

    Each subject keeps their mean and trend. The stimuli exchange their mean ratings, in the same way for
    everyone. What remains is shifted circularly, forwards or reversed, so neighbours stay neighbours. Where
    each subject has one rating, the subjects exchange them.
    """
    codes = unit_codes(table, design.unit)
    first = np.unique(codes, return_index=True)[1]
    values, subjects = ratings[first], unit_codes(table, "subject")[first]
    people = [own for _, own in sorted(places_of(subjects).items())]
    trend = np.empty(len(values))
    for own in people:
        line = np.vander(np.arange(len(own)), 2)
        trend[own] = line @ np.linalg.lstsq(line, values[own])[0]
    stimuli = np.zeros(len(first), int)
    if design.stimulus:
        stimuli = pd.factorize(table[design.stimulus].iloc[first], use_na_sentinel=False)[0]
    means = np.bincount(stimuli, values - trend) / np.bincount(stimuli)
    rest = values - trend - means[stimuli]

    def draw() -> np.ndarray:
        if design.unit == "subject":
            return rng.permutation(values)
        moved = trend + rng.permutation(means)[stimuli]
        for own in people:
            moved[own] += np.roll(rest[own][:: rng.choice([-1, 1])], rng.integers(len(own)))
        return moved

    def key(arrangement: np.ndarray) -> bytes:
        return np.rint(1e6 * (arrangement - values) / values.std()).astype(np.int64).tobytes()

    seen, repeats = {key(values)}, 0
    while repeats < _REPEATS:
        if key(arrangement := draw()) in seen:
            repeats += 1
        else:
            seen.add(key(arrangement))
            repeats = 0
            yield arrangement[codes]

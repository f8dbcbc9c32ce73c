"""How often meaningless ratings are called significant in simulated studies, for docs/regression.md.

python scripts/drifting_ratings.py [--studies 200] [--power-studies 20] [--seed 0]

A window is eight features, not a signal: a person's offset, drift, a pattern for each song and for each
trial, and noise. A rating is a person's offset, drift, a value for each song, and noise. Drift is a trend and
a wave that everyone shares, and a random walk of one's own. Without an effect, ratings and features are
drawn independently. The strengths of drift and of songs vary from study to study.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from drifting_studies import QuickRefits
from false_positives import PValues, allowed, print_row, rates
from scipy import stats

from creativenet.auditing.case import Case
from creativenet.auditing.permutation import permutation_test
from creativenet.evaluation.permutations import FEWEST_PERMUTATIONS
from creativenet.evaluation.ratings import correlation, describe_ratings, rating_test, references
from creativenet.preprocessing.cache import CleanStudy
from creativenet.recordings.study import WindowSettings
from creativenet.splits.fold import Fold
from creativenet.splits.grouped import GroupKFold
from creativenet.splits.leave_one_out import LeaveOneSubjectOut
from creativenet.splits.split import Split
from creativenet.splits.temporal import Chronological, WithinSubject
from creativenet.windows import Windows
from creativenet.windows.target import Target

SFREQ, N_FEATURES, LENGTH = 10.0, 8, 20
EFFECT = 2.0  # of one SD of a rating's fast part on one feature, in SDs of a window's noise
SONGS = GroupKFold(by="song")


@dataclass(frozen=True)
class Scenario:
    subjects: int
    trials: int
    songs: int  # 0: the trials have no stimulus in common
    split: Split
    one_rating: bool = False  # for each subject


SCENARIOS = (
    Scenario(6, 40, 40, SONGS),
    Scenario(6, 40, 0, WithinSubject()),
    Scenario(6, 60, 0, Chronological()),
    Scenario(8, 30, 0, LeaveOneSubjectOut()),
    Scenario(8, 30, 30, LeaveOneSubjectOut()),
    Scenario(6, 40, 20, SONGS),
    Scenario(6, 40, 10, WithinSubject()),
    Scenario(20, 2, 0, LeaveOneSubjectOut(), one_rating=True),
    Scenario(1, 60, 60, SONGS),
)
PERMUTED = (5, 8)  # the permutation test is slow, so only these rows get it, in a table of their own


@cache
def layout(scenario: Scenario, same_order: bool) -> tuple[pd.DataFrame, list[Fold]]:
    """The window table, with two windows for each trial, and its folds."""
    rng, n = np.random.default_rng(0), scenario.trials
    order = rng.permutation(n)
    songs = np.concatenate([order if same_order else rng.permutation(n) for _ in range(scenario.subjects)])
    block = np.repeat(np.arange(scenario.subjects * n), 2)
    names = [f"S{index:02d}" for index in block // n]
    start = (block % n) * 4 * LENGTH + np.arange(len(block)) % 2 * LENGTH
    table = pd.DataFrame(
        {"subject": names, "session": "1", "recording": names, "block": block, "label": "rating"}
    )
    song = songs[block] % scenario.songs if scenario.songs else block
    table = table.assign(start=start, stop=start + LENGTH, song=[f"song {index}" for index in song])
    if not pd.__version__.startswith("2."):  # faster; pandas 2 would also group by the unused categories
        table = table.astype(dict.fromkeys(["subject", "session", "recording", "song"], "category"))
    return table, scenario.split.folds(table, SFREQ, 0)


def simulate(
    scenario: Scenario, table: pd.DataFrame, effect: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Ratings (windows,) and features (windows, features)."""
    people, n, block = scenario.subjects, scenario.trials, table["block"].to_numpy()
    songs, time = pd.factorize(table["song"])[0], np.linspace(-1, 1, n)[:, None]
    drift, of_songs = np.exp(rng.uniform(np.log(0.3), np.log([3, 2])))

    def slow(width: int) -> np.ndarray:
        wave = np.sin(np.pi * rng.uniform(1, 3, width) * time + rng.uniform(0, 7, width))
        walk = 3 * rng.normal(size=(people, n, width)).cumsum(1) / np.sqrt(n)
        own = drift * (rng.normal(size=width) * time + wave + walk) + 2 * rng.normal(size=(people, 1, width))
        return own.reshape(-1, width)[block]

    def fast(width: int) -> np.ndarray:
        return (
            of_songs * rng.normal(size=(songs.max() + 1, width))[songs]
            + rng.normal(size=(people * n, width))[block]
        )

    meant = rng.normal(size=people)[block // n] if scenario.one_rating else fast(1)[:, 0]
    ratings = meant if scenario.one_rating else meant + slow(1)[:, 0]
    features = slow(N_FEATURES) + 0.5 * fast(N_FEATURES) + rng.normal(size=(len(block), N_FEATURES))
    features[:, 0] += effect * (1 + scenario.one_rating) * meant / meant.std()
    return ratings, features


def predict(
    table: pd.DataFrame, features: np.ndarray, folds: Sequence[Fold], ratings: np.ndarray
) -> pd.DataFrame:
    """The predictions table of a ridge regression."""
    predicted = []
    for fold in folds:
        x, y = features[rows := fold.development], ratings[rows]
        centred = x - x.mean(0)
        weights = np.linalg.solve(centred.T @ centred + 0.1 * len(x) * np.eye(N_FEATURES), centred.T @ y)
        predicted.append(y.mean() + (features[fold.test] - x.mean(0)) @ weights)
    tested = np.concatenate([fold.test for fold in folds])
    return table.iloc[tested].assign(
        fold=np.repeat(np.arange(len(folds)), [len(fold.test) for fold in folds]),
        onset_s=table["start"].to_numpy()[tested] / SFREQ,
        label=ratings[tested],
        predicted=np.concatenate(predicted),
        **references(table, ratings, *folds),
    )


def significant(scenario: Scenario, effect: float, permute: bool, rng: np.random.Generator) -> PValues:
    """One study's p-values: from two tests that papers often use, and from our two."""
    table, folds = layout(scenario, bool(rng.integers(2)))
    ratings, features = simulate(scenario, table, effect, rng)
    refit = partial(predict, table, features, folds)
    predictions, design = refit(ratings), describe_ratings(table, ratings, folds, ["song"])
    true, predicted = predictions["label"].to_numpy(), predictions["predicted"].to_numpy()
    own = [
        correlation(true[rows], predicted[rows]) for rows in predictions.groupby("subject").indices.values()
    ]
    several = np.isfinite(own).sum() > 1
    found = {
        "r over all windows": stats.pearsonr(true, predicted, alternative="greater").pvalue,
        "Plain t over subjects": stats.ttest_1samp(own, 0, alternative="greater").pvalue if several else None,
        "Group test": rating_test(predictions, design)["p"],
    }
    if permute:  # with 19 permutations, the first that reaches the score settles the matter
        rated, target = table.assign(rating=ratings), Target("rating", "regression")
        windows = Windows(
            CleanStudy((), SFREQ, (), ()),
            rated,
            ("rating",),
            WindowSettings(),
            facts=("song",),
            target=target,
        )
        case = Case(
            windows, scenario.split, folds, predictions, QuickRefits(lambda own, _: refit(own.targets))
        )
        found["Permutation test"] = permutation_test(
            case, FEWEST_PERMUTATIONS, int(rng.integers(2**32)), patience=1
        ).p
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=200, help="per row, with meaningless ratings")
    parser.add_argument("--power-studies", type=int, default=20, help="per row, with an effect")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    print(f"False positives in {given.studies} studies (power in {given.power_studies}).")
    print(f"Sampling error allows a valid test up to {allowed(given.studies):.1%}.\n")
    for row, one in sorted(enumerate(SCENARIOS), key=lambda item: item[0] in PERMUTED):
        null, power = (
            rates(partial(significant, one, size, row in PERMUTED), n, (given.seed, row))
            for size, n in ((0.0, given.studies), (EFFECT, given.power_studies))
        )
        print(end="\n" * (row == PERMUTED[0]))
        trials = "one rating each" if one.one_rating else one.trials
        about = {"Subjects": one.subjects, "Trials": trials, "Songs": one.songs or "none"}
        print_row({**about, "Split": one.split.name}, null, power, row in (0, PERMUTED[0]))


if __name__ == "__main__":
    main()

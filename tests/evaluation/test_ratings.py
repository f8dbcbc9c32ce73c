"""Scores of ratings and of levels. The simulated studies are those of scripts/drifting_ratings.py."""

from functools import partial

import made_up_runs  # noqa: F401  (puts scripts/ on the path)
import numpy as np
import pandas as pd
import pytest

# isort: split
from drifting_ratings import SCENARIOS, SONGS, Scenario, layout, predict, significant, simulate
from false_positives import allowed, rates
from scipy import stats
from sklearn import metrics

from creativenet.evaluation.permutations import rearranged
from creativenet.evaluation.ratings import describe_ratings, find_stimulus, rating_caveats
from creativenet.evaluation.summary import predictions_by, summarise
from creativenet.evaluation.verdict import verdict
from creativenet.splits.leave_one_out import LeaveOneSubjectOut
from creativenet.splits.shuffled import Pooled, Shuffled
from creativenet.splits.temporal import Chronological, WithinSubject

UNSEEN, SEEN = Scenario(5, 30, 15, SONGS), Scenario(5, 30, 6, WithinSubject(n_folds=3))


def scored(scenario, make):
    """`make(table, rng)` gives the ratings and the features."""
    table, folds = layout(scenario, False)
    ratings, features = make(table, np.random.default_rng(0))
    predictions, design = (
        predict(table, features, folds, ratings),
        describe_ratings(table, ratings, folds, ["song"]),
    )
    summary = summarise(predictions, ["liking"], ordered=False, groups={}, seed=0, design=design)
    return summary, predictions, [caveat.code for caveat in rating_caveats(design, "liking")]


def marked_by(column, noise=0.0):
    """Ratings that are a property of `column`, whose values also leave a mark on the features."""

    def make(table, rng):
        codes, blocks = pd.factorize(table[column])[0], table["block"].to_numpy()
        ratings = rng.normal(size=codes.max() + 1)[codes] + noise * rng.normal(size=blocks.max() + 1)[blocks]
        return ratings, 3 * rng.normal(size=(codes.max() + 1, 8))[codes] + rng.normal(size=(len(table), 8))

    return make


def test_scores_are_each_subjects_own_and_agree_with_scikit_learn():
    summary, predictions, warnings = scored(UNSEEN, lambda table, rng: simulate(UNSEEN, table, 4.0, rng))
    people = [
        (rows["label"], rows["predicted"], rows["predicted_by_mean"])
        for _, rows in predictions.groupby("subject")
    ]
    formulas = {
        "pearson_r": lambda true, said: stats.pearsonr(true, said).statistic,
        "r2": metrics.r2_score,
        "mae": metrics.mean_absolute_error,
    }
    for name, formula in formulas.items():
        assert summary["mean"][name] == pytest.approx(
            np.mean([formula(true, said) for true, said, _ in people])
        )
    by_mean = np.mean([metrics.mean_absolute_error(true, mean) for true, _, mean in people])
    assert summary["training_mean"]["mae"] == pytest.approx(by_mean)
    first = predictions[predictions["subject"] == "S00"]
    assert first["predicted_by_mean"].iloc[0] == pytest.approx(first["label"][first["fold"] > 0].mean())
    assert summary["test"]["p"] < 0.05 and "stimulus_confound" not in warnings
    assert summary["levels"]["trial"]["n"] == 150 and summary["levels"]["subject"] is None


def test_telling_people_apart_earns_nothing():
    scenario = Scenario(6, 20, 0, type(SONGS)(by="song", within_subject=False))
    summary, predictions, _ = scored(scenario, marked_by("subject", noise=0.05))
    assert predictions["label"].corr(predictions["predicted"]) > 0.8
    assert abs(summary["mean"]["pearson_r"]) < 0.2 and summary["test"]["p"] > 0.05
    assert summary["training_mean"]["mae"] < summary["mean"]["mae"]


def test_drift_in_rating_and_signal_is_named_and_not_credited():
    def make(table, rng):
        blocks = table["block"].to_numpy()
        time = blocks % 30 / 5
        return time + 0.5 * rng.normal(size=150)[blocks], time[:, None] + rng.normal(size=(len(time), 8))

    summary, _, warnings = scored(UNSEEN, make)
    assert summary["mean"]["pearson_r"] > 0.8 > 0.2 > summary["mean"]["partial_r"]
    assert summary["test"]["p"] > 0.05 and warnings == ["rating_drifts"]
    assert "not significantly" in verdict(summary)


@pytest.mark.parametrize(
    "scenario", [SEEN, Scenario(5, 12, 12, LeaveOneSubjectOut())], ids=["own", "others'"]
)
def test_recognising_a_stimulus_gets_a_warning_and_no_p_value(scenario):
    summary, _, warnings = scored(scenario, marked_by("song"))
    assert summary["mean"]["pearson_r"] > 0.5 and "stimulus_confound" in warnings
    assert summary["mean"]["partial_r"] is None and summary["test"]["p"] is None


@pytest.mark.parametrize(("column", "split"), [("block", Shuffled()), ("subject", Pooled())])
def test_windows_that_share_a_rating_with_training_get_no_p_value(column, split):
    summary, _, warnings = scored(Scenario(5, 8, 0, split), marked_by(column))
    assert summary["test"]["p"] is None and "shared_ratings" in warnings


def test_ratings_that_do_not_drift_are_rarely_said_to():
    (table, folds), rng = layout(Scenario(1, 50, 0, Chronological()), False), np.random.default_rng(0)
    said = [describe_ratings(table, np.repeat(rng.normal(size=50), 2), folds).drifts for _ in range(100)]
    assert np.mean(said) <= allowed(100)


def test_one_rating_for_each_subject_is_scored_over_subjects():
    scenario = SCENARIOS[7]
    summary, predictions, _ = scored(scenario, lambda table, rng: simulate(scenario, table, 4.0, rng))
    people = predictions.groupby("subject")[["label", "predicted"]].mean()
    assert summary["between_subjects"] and summary["test"]["p"] < 0.05
    assert summary["mean"]["pearson_r"] == pytest.approx(people["label"].corr(people["predicted"]))
    assert summary["levels"]["subject"]["r2"] == pytest.approx(metrics.r2_score(*people.to_numpy().T))


def test_a_stimulus_is_found_under_any_name_but_a_second_scale_is_not():
    table, rng = layout(UNSEEN, False)[0], np.random.default_rng(0)
    ratings, blocks = marked_by("song", noise=0.5)(table, rng)[0], table["block"].to_numpy()
    scale = np.rint(ratings + rng.normal(size=150)[blocks])
    table = table.assign(
        item=pd.factorize(table["song"])[0], copy=np.exp(ratings), scale=scale, trial=blocks % 30
    )
    assert find_stimulus(table, ratings, ["copy", "scale", "trial", "item"]) == "item"
    assert find_stimulus(table, ratings, ["copy", "scale", "trial"]) is None


def test_permuted_ratings_keep_trials_whole_and_drift_as_the_true_ones_do():
    table, folds = layout(Scenario(1, 40, 0, WithinSubject()), False)
    ratings = np.repeat(np.sin(np.arange(40) / 3), 2) + np.repeat(np.arange(40) % 3, 2) / 100
    every = list(
        rearranged(table, ratings, describe_ratings(table, ratings, folds), np.random.default_rng(0))
    )
    assert 70 <= len(every) <= 79 and not any(np.allclose(one, ratings) for one in every)
    assert all((one[::2] == one[1::2]).all() and np.corrcoef(one[:-2], one[2:])[0, 1] > 0.7 for one in every)


@pytest.mark.parametrize(
    ("scenario", "test"), [(UNSEEN, "Group test"), (SEEN, "Group test"), (SCENARIOS[8], "Permutation test")]
)
def test_meaningless_ratings_fool_a_plain_correlation_but_not_our_tests(scenario, test):
    null = rates(partial(significant, scenario, 0.0, test == "Permutation test"), 25, [1])
    assert null[test] <= allowed(25) < null["r over all windows"]


def test_one_label_for_each_subject_gives_balanced_accuracy_and_an_answer_at_each_level():
    labels = np.repeat(list("aaaab"), 4)
    p_b = np.array([0.1, 0.2, 0.3, 0.6] * 4 + [0.9, 0.45, 0.45, 0.45])
    table = pd.DataFrame(
        {"subject": np.repeat(list("12345"), 4), "label": labels, "p_a": 1 - p_b, "p_b": p_b}
    )
    table = table.assign(fold=table["subject"], recording=table["subject"], block=np.arange(20) // 2)
    table = table.assign(onset_s=np.arange(20), duration_s=1.0, predicted=np.where(p_b > 0.5, "b", "a"))
    summary = summarise(table, ["a", "b"], ordered=False, groups={}, seed=0)
    assert summary["mean"]["balanced_accuracy"] == pytest.approx(
        metrics.balanced_accuracy_score(labels, table["predicted"])
    )
    assert summary["mean"]["roc_auc"] == pytest.approx(metrics.roc_auc_score(labels, p_b))
    found = {name: (one["n"], one["balanced_accuracy"]) for name, one in summary["levels"].items()}
    assert found == {"trial": (10, 0.75), "recording": (5, 1.0), "subject": (5, 1.0)}
    assert predictions_by(table, ["a", "b"], "subject")["p_b"].iloc[-1] == pytest.approx(0.5625)
    assert predictions_by(table.assign(subject="1"), ["a", "b"], "subject") is None

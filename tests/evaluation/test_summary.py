import json

import numpy as np
import pandas as pd
import pytest
from made_up_runs import WITHIN, QuickSplit, simulate
from scipy import stats

from creativenet.evaluation.classes import block_interval, scores_by_subject
from creativenet.evaluation.design import describe_design
from creativenet.evaluation.standing import standing_of
from creativenet.evaluation.summary import summarise
from creativenet.evaluation.verdict import verdict
from creativenet.splits.leave_one_out import LeaveOneSubjectOut
from creativenet.splits.shuffled import Shuffled
from creativenet.splits.temporal import Chronological

LOSO, CHRONOLOGICAL = QuickSplit(LeaveOneSubjectOut), QuickSplit(Chronological)


def scored(make_folds, *design, change=lambda table: table, **options):
    study = simulate(np.random.default_rng(0), *design, **{"drift": 0.3, **options})
    table = study.windows.table
    folds = make_folds(study.windows)
    predictions = change(study.predict(study.windows, folds))
    design = describe_design(table, folds)
    return summarise(predictions, study.windows.classes, ordered=False, groups={}, seed=0, design=design)


def balanced(summary):
    return np.array([one["balanced_accuracy"] for one in summary["subjects"].values()])


def test_the_group_is_tested_over_subjects_against_the_best_clock():
    summary = scored(WITHIN, 12, 5, "random", 0.4)
    level = max(0.5, *summary["design"]["clocks"].values())
    expected = stats.ttest_1samp(balanced(summary), level, alternative="greater")
    assert summary["test"]["p"] == pytest.approx(max(expected.pvalue, 0.5**12))
    interval = stats.ttest_1samp(balanced(summary), 0).confidence_interval()
    assert summary["intervals"]["balanced_accuracy"] == pytest.approx(list(interval))


def test_shared_training_data_widen_the_interval():
    summary = scored(LOSO, 8, 5, "random", 0.5)
    low, high = summary["intervals"]["balanced_accuracy"]
    variance = balanced(summary).var(ddof=1) * (1 / 8 + 1 / 7)
    assert (high - low) / 2 == pytest.approx(stats.t.ppf(0.975, 7) * np.sqrt(variance))


@pytest.mark.parametrize(
    ("make_folds", "design", "reason"),
    [
        (CHRONOLOGICAL, (6, 1, "sequential"), "single block"),
        (LOSO, (6, 1, "sequential"), "single block"),
        (LOSO, (6, 5, "sequential"), "not interleaved"),
        (WITHIN, (6, 2, "random"), "also trained on"),
        (QuickSplit(Shuffled), (6, 5, "random"), "share samples"),
        (WITHIN, (4, 5, "random"), "at least 5"),
    ],
)
def test_no_p_value_is_printed_where_no_test_is_valid(make_folds, design, reason):
    summary = scored(make_folds, *design, 3.0)
    assert summary["mean"]["balanced_accuracy"] > 0.9
    assert summary["test"]["p"] is None
    assert reason in verdict(summary)
    assert "p =" not in verdict(summary)


def test_a_clock_sees_a_fixed_order_inside_each_session():
    """Over a whole subject the classes alternate, but each session has rest first."""
    windows = simulate(np.random.default_rng(0), 1, 10, "alternating").windows
    table = windows.table
    table = table.assign(session=(table["block"] // 2).astype(str), recording=table["block"].astype(str))
    clocks = describe_design(table, WITHIN(windows)).clocks
    assert clocks["session"] == 1
    assert clocks["subject"] < 0.7


def test_a_subject_who_lacks_a_class_gets_the_scores_that_exist():
    summary = scored(LOSO, 6, 5, change=lambda table: table.query("subject != 'S02' or label == 'a'"))
    lacking = summary["subjects"]["S02"]
    assert (lacking["missing_classes"], lacking["roc_auc"], lacking["kappa"]) == (["b"], None, None)
    assert lacking["balanced_accuracy"] == lacking["accuracy"]
    others = [one["roc_auc"] for name, one in summary["subjects"].items() if name != "S02"]
    assert summary["mean"]["roc_auc"] == pytest.approx(np.mean(others))
    json.dumps(summary, allow_nan=False)


def test_naming_the_commonest_class_is_chance_when_each_subject_has_one_class():
    table = pd.DataFrame(
        {"subject": list("123456"), "label": list("aaaaab"), "predicted": "a", "fold": range(6)}
    )
    table = table.assign(recording=table["subject"], block=range(6), onset_s=0.0, duration_s=4.0)
    summary = summarise(table, ["a", "b"], ordered=False, groups={}, seed=0)
    assert scores_by_subject(table, ["a", "b"]).mean() == pytest.approx(0.5)
    assert summary["mean"]["accuracy"] == pytest.approx(summary["chance"]["accuracy"])
    assert "pooled, it is 50.0%" in verdict(summary)


def test_testing_the_same_windows_again_adds_no_certainty():
    once = scored(WITHIN, 1, 10, "random", 0.5)["subjects"]["S01"]
    thrice = scored(WITHIN, 1, 10, "random", 0.5, change=lambda table: pd.concat([table] * 3))["subjects"][
        "S01"
    ]
    assert thrice["interval"] == pytest.approx(once["interval"])
    assert thrice["n_windows"] == once["n_windows"] == 60


def test_a_subjects_interval_covers_the_truth_although_windows_of_a_block_agree():
    rng, blocks = np.random.default_rng(0), np.repeat(np.arange(12), 30)
    table = pd.DataFrame({"block": blocks, "label": blocks % 2, "recording": 0, "onset_s": range(360)})
    covered = binomial = 0
    for _ in range(150):
        right = rng.random(360) < rng.beta(1.4, 0.6, 12)[blocks]  # 70% on average
        low, high = block_interval(table.assign(predicted=np.where(right, table["label"], 2)))
        covered += low <= 0.7 <= high
        binomial += abs(right.mean() - 0.7) < 1.96 * np.sqrt(0.21 / 360)
    assert covered >= stats.binom.ppf(0.01, 150, 0.95)
    assert binomial < 90


def test_trials_of_one_window_have_the_auc_of_their_windows():
    scores = [0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9]  # perfect within each fold, and 0.75 if pooled
    table = pd.DataFrame(
        {"fold": np.repeat([0, 1], 4), "label": list("aabb") * 2, "p_b": scores, "block": range(8)}
    )
    table = table.assign(subject="s", session="1", recording="r", onset_s=table["block"], duration_s=1.0)
    table = table.assign(p_a=1 - table["p_b"], predicted=np.where(table["p_b"] > 0.5, "b", "a"))
    found = summarise(table, ["a", "b"], ordered=False, groups={}, seed=0)
    assert found["levels"]["trial"]["roc_auc"] == found["mean"]["roc_auc"] == 1


@pytest.mark.parametrize(
    ("score", "clock", "warned"), [(0.869, 1.0, True), (0.9, 0.65, False), (0.53, 0.55, False)]
)
def test_a_clock_that_explains_the_score_goes_with_it_as_does_a_failed_audit(score, clock, warned):
    metrics = {"mean": {"balanced_accuracy": score}, "chance": {"balanced_accuracy": 0.5}}
    metrics["design"] = {"clocks": {"block": clock, "neighbour": 0.5}}
    standing = standing_of(metrics, {"trustworthy": False, "reasons": ["Blinks."]})
    assert [one.code for one in standing.warnings] == ["failed_audit", *["clock_explains"] * warned]
    assert f"{clock:.1%}" in str(standing) and "not trustworthy. Blinks." in str(standing)

"""The papers' own statistics, against SciPy and planted values."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from creativenet.evaluation.protocols import band_summary, band_tests, mean_filters, run_tests, two_way_tests


def test_the_top_six_are_counted_once_for_each_person_and_band():
    weights = np.full((2, 3, 4), 0.1)
    weights[0, 0], weights[0, 1, :2] = 0.9, 0.5
    weights[1, 0], weights[1, 2, :2] = 0.7, 0.3
    summary = band_summary(weights, list("abc"))
    assert summary["in_top"].tolist() == [1, 0.5, 0.5]
    np.testing.assert_allclose(summary[["largest", "standard_error"]], [[0.8, 0.1], [0.3, 0.2], [0.2, 0.1]])


def test_the_tests_between_bands_are_wilcoxons():
    values = np.random.default_rng(0).normal([0, 0, 2], size=(14, 3))
    expected = [
        stats.wilcoxon(values[:, one], values[:, other]).pvalue for one, other in ((0, 1), (0, 2), (1, 2))
    ]
    assert [pair["p"] for pair in band_tests(values, list("abc"))] == pytest.approx(expected)


def test_filters_of_opposite_sign_do_not_cancel():
    np.testing.assert_allclose(mean_filters(np.array([[[1, -0.4]], [[-1, 0.6]]])), [[1, -0.5]])


def scores(seed, gain_at_3=0.0):
    """Twenty subjects a little above chance. ITR is highest for four groups."""
    index = pd.MultiIndex.from_product([range(20), [2, 3, 4]], names=["subject", "k"])
    table, noise = index.to_frame(index=False), np.random.default_rng(seed).normal(0, 0.05, (2, 60))
    return table.assign(
        group=np.where(table["subject"] < 10, "trained", "untrained"),
        chance=1 / table["k"],
        accuracy=1 / table["k"] + 0.02 + noise[0] + gain_at_3 * (table["k"] == 3),
        itr_bits_per_s=0.2 + noise[1] + 0.3 * (table["k"] == 4),
    )


def test_each_number_of_groups_is_tested_against_its_own_chance():
    table = scores(0)
    tests = run_tests(table)
    for one in tests["chance"]:
        own = table[table["k"] == one["k"]]["accuracy"]
        assert one["p"] == pytest.approx(stats.ttest_1samp(own, 1 / one["k"], alternative="greater").pvalue)
    assert [pair["second"] for pair in tests["itr"] if pair["p_holm"] < 0.001] == ["4", "4"]
    trained, untrained = table[table["k"] == 2]["accuracy"].to_numpy().reshape(2, 10)
    assert tests["groups"][0]["p"] == pytest.approx(stats.mannwhitneyu(trained, untrained).pvalue)


def test_a_models_lead_is_found_for_the_number_of_groups_that_has_it():
    runs = [scores(seed, gain) for seed, gain in enumerate([0.2, 0.2, 0, 0])]
    tests = two_way_tests(runs, {"model": ["svm", "svm", "nb", "nb"], "pairs": ["no", "yes"] * 2})
    found = {
        key: [(test["within"], one["effect"]) for test in own for one in test["effects"] if one["p"] < 0.001]
        for key, own in tests.items()
    }
    assert found == {"accuracy": [("K = 3", "model")], "itr": [("pairs = no", "K"), ("pairs = yes", "K")]}

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from statsmodels.formula.api import ols
from statsmodels.stats.anova import anova_lm
from statsmodels.stats.multitest import multipletests

from creativenet.evaluation import ranks

# Accuracies in percent, from Tables 1 and 2 of Shemyakina and Nagornova 2023.
STORY = (
    "53.5 48.8 74.3 43.4 89.7 63.7 54.6 49.8 87.9 45.1 57.3 59.5 64.9 69.5 33.4",
    "100 75 99.7 97.2 100 100 100 98 100 100 100 99.3 100 100 77",
)
PROVERBS = (
    "78.9 81.9 77.4 83.3 80 90.4 80.2 56.2 95.3 79.3 85.3 86.8 76.5 88.1 73 81.5 98.1 77.3 72 80.9 70.9 78.3",
    "51 32 54 47 36 53 44 40 37 36 36 38 43 29 32 40 43 55 57 59 50 38",
)


@pytest.mark.parametrize(("table", "z", "p"), [(STORY, -3.408, 0.00065), (PROVERBS, 4.107, 0.00004)])
def test_wilcoxon_matches_shemyakina_2023(table, z, p):
    first, second = (np.array(column.split(), float) for column in table)
    result = ranks.wilcoxon(first, second)
    assert result["z"] == pytest.approx(z, abs=5e-4)
    assert result["p_normal"] == pytest.approx(p, abs=5e-6)
    assert result["p"] == pytest.approx(2 / 2 ** len(first))  # every subject differs in the same direction
    assert result["rank_biserial"] == np.sign(z)


@pytest.mark.parametrize("seed", range(4))
def test_wilcoxon_is_exact_with_ties_and_equal_pairs(seed):
    first, second = np.random.default_rng(seed).integers(0, 6, (2, 9))
    result = ranks.wilcoxon(first / 10, second / 10)  # in tenths, equal differences round differently
    assert result["p"] == pytest.approx(
        stats.wilcoxon(first, second, method=stats.PermutationMethod()).pvalue
    )
    assert result["p_normal"] == pytest.approx(stats.wilcoxon(first, second, method="asymptotic").pvalue)


def test_equal_scores_do_not_differ():
    assert ranks.wilcoxon([0.5, 1.0], [0.5, 1.0])["p"] == 1


def test_holm_equals_statsmodels():
    p = [0.04, 0.001, 0.6, 0.012, 0.013, 0.5]
    assert ranks.holm(p) == pytest.approx(multipletests(p, method="holm")[1])


def test_scheirer_ray_hare_is_an_analysis_of_variance_on_ranks():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.choice(list("xyz"), 50), "b": rng.choice(list("uv"), 50)})
    values = rng.integers(0, 8, 50) + 3 * (frame["a"] == "x")
    frame["r"] = stats.rankdata(values)
    table = anova_lm(ols("r ~ a * b", frame).fit(), typ=2).iloc[:3]
    effects = pd.DataFrame(ranks.scheirer_ray_hare(values, {"a": frame["a"], "b": frame["b"]}))
    np.testing.assert_allclose(effects["h"], table["sum_sq"] / frame["r"].var())
    np.testing.assert_allclose(effects["p"], stats.chi2.sf(effects["h"], table["df"]))


def test_dunn_on_two_levels_is_kruskal_wallis():
    values = np.random.default_rng(0).integers(0, 6, 19)
    (pair,) = ranks.dunn(values, ["a"] * 8 + ["b"] * 11)
    expected = stats.kruskal(values[:8], values[8:])
    assert (pair["z"] ** 2, pair["p"]) == pytest.approx((expected.statistic, expected.pvalue))


def test_groups_that_do_not_overlap_get_the_smallest_possible_p():
    scores = dict(zip("abcdefghi", [0.9, 0.8, 0.8, 0.7, 0.6, 0.5, 0.5, 0.4, 0.99], strict=True))
    groups = {**dict.fromkeys("abcd", "musicians"), **dict.fromkeys("efgh", "others")}
    (pair,) = ranks.compare_groups(scores, groups)["pairs"]
    assert (pair["p"], pair["rank_biserial"], pair["difference"]) == pytest.approx((2 / 70, 1, 0.3))

import itertools

import numpy as np
import pytest
from scipy import ndimage, stats

from creativenet.analyses.sources.contrast import label_shuffle_test, sign_flip_test


def test_sign_flips_match_a_plain_enumeration():
    rng = np.random.default_rng(0)
    contrasts = rng.standard_normal((7, 2, 5)) + np.linspace(-2, 2, 5)
    test = sign_flip_test(contrasts, 5000, rng)
    t = stats.ttest_1samp(contrasts, 0).statistic
    flipped = (np.reshape(signs, (7, 1, 1)) * contrasts for signs in itertools.product((1, -1), repeat=7))
    null = np.array([np.abs(each.mean(0) / stats.sem(each)).max() for each in flipped])
    np.testing.assert_allclose(test.t, t)
    np.testing.assert_allclose(test.p, np.mean(null >= np.abs(t)[..., None] - 1e-9, axis=-1))
    assert test.smallest_p == 2 / 2**7
    np.testing.assert_array_equal(test.p <= 0.05, np.abs(t) > test.critical_t(0.05) + 1e-9)


@pytest.mark.parametrize(("randomisations", "tolerance"), [(5000, 1e-9), (900, 0.05)])
def test_label_shuffles_match_scipy_at_a_single_source(randomisations, tolerance):
    rng = np.random.default_rng(0)
    in_first = np.arange(12) % 2 == 0
    trials = rng.standard_normal(12) + in_first
    test = label_shuffle_test(trials[:, None], in_first, randomisations, rng)
    expected = stats.ttest_ind(trials[in_first], trials[~in_first], method=stats.PermutationMethod())
    assert test.t[0] == pytest.approx(expected.statistic)
    assert test.p[0] == pytest.approx(expected.pvalue, abs=tolerance)


@pytest.mark.parametrize("across", ["subjects", "trials"])
def test_with_no_effect_one_study_in_twenty_rejects(across):
    rng = np.random.default_rng(0)
    studies = ndimage.gaussian_filter1d(rng.standard_normal((1000, 14, 3, 40)), 2)
    tests = (
        sign_flip_test(maps, 199, rng)
        if across == "subjects"
        else label_shuffle_test(maps + 30, np.arange(14) < 5, 199, rng)
        for maps in studies
    )
    assert 0.03 < np.mean([test.p.min() <= 0.05 + 1e-9 for test in tests]) < 0.07

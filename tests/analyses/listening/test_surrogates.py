import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import pearsonr

from creativenet.analyses.listening.listeners import (
    Courses,
    MusicTest,
    SurrogateSettings,
    correlate,
    count_contributors,
    p_value,
    thresholds,
    with_surrogates,
)
from creativenet.analyses.listening.music import Music
from creativenet.errors import UserError


def drifting(rng, *shape, memory=0.7):
    noise = rng.normal(size=(*shape[:-1], shape[-1] + 30))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise)[..., 30:]


@pytest.mark.parametrize("frames", [100, 101])
def test_random_phases_keep_spectra_and_the_correlation_between_features(frames):
    rng = np.random.default_rng(0)
    values = np.cumsum(drifting(rng, 2, frames), axis=0)
    rows = with_surrogates(values, 200, rng, keep_values=False)
    np.testing.assert_array_equal(rows[0], values)
    np.testing.assert_allclose(np.abs(np.fft.rfft(rows[7])), np.abs(np.fft.rfft(values)))
    assert np.corrcoef(rows[7])[0, 1] == pytest.approx(np.corrcoef(values)[0, 1])
    assert abs(correlate(rows[1:], values[None])[:, 0, 0, 0].mean()) < 0.05


def test_adjusted_surrogates_keep_the_values_and_the_memory_and_loosen_the_ties_between_features():
    rng = np.random.default_rng(0)
    values = np.exp(0.5 * np.cumsum(drifting(rng, 2, 200), axis=0))
    rows = with_surrogates(values, 100, rng, keep_values=True)
    np.testing.assert_array_equal(np.sort(rows[7]), np.sort(values))
    memory = pearsonr(rows[..., 1:], rows[..., :-1], axis=-1).statistic
    np.testing.assert_allclose(memory[1:].mean(axis=0), memory[0], atol=0.05)
    between = pearsonr(rows[:, 0], rows[:, 1], axis=-1).statistic
    assert between[0] / 2 < between[1:].mean() < between[0]


def test_the_threshold_holds_for_skewed_drifting_series_where_simpler_ones_fail():
    """At the paper's 255 frames. Short pieces exceed 5% a little, as the docs say."""
    rng, crossed = np.random.default_rng(0), []
    for _ in range(500):
        feature, power = np.exp(0.8 * drifting(rng, 1, 255)), np.exp(0.8 * drifting(rng, 1, 30, 255))
        peaks = [
            np.abs(correlate(with_surrogates(feature, 39, rng, keep), power)).max(axis=-1)
            for keep in (True, False)
        ]
        bonferroni = pearsonr(feature, power[0], axis=-1).pvalue.min() < 0.05 / 30
        crossed.append([*((peak[0] > thresholds(peak, 0.05)).item() for peak in peaks), bonferroni])
    adjusted, gaussian, textbook = np.mean(crossed, axis=0)
    assert 0.02 < adjusted < 0.08  # three standard errors
    assert gaussian > 0.09
    assert textbook > 0.3


def test_the_count_is_not_fooled_by_subjects_who_share_a_drift():
    """All subjects then pass or fail together, so the paper's majority arises by chance."""
    rng, majorities, significant = np.random.default_rng(0), 0, 0
    for _ in range(200):
        rows = with_surrogates(drifting(rng, 5, 60), 99, rng, keep_values=False)
        power = drifting(rng, 2, 1, 60) + 0.1 * rng.normal(size=(2, 6, 60))
        _, counts = count_contributors(list(np.moveaxis(np.abs(correlate(rows, power)), -1, 0)), 0.05)
        majorities += counts[0] > 3
        significant += p_value(counts[0], counts) <= 0.05
    assert majorities > 30
    assert significant <= 18  # 5% and 2.6 standard errors


def test_each_row_of_the_table_holds_its_own_correlation():
    rng = np.random.default_rng(0)
    music = Music(("a", "b", "c"), 2.0 * np.arange(80), drifting(rng, 3, 80), 3.0)
    frames, power = np.arange(10, 70), drifting(rng, 2, 4, 60)
    power[1, 2] -= 3 * music.values[1, frames]
    power[:, 3] = 0
    test = MusicTest(music, ["theta", "alpha"], SurrogateSettings(count=999, alpha=0.002), seed=0)
    links = test.link([Courses("S1", list("wxyz"), frames, power)], "channel")
    table = links.table.set_index(["channel", "feature", "band"])
    assert table.index[table["significant"]].tolist() == [("y", "b", "alpha")]
    assert table["r"]["x", "c", "theta"] == pytest.approx(
        pearsonr(power[0, 1], music.values[2, frames])[0], abs=1e-4
    )
    assert (table["r"]["z"] == 0).all()
    assert (table.groupby(["feature", "band"])["threshold"].nunique() == 1).all()
    assert links.contributors[0] == 1


def test_too_few_surrogates_are_refused():
    with pytest.raises(UserError, match=r"analysis\.surrogates\.count=18 is too few"):
        SurrogateSettings(count=18)

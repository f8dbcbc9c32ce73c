"""What makes linear models quick must not change what they learn."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import threadpoolctl
from planted_studies import first_job, planted, with_other_test_data
from pyriemann.geometry.mean import mean_riemann
from pyriemann.geometry.tangentspace import tangent_space

from creativenet.experiment.plan import job_of
from creativenet.models.cache import RecentArrays
from creativenet.models.classical import covariance, pipeline
from creativenet.models.classical import covariance as geometry
from creativenet.models.classical import covariance as tangent
from creativenet.models.classical.classifier import fit_estimator


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    return planted(tmp_path_factory.mktemp("study"), subjects=3, effect=0.3, mixing=0.3)


@pytest.fixture
def memory(monkeypatch):
    monkeypatch.setattr(pipeline, "FOLD_FEATURES", RecentArrays(1 << 26))
    return pipeline.FOLD_FEATURES


@dataclass(frozen=True)
class AtFirstClass(tangent.TangentSpace):
    def fit(self, extracted, labels, representation):
        return {"centres": covariance.centres(extracted[labels == 0])}


def swapped(windows):
    """One subject's classes change places, as in a permutation."""
    labels = windows.labels ^ (windows.subjects == windows.subjects[-1])
    return windows.relabelled(np.array(windows.classes)[labels])


def probabilities(windows, *overrides):
    recipe, fold, job = first_job(windows, "split=loso", *overrides)
    return recipe.model.fit(job).predict_aligned(windows, fold.test, fold.reference)


def test_a_small_training_set_is_fitted_without_blas_s_threads_and_a_large_one_with_them():
    class Counting:
        def fit(self, vectors, answers):
            pools = threadpoolctl.threadpool_info()
            numpy_s = [pool for pool in pools if pool["user_api"] == "blas" and "numpy" in pool["filepath"]]
            seen.append(max(pool["num_threads"] for pool in numpy_s or pools))

    seen = []
    with threadpoolctl.threadpool_limits(2, "blas"):
        for rows in (100, 10**6):
            fit_estimator(Counting(), np.broadcast_to(0.0, (rows, 100)), np.zeros(rows))
    assert seen == [1, 2]


def test_the_mean_and_the_log_map_are_pyriemann_s_on_any_number_of_cores(monkeypatch):
    matrices = covariance.covariance(np.random.default_rng(0).normal(size=(100, 6, 20)).cumsum(1))
    monkeypatch.setattr(geometry, "CHUNK_VALUES", 16 * 36)
    results = []
    for cores in (1, 3):
        monkeypatch.setattr("creativenet.engines.threads.share_of_cores", lambda _, cores=cores: cores)
        mean = geometry.riemannian_mean(matrices, 0.01)
        results.append(geometry.log_map(matrices, mean))
        np.testing.assert_allclose(mean, mean_riemann(matrices, tol=0.01), atol=1e-10)
    np.testing.assert_array_equal(*results)
    np.testing.assert_allclose(results[0], tangent_space(matrices, mean), atol=1e-10)


@pytest.mark.parametrize("channels", [2, 19, 48])
def test_the_series_gives_the_logarithm_however_far_apart_the_eigenvalues_lie(channels, monkeypatch):
    rng, decomposed, exact = np.random.default_rng(0), [], geometry._exact_log
    monkeypatch.setattr(geometry, "_exact_log", lambda stack: decomposed.append(len(stack)) or exact(stack))
    widths = np.linspace(0, np.log(1e7), 100)[:, None]
    logs = rng.normal(0, 10, (100, 1)) + widths * np.linspace(0, 1, channels)
    axes = np.linalg.qr(rng.normal(size=(100, channels, channels)))[0]
    found = geometry.series_log(axes * np.exp(logs)[:, None] @ axes.mT)
    np.testing.assert_allclose(found, axes * logs[:, None] @ axes.mT, rtol=0, atol=1e-4)
    assert 30 < sum(decomposed) < 50


def test_a_large_stack_has_pyriemann_s_mean_and_log_map():
    matrices = covariance.covariance(np.random.default_rng(0).normal(size=(1100, 6, 20)).cumsum(1))
    mean = geometry.riemannian_mean(matrices, 0.01)
    np.testing.assert_allclose(mean, mean_riemann(matrices, tol=0.01), atol=1e-5)
    np.testing.assert_allclose(geometry.log_map(matrices, mean), tangent_space(matrices, mean), atol=2e-5)


def test_permutations_and_trials_share_a_fold_s_tangent_vectors(windows, memory, monkeypatch):
    mapped, log_map = [], tangent.log_map
    monkeypatch.setattr(tangent, "log_map", lambda stack, at: mapped.append(len(stack)) or log_map(stack, at))
    probabilities(windows, "model=tangent_logreg")
    probabilities(swapped(windows), "model=tangent_logreg")
    probabilities(windows, "model=tangent_logreg", "model.classifier.C=0.01", "model.standardise=true")
    assert sum(mapped) == len(windows)


def test_remembered_features_give_the_predictions_of_fresh_ones(windows, memory, monkeypatch):
    own = f"model.features._target_={__name__}.AtFirstClass"
    variants = [
        *(
            (labelled, *model)
            for labelled in (windows, swapped(windows))
            for model in (["model=tangent_logreg"], ["model=csp_lda"], ["model=tangent_logreg", own])
        ),
        (windows, "model=tangent_logreg", "model.windows_for_mean=10"),
        (windows, "model=tangent_logreg", "align=transductive"),
        (windows, "model=tangent_logreg", "align=transductive", "align.method=scale"),
        (windows, "model=csp_lda", "model.features.n_filters=2"),
    ]
    remembered = [probabilities(*variant) for variant in variants]
    assert memory.n_bytes
    monkeypatch.setattr(pipeline, "FOLD_FEATURES", RecentArrays(0))
    for variant, expected in zip(variants, remembered, strict=True):
        np.testing.assert_array_equal(probabilities(*variant), expected)


def test_a_mean_of_some_windows_ignores_the_test_set_and_stays_near_that_of_all(windows, memory, tmp_path):
    recipe, fold, job = first_job(windows, "model=tangent_logreg", "split=loso", "model.windows_for_mean=20")
    fitted, exact = recipe.model.fit(job), replace(recipe.model, windows_for_mean=None).fit(job)
    other = recipe.model.fit(job_of(recipe, with_other_test_data(tmp_path, windows, fold), fold))
    assert all(np.array_equal(array, other.state()[name]) for name, array in fitted.state().items())
    assert 0 < np.abs(fitted.predict(windows, fold.test) - exact.predict(windows, fold.test)).max() < 0.02


def test_the_memory_of_features_is_bounded_and_drops_what_was_used_longest_ago():
    recent, computed = RecentArrays(25_000), []

    def get(key, n_values=1000):
        return recent.get(key, lambda: computed.append(key) or {"x": np.zeros(n_values)})["x"]

    for key in "abacab":
        get(key)[:] = 1
    assert computed == list("abcb") and not get("a").any()
    get("too large", 4000)
    assert 16_000 < recent.n_bytes <= 25_000

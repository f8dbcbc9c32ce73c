from types import SimpleNamespace

import numpy as np
import psutil
import pytest
from planted_studies import cross_validate, first_job, planted, recipe_of
from pyriemann.estimation import Covariances, XdawnCovariances
from pyriemann.geometry.distance import distance_riemann
from pyriemann.geometry.mean import mean_riemann
from pyriemann.spatialfilters import CSP
from pyriemann.tangentspace import TangentSpace
from sklearn.covariance import oas
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from creativenet.errors import UserError
from creativenet.experiment.plan import make_folds
from creativenet.files import cache_folder
from creativenet.models.cache import cached_features
from creativenet.models.classical import covariance, pipeline


def accuracy(windows, *words):
    recipe = recipe_of(*words)
    predictions = cross_validate(recipe, windows, make_folds(recipe, windows))
    return (predictions["label"] == predictions["predicted"]).mean()


def test_covariances_equal_scikit_learn_s_oas():
    signals = np.random.default_rng(0).normal(size=(3, 5, 40)).cumsum(1)
    np.testing.assert_allclose(covariance.covariance(signals), [oas(one.T)[0] for one in signals])


def test_a_band_s_covariance_is_that_of_the_band_limited_signal():
    signals = np.random.default_rng(0).normal(size=(3, 5, 200)).cumsum(1).astype(np.float32)
    spectrum = np.fft.rfft(signals) * np.isin(np.arange(101), range(16, 27))
    rate = SimpleNamespace(geometry=SimpleNamespace(sfreq=100.0))
    ours = covariance.Covariances({"alpha": (8, 13)}).extract(signals, rate)[:, 0]
    np.testing.assert_allclose(ours, covariance.covariance(np.fft.irfft(spectrum)), atol=1e-5)


def test_the_quick_mean_lies_much_nearer_the_exact_one_than_any_window():
    matrices = covariance.covariance(np.random.default_rng(0).normal(size=(300, 8, 20)).cumsum(1))
    exact = mean_riemann(matrices)
    nearest = min(distance_riemann(matrix, exact) for matrix in matrices)
    assert distance_riemann(covariance.centres(matrices[:, None])[0], exact) < 0.02 * nearest


@pytest.mark.parametrize("classes", [("a", "b"), ("a", "b", "c")])
@pytest.mark.parametrize(
    ("name", "steps"),
    [
        (
            "tangent_logreg",
            lambda n: [Covariances("oas"), TangentSpace(), LogisticRegression(class_weight="balanced")],
        ),
        (
            "csp_lda",
            lambda n: [Covariances("oas"), CSP(8), LinearDiscriminantAnalysis(priors=np.ones(n) / n)],
        ),
        (
            "xdawn_logreg",
            lambda n: [
                XdawnCovariances(2, estimator="oas"),
                TangentSpace(),
                LogisticRegression(class_weight="balanced"),
            ],
        ),
    ],
)
def test_a_baseline_gives_the_probabilities_of_pyriemann_s_pipeline(tmp_path, name, steps, classes):
    windows = planted(tmp_path, effect=0.4, classes=classes)
    recipe, fold, job = first_job(windows, f"model={name}", "split=shuffled")
    train, test = (windows.read(rows).astype(float) * 1e6 for rows in (fold.development, fold.test))
    peer = make_pipeline(*steps(len(classes)))
    if name == "xdawn_logreg":  # ours whitens with the mean of the windows' shrunk covariances
        peer[0].baseline_cov = Covariances("oas").transform(train).mean(0)
    expected = peer.fit(train, windows.labels[fold.development]).predict_proba(test)
    np.testing.assert_allclose(recipe.model.fit(job).predict(windows, fold.test), expected, atol=0.005)


@pytest.mark.parametrize("name", ["csp_svm", "fbcsp_logreg", "fbtangent_logreg", "bandpower_logreg"])
def test_a_baseline_finds_a_planted_rhythm_in_three_classes(tmp_path, name):
    assert accuracy(planted(tmp_path, classes=("a", "b", "c")), f"model={name}") > 0.9


@pytest.mark.parametrize(
    "words",
    [
        ["align=transductive"],
        ["align=transductive", "align.method=scale"],
        ["align=calibration", "align.calibration_s=16"],
    ],
)
@pytest.mark.parametrize("name", ["tangent_logreg", "bandpower_logreg"])
def test_alignment_removes_differences_between_people(tmp_path, name, words):
    windows = planted(tmp_path, subjects=4, mixing=1.0)
    # One band, because from several a model could work out each person's gains by itself.
    model = f"model={name}", "model.features.bands={alpha:[8,13]}", "split=loso"
    assert accuracy(windows, *model) < 0.8
    assert accuracy(windows, *model, *words) > 0.95


def test_features_are_extracted_once_for_all_folds_labels_and_models(tmp_path, monkeypatch):
    windows, extracted, extract = planted(tmp_path, seed=11), [], pipeline.Extraction._extract
    monkeypatch.setattr(
        pipeline.Extraction,
        "_extract",
        lambda self, source, rows: extracted.extend(rows) or extract(self, source, rows),
    )
    accuracy(windows, "model=tangent_logreg", "split=within_subject")
    accuracy(windows.relabelled(windows.table["label"][::-1]), "model=csp_lda")
    assert extracted == list(range(len(windows)))


def test_a_damaged_cache_entry_is_rebuilt():
    before = set(cache_folder("features").glob("*.npy"))
    cached_features("damaged", np.arange(50), np.square, 7)
    (path,) = set(cache_folder("features").glob("*.npy")) - before
    path.write_bytes(path.read_bytes()[:-8])
    assert cached_features("damaged", np.arange(50), np.square, 7).tolist() == [n * n for n in range(50)]


def test_features_that_would_not_fit_in_memory_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1000))
    with pytest.raises(UserError, match=r"would need about .* data\.windows\.step_s"):
        accuracy(planted(tmp_path), "model=tangent_logreg")

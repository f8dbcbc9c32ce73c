import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import softmax

from creativenet.datamodules.epochs import Epochs
from creativenet.errors import UserError
from creativenet.models.classical.classifier import Predictor
from creativenet.models.classical.estimators import KernelNaiveBayes
from creativenet.models.classical.features import PrincipalComponents
from creativenet.windows import Geometry

PACKAGE = "creativenet.models.classical"
ESTIMATORS = {
    "boosted_trees": {"_target_": f"{PACKAGE}.ensembles.BoostedTrees", "max_leaf_nodes": 4},
    "subspace_knn": {"_target_": f"{PACKAGE}.ensembles.RandomSubspace", "learner": "knn"},
    "subspace_discriminant": {"_target_": f"{PACKAGE}.ensembles.RandomSubspace", "learner": "discriminant"},
    "kernel_bayes": {"_target_": f"{PACKAGE}.kernel_bayes.KernelNaiveBayes"},
    "lstm": {"_target_": f"{PACKAGE}.feature_lstm.FeatureLstm", "epochs": 8},
}


def clouds(counts, distance, seed, features=7):
    labels = np.repeat(np.arange(len(counts)), counts)
    return np.random.default_rng(seed).normal(distance * labels[:, None], 1, (len(labels), features)), labels


@pytest.mark.parametrize("name", ESTIMATORS)
def test_it_learns_and_predicts_the_same_when_restored(name):
    classifier = Predictor.fit(ESTIMATORS[name], *clouds([60] * 3, 2.5, 0), seed=3)
    vectors, labels = clouds([40] * 3, 2.5, 1)
    probabilities = classifier.predict(vectors)
    assert (probabilities.argmax(1) == labels).mean() > 0.9
    assert probabilities.sum(1) == pytest.approx(1)
    assert (Predictor.restore(ESTIMATORS[name], classifier.state).predict(vectors) == probabilities).all()


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_rare_class_is_not_given_up(name):
    classifier = Predictor.fit(ESTIMATORS[name], *clouds([450, 50], 0.5, 0), seed=0)
    vectors, labels = clouds([300, 300], 0.5, 1)
    # The best rule finds 75% of the rare class with equal priors, and 16% with the training priors.
    assert classifier.predict(vectors)[labels == 1].argmax(1).mean() > 0.4


@pytest.mark.parametrize(
    ("name", "key", "value"),
    [
        ("subspace_knn", "learner", "tree"),
        ("subspace_knn", "share", 2),
        ("kernel_bayes", "width", 0),
        ("lstm", "steps", 0),
        ("lstm", "learning_rate", "fast"),
        ("boosted_trees", "max_leaf_nodes", 1),
    ],
)
def test_a_bad_setting_is_named(name, key, value):
    with pytest.raises(UserError, match=key):
        Predictor.fit(ESTIMATORS[name] | {key: value}, *clouds([10, 10], 1, 0), seed=0)


def test_kernel_bayes_agrees_with_scipys_kernel_density():
    rng = np.random.default_rng(0)
    classes = [rng.normal(rng.choice([-2, 2], (200, 3)), 0.7), rng.normal(0, 1.5, (100, 3))]
    vectors = rng.uniform(-3, 3, (50, 3))
    evidence = np.zeros((50, 2))
    for label, own in enumerate(classes):
        for values, points in zip(own.T, vectors.T, strict=True):
            width = stats.median_abs_deviation(values, scale="normal") * (4 / 3 / len(values)) ** 0.2
            evidence[:, label] += stats.gaussian_kde(values, width / values.std(ddof=1)).logpdf(points)
    bayes = KernelNaiveBayes().fit(np.concatenate(classes), np.repeat([0, 1], [200, 100]))
    assert bayes.predict_proba(vectors) == pytest.approx(softmax(evidence, axis=1), abs=0.005)


def test_kernel_bayes_copes_with_constant_features_and_wild_values():
    vectors, labels = clouds([30, 30], 3, 0)
    vectors[:, 0], vectors[labels == 0, 1] = 0.1, 0.1
    bayes = KernelNaiveBayes().fit(vectors, labels)
    vectors[:, 0] = 1e9
    assert (bayes.predict(vectors) == labels).all()


def test_the_lstm_leaves_torchs_random_state_alone():
    before = torch.get_rng_state()
    Predictor.fit(ESTIMATORS["lstm"], *clouds([10, 10], 1, 0), seed=0)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("windows", [30, 400])  # fewer and more windows than samples
def test_pca_keeps_the_planted_directions_under_an_offset(windows):
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.normal(size=(100, 3)))[0].T
    samples = 1e4 + rng.normal(size=(windows, 3)) @ directions + 0.005 * rng.normal(size=(windows, 100))
    extracted = samples.reshape(windows, 2, 50).astype(np.float32)
    series = Epochs().representation(Geometry(("Fz", "Pz"), (None, None), 50.0, 50))
    state = PrincipalComponents().fit(extracted, np.arange(windows) % 2, series)
    assert PrincipalComponents().transform(extracted, state).shape == (windows, 3)
    assert np.linalg.norm(state["components"] @ directions.T, axis=1) == pytest.approx(1, abs=0.01)
    with pytest.raises(UserError, match="Fz, Pz: every training window is the same"):
        PrincipalComponents().fit(0 * extracted, np.arange(windows) % 2, series)

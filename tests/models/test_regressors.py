"""Models of a rating, and what the Methods paragraph says of a classifier."""

from dataclasses import replace

import mne
import numpy as np
import pytest
from planted_studies import TINY, first_job, planted, recipe_of, with_other_test_data
from sklearn.linear_model import RidgeCV

from creativenet.errors import UserError
from creativenet.evaluation.task import task_of
from creativenet.experiment.plan import job_of
from creativenet.models.classical.classifier import ALPHAS, TunedRidge, build_regressor
from creativenet.models.classical.spatial_filters import Csp
from creativenet.windows import Signals
from creativenet.windows.target import Target


def rated(windows, values):
    table = windows.table.assign(label="liking", liking=values)
    return replace(windows, table=table, classes=("liking",), target=Target("liking", "regression"))


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    """The rating is 100 or 120, as the planted rhythm is on one channel or the other."""
    classes = planted(tmp_path_factory.mktemp("study"), blocks=6)
    return rated(classes, 100 + 20.0 * classes.labels)


@pytest.mark.parametrize("features", [30, 90])
def test_the_ridge_penalty_is_that_of_scikit_learns_cross_validation(features):
    rng = np.random.default_rng(0)
    vectors = rng.normal(size=(60, features))
    targets = vectors[:, 0] + rng.normal(size=60)
    ours, theirs = (
        TunedRidge().fit(vectors, targets),
        RidgeCV(ALPHAS, cv=5, scoring="neg_mean_squared_error").fit(vectors, targets),
    )
    assert ALPHAS[0] < ours.alpha_ == theirs.alpha_ < ALPHAS[-1]
    np.testing.assert_allclose(ours.predict(vectors), theirs.predict(vectors))


def test_spoc_finds_the_filters_that_mne_finds():
    rng = np.random.default_rng(0)
    targets, sources = rng.uniform(1, 3, 80), rng.normal(size=(80, 4, 100))
    sources[:, 0] *= targets[:, None]
    signals = rng.normal(size=(4, 4)) @ sources
    ours = Csp(n_filters=1).fit_targets((signals @ signals.mT)[:, None], targets, None)["filters"][0, 0]
    with mne.use_log_level("error"):
        theirs = mne.decoding.SPoC(1).fit(signals, targets).filters_[0]
    assert abs(np.corrcoef(ours, theirs)[0, 1]) > 0.9999


@pytest.mark.parametrize(
    ("words", "learns"),
    [
        (["model=spoc_ridge"], True),
        (["model=tangent_logreg"], True),
        (["model=csp_svm"], True),
        (["model=xdawn_logreg"], False),
        (["model=auto", "model.validation_folds=1"], True),
        (["model=lstm"], False),
        (["model=braindecode"], False),
    ],
    ids=lambda value: value[0] if isinstance(value, list) else "",
)
def test_a_model_predicts_in_the_ratings_unit_ignores_test_data_and_survives_storage(
    words, learns, windows, tmp_path
):
    recipe, fold, job = first_job(windows, *words, *TINY, "split.test_fraction=0.34")
    recipe.model.check(job.setup)
    fitted = recipe.model.fit(job)
    predicted = fitted.predict(windows, fold.test)
    assert predicted.shape == (len(fold.test), 1) and 70 < predicted.mean() < 150
    if learns:
        assert np.abs(predicted[:, 0] - windows.targets[fold.test]).mean() < 5  # the mean gives 10
    other = with_other_test_data(tmp_path, windows, fold)
    other = rated(other, np.where(np.isin(np.arange(len(windows)), fold.test), -5.0, windows.targets))
    state, again = fitted.state(), recipe.model.fit(job_of(recipe, other, fold)).state()
    assert all(np.array_equal(state[name], again[name]) for name in state)
    alone = recipe.model.restore(state, job.setup).predict(
        Signals(windows.read(fold.test[-1:])), np.array([0])
    )
    np.testing.assert_allclose(alone, predicted[-1:], rtol=1e-4)
    assert all(np.isfinite(exhibit.values).all() for exhibit in fitted.exhibits(job))
    assert "classes weighted" not in (said := recipe.model.describe_regression(recipe.trainer))
    assert "class-balanced" not in said and "Logistic" not in said


def test_a_classifier_without_a_counterpart_is_refused():
    with pytest.raises(UserError, match=r"GaussianNB.*model=tangent_ridge"):
        build_regressor({"_target_": "sklearn.naive_bayes.GaussianNB"})


def test_choices_inside_a_fold_give_no_credit_for_knowing_the_subject(tmp_path):
    people = planted(tmp_path, subjects=2, blocks=1)
    second = 10.0 * (people.subjects == people.subjects[-1])
    windows = rated(people, second + people.labels)
    selection_score = task_of(windows).selection_score
    assert selection_score(second[:, None], windows.targets, windows.subjects) == 0
    assert selection_score(
        (people.labels - second)[:, None], windows.targets, windows.subjects
    ) == pytest.approx(1)


@pytest.mark.parametrize(
    ("classifier", "said"),
    [
        ("sklearn.svm.SVC", "with the classes weighted equally"),
        ("sklearn.neighbors.KNeighborsClassifier", "without class weights"),
        ("sklearn.discriminant_analysis.LinearDiscriminantAnalysis", "with equal class priors"),
        ("sklearn.naive_bayes.GaussianNB,priors:[0.9,0.1]", "with the class priors [0.9, 0.1]"),
        ("creativenet.models.classical.estimators.RandomSubspace", "with the classes weighted equally"),
    ],
)
def test_the_methods_say_what_was_done_about_class_sizes(classifier, said):
    recipe = recipe_of("model=tangent_logreg", f"model.classifier={{_target_:{classifier}}}")
    assert said in recipe.model.describe(recipe.trainer)

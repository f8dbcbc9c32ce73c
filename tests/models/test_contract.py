"""Every shipped model goes through the same checks."""

import numpy as np
import pytest
from planted_studies import TINY, first_job, planted, with_other_test_data
from torch import nn

from creativenet.config.compose import choices
from creativenet.experiment.crossvalidation import fit_job
from creativenet.experiment.plan import job_of
from creativenet.models.weights import load_weights, save_weights
from creativenet.windows import Signals

SMALL_IMAGES = ["model.pretrained=false", "datamodule.size_px=32"]
SETTINGS = {
    "resnet18": SMALL_IMAGES,
    "resnet50": SMALL_IMAGES,
    "central_csp_svm": ["datamodule.channels=null"],
    "custom": [f"model.network={__name__}:linear_network"],
    "auto": ["model.validation_folds=2"],
}


def linear_network(shape, n_classes):
    return nn.Sequential(nn.Flatten(), nn.Linear(int(np.prod(shape)), n_classes))


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    return planted(tmp_path_factory.mktemp("study"), classes=("a", "b", "c"))


def same_arrays(one, other):
    return one.keys() == other.keys() and all(np.array_equal(one[name], other[name]) for name in one)


@pytest.mark.parametrize("name", choices("model"))
def test_a_model_ignores_the_test_data_and_survives_storage(name, windows, tmp_path):
    recipe, fold, job = first_job(windows, f"model={name}", *TINY, *SETTINGS.get(name, []))
    fitted = recipe.model.fit(job)
    probabilities = fitted.predict(windows, fold.test)
    assert probabilities.shape == (len(fold.test), 3)
    np.testing.assert_allclose(probabilities.sum(1), 1, atol=1e-5)

    changed = with_other_test_data(tmp_path, windows, fold)
    again = recipe.model.fit(job_of(recipe, changed, fold))
    assert same_arrays(fitted.state(), again.state()) and fitted.chosen == again.chosen
    assert not np.allclose(again.predict(changed, fold.test), probabilities, rtol=0, atol=1e-9)

    save_weights(tmp_path / "weights", fitted.state(), {})
    restored = recipe.model.restore(load_weights(tmp_path / "weights")[0], job.setup)
    alone = restored.predict(Signals(windows.read(fold.test[-1:])), np.array([0]))
    np.testing.assert_allclose(alone, probabilities[-1:], atol=1e-4)
    for exhibit in fitted.exhibits(job):
        assert np.shape(exhibit.values) == (len(exhibit.rows), len(exhibit.columns))


@pytest.mark.parametrize("name", ["tangent_logreg", "eegnet"])
@pytest.mark.parametrize("split", ["chronological", "loso", "calibrated"])
def test_alignment_on_calibration_data_ignores_the_test_data(name, split, tmp_path):
    windows = planted(tmp_path, subjects=3)
    recipe, fold, job = first_job(windows, f"model={name}", f"split={split}", "align=calibration", *TINY)
    changed = with_other_test_data(tmp_path, windows, fold)
    one, other = fit_job(recipe.model, job), fit_job(recipe.model, job_of(recipe, changed, fold))
    assert same_arrays(one.state(), other.state())
    assert same_arrays(one.reference(windows, fold.reference), other.reference(changed, fold.reference))

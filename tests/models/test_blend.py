import numpy as np
import pytest
from planted_studies import TINY, first_job, planted, recording, study_of
from sklearn.metrics import balanced_accuracy_score

from creativenet.errors import UserError
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.windows import study_windows


def evoked_study(folder):
    """The classes differ only in the sign of a response, which no measure of power can see."""
    rng = np.random.default_rng(0)
    labels, signal = rng.permutation(200) % 2, rng.normal(size=(4, 200, 128))
    signal[0] += 0.5 * (2 * labels[:, None] - 1) * np.sin(np.arange(128) * 2 * np.pi * 3 / 128)
    events = [(float(trial), 0.0, "ab"[label]) for trial, label in enumerate(labels)]
    study = study_of([recording(folder, 1e-5 * signal.reshape(4, -1), events=events)])
    return study_windows(study, DataSettings(windows=WindowSettings(length_s=1, step_s=None)))


def fit(windows, *words):
    recipe, fold, job = first_job(windows, "model=auto", "model.members.eegnet=null", *TINY, *words)
    fitted = recipe.model.fit(job)
    return fitted.chosen["model"].split(" + "), balanced_accuracy_score(
        windows.labels[fold.test], fitted.predict(windows, fold.test).argmax(1)
    )


def test_it_takes_xdawn_alone_for_an_evoked_response(tmp_path):
    members, score = fit(evoked_study(tmp_path))
    assert members == ["xdawn"] and score > 0.9


def test_it_blends_the_power_models_for_a_rhythm(tmp_path):
    windows = planted(tmp_path, blocks=10)
    members, score = fit(windows)
    assert members[:2] == ["tangent", "filter_bank"] and score > 0.95
    assert fit(windows, "model.combine=best")[0] == ["tangent"]


def test_without_evidence_it_keeps_to_its_core(tmp_path):
    windows = planted(tmp_path, subjects=3, effect=0)
    assert fit(windows)[0] == ["tangent"]
    assert fit(windows, "split=loso")[0] == ["tangent_shrunk", "filter_bank_shrunk"]


def test_a_core_member_that_does_not_exist_is_refused(tmp_path):
    with pytest.raises(UserError, match="Did you mean 'tangent'"):
        fit(planted(tmp_path), "model.core=[tangnet]")

"""`Classifier` and `Regressor`, in scikit-learn's tools and against pyRiemann."""

import pickle

import mne
import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.svm import SVR

import creativenet as cn

CHANNELS = ["Fz", "Pz", "C3", "C4", "Cz", "O1", "O2", "F3", "F4"]
LABELS = np.tile(["right", "left"], 24)
SHORT = "trainer.max_epochs=10", "trainer.draws_per_epoch=64", "trainer.batch_size=16"


def planted(strength):
    """(epochs, channels, samples) in volts, with a 10 Hz rhythm of each epoch's `strength` at Fz."""
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(len(strength), len(CHANNELS), 256))
    phases = 2 * np.pi * 10 * np.arange(256) / 128 + rng.uniform(0, 7, (len(strength), 1))
    signals[:, 0] += strength[:, None] * np.sin(phases)
    return 1e-5 * signals


def epochs_of(signals):
    return mne.EpochsArray(signals, mne.create_info(CHANNELS, 128, "eeg"), verbose="error")


X = planted(3.0 * (LABELS == "left"))


@pytest.fixture(autouse=True)
def nothing_is_written(tmp_path, monkeypatch):
    monkeypatch.setenv("CREATIVENET_CACHE", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    yield
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_the_default_model_agrees_with_pyriemann_in_any_form_and_unit():
    weak = planted(0.5 * (LABELS == "left"))
    theirs = make_pipeline(Covariances("oas"), TangentSpace(), LogisticRegression()).fit(
        weak[:30], LABELS[:30]
    )
    for given in (weak, 1e6 * weak, epochs_of(weak)):
        ours = cn.Classifier(sfreq=128).fit(given[:30], LABELS[:30])
        assert list(ours.classes_) == ["left", "right"]
        assert list(ours.predict(given[30:])) == list(theirs.predict(weak[30:]))
    reordered = given.copy().reorder_channels(CHANNELS[::-1])
    np.testing.assert_array_equal(ours.predict_proba(reordered), ours.predict_proba(given))


@pytest.mark.parametrize(
    "words",
    [
        ["model=eegnet", *SHORT],
        [
            "model=resnet18",
            "model.pretrained=false",
            "+model.width=4",
            "datamodule.size_px=32",
            *SHORT,
            "trainer.learning_rate=0.01",
        ],
        ["model=auto", *SHORT],
    ],
    ids=lambda words: words[0],
)
def test_a_model_is_cross_validated_on_epochs(words):
    assert (
        cross_val_score(cn.Classifier(*words), epochs_of(X), LABELS, cv=2, error_score="raise").mean() > 0.8
    )


def test_it_clones_pickles_and_is_searched_in_a_pipeline():
    model = cn.Classifier("model=eegnet", *SHORT, sfreq=128)
    assert (
        is_classifier(model) and clone(model).get_params() == model.get_params() and "eegnet" in repr(model)
    )
    with pytest.raises(NotFittedError):
        model.predict(X)
    again = pickle.loads(pickle.dumps(model.fit(X, LABELS)))
    np.testing.assert_array_equal(again.predict_proba(X), model.predict_proba(X))
    choices = [["datamodule.channels=[C3,C4]"], ["datamodule.channels=[Fz,C4]"]]
    pipeline = make_pipeline(FunctionTransformer(np.negative), cn.Classifier(sfreq=128, channels=CHANNELS))
    search = GridSearchCV(pipeline, {"classifier__overrides": choices}, cv=2, scoring="roc_auc").fit(
        X, LABELS
    )
    assert search.best_index_ == 1 and search.best_score_ == 1


@pytest.mark.parametrize(
    "words", [[], ["model=logpower_net", *SHORT, "trainer.max_epochs=20"]], ids=["ridge", "network"]
)
def test_a_regressor_predicts_in_the_unit_of_y(words):
    strength = np.random.default_rng(1).uniform(1, 4, 80)
    signals, model = planted(strength), cn.Regressor(*words, sfreq=128)
    assert is_regressor(model)
    assert model.fit(signals[:60], 50 + 10 * strength[:60]).score(signals[60:], 50 + 10 * strength[60:]) > 0.5


def test_mistakes_are_explained():
    fitted = cn.Classifier().fit(epochs_of(X), LABELS)
    for mistake, message in [
        (lambda: cn.Classifier().fit(X, LABELS), "sfreq=160"),
        (lambda: cn.Classifier(sfreq=128).fit(X[:, 0], LABELS), r"\(epochs, channels, samples\)"),
        (lambda: cn.Classifier(sfreq=128).fit(X, LABELS[1:]), "48 epochs"),
        (lambda: cn.Classifier("preprocess=minimal", sfreq=128).fit(X, LABELS), "cannot use preprocess"),
        (lambda: cn.Classifier(sfreq=128, classifier=SVR()).fit(X, LABELS), "Use Regressor"),
        (lambda: cn.Classifier("model=lstm", sfreq=128).fit(X[:2], LABELS[:2]), "validation set"),
        (lambda: fitted.predict(X[:, 1:]), "8 channels"),
        (lambda: fitted.predict(X[..., 1:]), "255 samples"),
        (lambda: fitted.predict(1e6 * X), "another unit"),
        (lambda: fitted.predict(epochs_of(X).drop_channels("Cz")), "lacks good EEG channels: Cz"),
        (lambda: fitted.predict(epochs_of(X).resample(64, verbose="error")), "64 Hz"),
    ]:
        with pytest.raises(cn.UserError, match=message):
            mistake()


@pytest.mark.filterwarnings("ignore")
def test_moabb_evaluates_it_on_real_recordings(real_data, tmp_path_factory, monkeypatch):
    """MOABB has published a ROC-AUC of 0.98 for the tangent space on this person, with other folds."""
    pytest.importorskip("moabb")
    from moabb.datasets import PhysionetMI
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    class Local(PhysionetMI):
        nemar_id = None  # or MOABB would ask that mirror for the files first

        def _load_data(self, subject, runs, *_, **__):
            return [
                str(real_data / "eegmmidb" / f"S{subject:03d}" / f"S{subject:03d}R{run:02d}.edf")
                for run in runs
            ]

    monkeypatch.setattr("socket.getaddrinfo", lambda *_, **__: pytest.fail("MOABB asked for the network"))
    monkeypatch.setenv("MOABB_DOWNLOAD_PROVIDER", "upstream")
    home = tmp_path_factory.mktemp("moabb")
    for name in ("_MNE_FAKE_HOME_DIR", "MNE_DATA", "MOABB_RESULTS"):
        monkeypatch.setenv(name, str(home))
    dataset = Local()
    dataset.subject_list, dataset.feet_runs = [7], []
    evaluation = WithinSessionEvaluation(
        LeftRightImagery(), [dataset], random_state=0, hdf5_path=str(home), return_epochs=True
    )
    assert evaluation.process({"ours": cn.Classifier()})["score"].min() > 0.9

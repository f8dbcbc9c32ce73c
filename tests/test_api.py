import subprocess
import sys

import mne
import numpy as np
import pytest
from alpha_study import WINDOWS, planted_raw, shares, write_study
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler
from sklearn.svm import SVC
from torch import nn

import creativenet
from creativenet import Recording, UserError
from creativenet.experiment.launch import train
from creativenet.models.classical.classifier import Predictor, estimator_config


def epochs_of(raw):
    events, names = mne.events_from_annotations(raw, chunk_duration=2.0, verbose="error")
    return mne.Epochs(raw, events, names, 0, 255 / 128, baseline=None, verbose="error")


def test_importing_the_package_imports_nothing_heavy():
    code = "import sys, creativenet; print({'numpy', 'torch', 'mne', 'hydra'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_listed_name_exists():
    assert [getattr(creativenet, name).__name__ for name in creativenet.__all__] == creativenet.__all__


@pytest.mark.usefixtures("no_reports")
def test_raw_objects_train_as_their_files_do_and_the_splitter_gives_the_runs_folds(tmp_path):
    words, settings = write_study(tmp_path / "study"), ("model=tangent_logreg", "split=within_subject")
    files = creativenet.train(*words, *settings, f"output_dir={tmp_path / 'files'}")
    recordings = [Recording(planted_raw(person), subject=f"P{person}") for person in range(2)]
    objects = creativenet.train(*WINDOWS, *settings, f"output_dir={tmp_path / 'raw'}", recordings=recordings)
    assert shares(objects.predictions) == pytest.approx(shares(files.predictions), abs=1e-5)
    assert np.array_equal(recordings[0].signal.get_data(), planted_raw(0).get_data())

    table = creativenet.load_run(tmp_path / "raw").predictions
    recalls = (table["label"] == table["predicted"]).groupby([table["subject"], table["label"]]).mean()
    expected = recalls.groupby("subject").mean().to_dict()
    assert creativenet.scores(objects)["balanced_accuracy"].to_dict() == pytest.approx(expected)

    data = creativenet.load_windows(*WINDOWS, recordings=recordings)
    assert data.X.shape == (100, 9, 256)
    folds = creativenet.splitter("within_subject", WINDOWS[-1]).split(data.X, data.y, data.table)
    for (_, test), (_, fold) in zip(folds, table.groupby("fold"), strict=True):
        columns = ["subject", "onset_s", "label"]
        assert data.table.iloc[test][columns].to_numpy().tolist() == fold[columns].to_numpy().tolist()


@pytest.mark.usefixtures("no_reports")
def test_epochs_are_the_windows_and_an_estimator_is_the_classifier(tmp_path):
    epochs = epochs_of(planted_raw())
    assert (
        pytest.approx(epochs.get_data(verbose="error"), abs=1e-10)
        == creativenet.load_windows(recordings=epochs).X
    )
    classifier = SVC(C=3.0, tol=1e-5, class_weight={0: 1, 1: 2})
    run = creativenet.train(f"output_dir={tmp_path / 'run'}", recordings=epochs, classifier=classifier)
    assert classifier.get_params().items() <= run.config["model"]["classifier"].items()
    creativenet.export(run, tmp_path / "svm.decoder", fold=0)
    table = creativenet.load_decoder(tmp_path / "svm.decoder").predict(epochs)
    assert list(table["predicted"]) == list(table["marker"]) and len(table) == 30
    assert shares(table.set_index("onset_s").loc[run.predictions["onset_s"]]) == pytest.approx(
        shares(run.predictions)
    )


@pytest.mark.filterwarnings("ignore:'C' was deprecated:FutureWarning")  # in scikit-learn 1.10
@pytest.mark.usefixtures("no_reports")
def test_a_pipeline_is_the_classifier_and_its_config_repeats_it(tmp_path):
    pipeline = make_pipeline(MinMaxScaler((-1, 1)), SelectKBest(k=5), LogisticRegression(C=0.5))
    rng, labels = np.random.default_rng(0), np.repeat([0, 1], [30, 10])
    vectors = rng.normal(size=(40, 8)) + labels[:, None]
    ours = Predictor.fit(estimator_config(pipeline), vectors, labels, 0).predict(vectors)
    balanced = make_pipeline(
        *[step for _, step in pipeline.steps[:2]], LogisticRegression(C=0.5, class_weight="balanced")
    )
    assert ours == pytest.approx(balanced.fit(vectors, labels).predict_proba(vectors))

    run = creativenet.train(
        *WINDOWS, f"output_dir={tmp_path / 'a'}", recordings=planted_raw(), classifier=pipeline
    )
    assert run.metrics["mean"]["balanced_accuracy"] > 0.9
    again = train([f"output_dir={tmp_path / 'b'}"], run.path / "config.yaml")
    assert again.predictions.equals(run.predictions)
    assert "sklearn.pipeline.Pipeline" in creativenet.export(run, fold=0).outside_code


def test_the_api_does_not_import_the_command_line():
    code = (
        "import sys, creativenet.api, creativenet.experiment.launch; print('creativenet.cli' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


class Net(nn.Sequential):
    def __init__(self, shape, n_classes):
        super().__init__(nn.Flatten(), nn.Linear(int(np.prod(shape)), n_classes))


@pytest.mark.usefixtures("no_reports")
def test_a_network_from_a_notebook_trains_and_loads_only_when_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr(Net, "__module__", "__main__")
    monkeypatch.setattr(sys.modules["__main__"], "Net", Net, raising=False)
    words = *WINDOWS, "trainer.max_epochs=1", "trainer.draws_per_epoch=32", "baseline=null"
    run = creativenet.train(*words, f"output_dir={tmp_path / 'run'}", recordings=planted_raw(), network=Net)
    path = tmp_path / "net.decoder"
    expected = shares(creativenet.export(run, path, fold=0).predict(planted_raw()))
    with pytest.raises(UserError, match=r"'__main__.Net'.*--trust"):
        creativenet.load_decoder(path)
    assert shares(creativenet.load_decoder(path, trust=Net).predict(planted_raw())) == pytest.approx(expected)
    monkeypatch.setattr(sys.modules["__main__"], "Moved", Net, raising=False)
    monkeypatch.delattr(sys.modules["__main__"], "Net")
    moved = creativenet.load_decoder(path, trust=["__main__.Net=__main__.Moved"])
    assert shares(moved.predict(planted_raw())) == pytest.approx(expected)


def test_mistakes_are_explained():
    raw = planted_raw()
    sliding = mne.make_fixed_length_epochs(raw, 4, overlap=3.5, verbose="error")
    sliding.events[len(sliding.events) // 2 :, 2], sliding.event_id = 2, {"first": 1, "second": 2}
    for words, options, message in [
        ([["model=lstm"]], {}, "separate strings"),
        ([], {"recordings": [raw, raw]}, "whose each recording is"),
        ([], {"recordings": raw.get_data()}, "not ndarray"),
        (["model=csp_lda", "split=shuffled"], {"recordings": sliding}, "share samples"),
        (["data=eegmat"], {"recordings": raw}, "other data"),
        ([], {"network": Net((1,), 2)}, "not an instance"),
        ([], {"classifier": SVC}, "as in classifier=SVC"),
        ([], {"classifier": SVC(kernel=np.dot)}, "kernel="),
    ]:
        with pytest.raises(UserError, match=message):
            creativenet.train(*words, **options)

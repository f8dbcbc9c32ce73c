import inspect
import re
import subprocess
import sys

import mne
import numpy as np
import pytest
from alpha_study import WINDOWS, planted_raw, shares, write_study
from lightning.pytorch.callbacks import Callback, EarlyStopping, LambdaCallback
from pyriemann.classification import MDM
from pyriemann.estimation import Covariances, XdawnCovariances
from pyriemann.tangentspace import TangentSpace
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
from creativenet.models.contract import part
from creativenet.models.weights import load_weights


def epochs_of(raw):
    events, names = mne.events_from_annotations(raw, chunk_duration=2.0, verbose="error")
    return mne.Epochs(raw, events, names, 0, 255 / 128, baseline=None, verbose="error")


def test_importing_the_package_imports_nothing_heavy():
    code = "import sys, creativenet; print({'numpy', 'torch', 'mne', 'hydra'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_every_listed_name_exists():
    assert [
        inspect.unwrap(getattr(creativenet, name)).__name__ for name in creativenet.__all__
    ] == creativenet.__all__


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
        ([], {"callbacks": [Counter]}, "needs instances"),
        (["model=csp_lda", *WINDOWS], {"recordings": raw, "classifier": MDM()}, "Use model=pipeline"),
        ([], {"classifier": SVC}, "as in classifier=SVC"),
        ([], {"classifier": SVC(kernel=np.dot)}, "kernel="),
    ]:
        with pytest.raises(UserError, match=message):
            creativenet.train(*words, **options)


class Counter(Callback):
    def __init__(self):
        self.epochs = 0

    def on_train_epoch_end(self, trainer, module):
        self.epochs += 1


@pytest.mark.usefixtures("no_reports")
def test_each_fold_gets_its_own_copy_of_a_callback_object_and_so_does_a_repeated_run(tmp_path, monkeypatch):
    words = *write_study(tmp_path / "study"), "trainer.draws_per_epoch=16", "trainer.patience=null"
    counter, losses = Counter(), []
    stopping = EarlyStopping("validation_loss", min_delta=100, patience=1)
    noting = LambdaCallback(on_train_epoch_end=lambda trainer, _: losses.append(trainer.current_epoch))
    run = creativenet.train(
        *words, f"output_dir={tmp_path / 'a'}", network=Net, callbacks=[counter, stopping, noting]
    )
    assert (counter.epochs, [own.epochs for own in counter.copies_], losses) == (0, [2, 2], [0, 1, 0, 1])
    assert (
        "for 2 epochs" in (methods := " ".join(run.metrics["methods"]))
        and "Counter, EarlyStopping" in methods
    )
    monkeypatch.setattr("creativenet.models.networks.training.callbacks._GIVEN", {})  # as in another process
    assert train([f"output_dir={tmp_path / 'b'}"], run.path / "config.yaml").predictions.equals(
        run.predictions
    )


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize(
    "steps",
    [
        lambda: [Covariances("lwf"), TangentSpace(), LogisticRegression(class_weight="balanced")],
        lambda: [XdawnCovariances(1, estimator="oas"), MDM()],
        lambda: [MDM()],
    ],
    ids=["tangent", "xdawn", "matrices"],
)
def test_a_pyriemann_pipeline_predicts_what_it_does_by_itself(tmp_path, steps):
    raw, pipeline = planted_raw(), make_pipeline(*steps())
    run = creativenet.train(*WINDOWS, f"output_dir={tmp_path / 'run'}", recordings=raw, classifier=pipeline)
    data = creativenet.load_windows(*WINDOWS, recordings=raw)
    ((taught, tested),) = creativenet.splitter(WINDOWS[-1]).split(data.X, data.y, data.table)
    alone = make_pipeline(*[Covariances("oas")] * (len(pipeline) == 1), *steps())
    expected = alone.fit(data.X[taught].astype(float), data.y[taught]).predict_proba(
        data.X[tested].astype(float)
    )
    uncalibrated = Predictor.restore(run.config["model"]["classifier"], stored := classifier_of(run))
    assert uncalibrated.predict(data.X[tested].astype(float)) == pytest.approx(expected, abs=1e-3)
    assert list(run.predictions["predicted"]) == list(alone.classes_[expected.argmax(1)])
    assert stored["vectors"].shape[-1] == (9 if type(alone[0]) is Covariances else 256)
    assert len(creativenet.export(run, fold=0).predict(raw))


def classifier_of(run):
    return part("classifier", load_weights(run.path / "folds" / "000" / "weights.safetensors")[0])


@pytest.mark.usefixtures("no_figures")
def test_runs_are_audited_compared_and_shown_from_python(tmp_path):
    words = *write_study(tmp_path / "study"), "split=loso"
    linear = creativenet.train(*words, "model=tangent_logreg", f"output_dir={tmp_path / 'linear'}")
    assert "has not been audited" in repr(linear)
    audit = creativenet.audit(linear, permutations=0)
    assert audit == linear.optional("audit.json") and "has not been audited" not in linear._repr_html_()
    score = linear.metrics["subjects"]["P1"]["balanced_accuracy"]
    assert re.search(rf"<th>P1</th>(\s*<td>.*</td>)*?\s*<td>{score:.3f}", linear._repr_html_())
    short = "model=eegnet", "trainer.max_epochs=1", "trainer.draws_per_epoch=16"
    adapted = creativenet.train(*words, *short, f"output_dir={tmp_path / 'adapted'}")
    assert adapted.model_name == "eegnet (for rhythms)" and linear.model_name == "tangent_logreg"
    comparison = creativenet.compare(linear, adapted.path, out=tmp_path / "comparison")
    assert len(comparison.ranking) == 2 and (tmp_path / "comparison" / "report.html").is_file()

"""A run's folds with a Trainer or a loop of the user's own, and the run that its predictions make."""

import numpy as np
import pytest
import torch
from lightning.pytorch import LightningModule, Trainer
from tiny_study import write_study
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics.classification import MulticlassAUROC

import creativenet as cn

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")  # Lightning's advice
QUIET = {
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
SHORT = (
    "trainer.max_epochs=3",
    "trainer.draws_per_epoch=32",
    "trainer.batch_size=16",
    "trainer.accelerator=cpu",
)
RUN = ("baseline=null", "calibrate_probabilities=false")


class Own(LightningModule):
    def __init__(self, shape, n_classes):
        super().__init__()
        self.layers = nn.Sequential(nn.Dropout(0.2), nn.Linear(shape[0], n_classes))

    def forward(self, signals):
        return self.layers(signals.std(-1))

    def training_step(self, batch, index):
        return functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.1)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("loop") / "study")


@pytest.fixture(scope="module")
def folds(study):
    return cn.datamodules(*study)


def answers(run):
    return run.predictions.filter(regex="^p_" if "p_on" in run.predictions else "^predicted$").to_numpy()


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize(
    "words",
    [
        ["model=eegnet", "trainer.augment=[noise]", "align=calibration", "align.calibration_s=8"],
        ["model=lstm", "datamodule=epochs", "trainer.patience=1", "trainer.max_epochs=9"],
        ["model=logpower_net", "data.classes=null", "data.target=dose", "data.regression=true"],
        [
            "model=resnet18",
            "model.pretrained=false",
            "+model.width=4",
            "datamodule.csd=false",
            "datamodule.size_px=32",
            "trainer.precision=bf16-mixed",
            "trainer.max_epochs=1",
        ],
    ],
    ids=["aligned", "early_stopping", "rating", "mixed_precision"],
)
def test_a_plain_trainer_gives_a_run_s_predictions(tmp_path, words):
    words = *write_study(tmp_path / "study"), *SHORT, *words
    (tmp_path / "study" / "manifest.csv").write_text(
        "file,subject,dose\na_raw.fif,a,30\nb_raw.fif,b,35\nc_raw.fif,c,50\n"
    )
    run, folds = cn.train(*words, *RUN, f"output_dir={tmp_path / 'run'}"), cn.datamodules(*words)
    predictions, settings = [], folds.config["trainer"]
    for data in folds:
        module, trainer = (
            folds.module(data),
            Trainer(
                max_epochs=settings["max_epochs"],
                precision=settings["precision"].replace("auto", "32"),
                **QUIET,
            ),
        )
        trainer.fit(module, data)
        predictions.append(trainer.predict(module, data))
    handed = folds.to_run(predictions, output_dir=tmp_path / "handed")
    np.testing.assert_allclose(answers(handed), answers(run), rtol=1e-5)
    assert handed.metrics["mean"] == pytest.approx(run.metrics["mean"], abs=1e-4, nan_ok=True)


@pytest.mark.usefixtures("no_reports")
@pytest.mark.parametrize("stops_early", [False, True])
def test_so_does_a_module_of_one_s_own(study, tmp_path, stops_early):
    words = (
        *study,
        *SHORT,
        "seed=3",
        *["trainer.patience=null", "trainer.restore_best=false"] * (not stops_early),
    )
    run, folds = cn.train(*words, *RUN, f"output_dir={tmp_path}", network=Own), cn.datamodules(*words)
    logits = []
    for data in folds:
        torch.manual_seed(3)
        module = Own(data.shape, data.n_classes)
        trainer = Trainer(**folds.trainer_arguments() if stops_early else {"max_epochs": 3}, **QUIET)
        trainer.fit(module, data)
        logits += trainer.predict(module, data)
    np.testing.assert_allclose(torch.cat(logits).softmax(1), answers(run), rtol=1e-5)


@pytest.mark.usefixtures("no_reports")
def test_a_run_s_calibration_changes_none_of_that_trainer_s_classes(study, tmp_path):
    run = cn.train(*study, *SHORT, "baseline=null", f"output_dir={tmp_path}", network=Own)
    folds = cn.datamodules(*study, *SHORT, network=Own)
    module, trainer = folds.module(folds[1]), Trainer(**folds.trainer_arguments(), **QUIET)
    trainer.fit(module, folds[1])
    classes = np.array(folds[1].classes)[torch.cat(trainer.predict(module, folds[1])).argmax(1)]
    assert list(classes) == list(run.predictions.query("fold == 1")["predicted"])


@pytest.mark.parametrize(
    ("words", "shape"),
    [
        ([], (4, 64)),
        (["datamodule=scalogram", "datamodule.csd=false", "datamodule.size_px=32"], (3, 32, 32)),
        (["datamodule=stft_bands", "datamodule.bands={alpha:[8,13]}"], None),
    ],
    ids=["epochs", "scalogram", "stft_bands"],
)
def test_loaders_serve_finished_inputs_without_a_trainer_and_a_state_loads(study, words, shape):
    one, other, _ = cn.datamodules(*study, *words, "trainer.batch_columns=[subject]")
    inputs, labels, columns = next(iter(one.train_dataloader()))
    assert inputs.shape[1:] == one.shape == (shape or one.shape) and labels.bincount().tolist() == [16, 16]
    assert one.column_values == {"subject": ["b", "c"]} and len(columns["subject"].unique()) == 1
    tested, answers, columns = map(list, zip(*one.test_dataloader(), strict=True))
    assert [one.classes[label] for label in torch.cat(answers)] == list(one.test_table["label"])
    assert (
        torch.cat(list(one.predict_dataloader())).equal(torch.cat(tested))
        and (columns[0]["subject"] == -100).all()
    )
    torch.testing.assert_close(one.test_dataloader().dataset[1][0], tested[0][1])
    rows = one.fold.test[:4]
    assert not other.inputs(rows).allclose(one.inputs(rows))
    other.load_state_dict(one.state_dict())
    assert other.inputs(rows).equal(one.inputs(rows))


def test_inputs_are_scaled_on_the_training_set_and_each_pass_is_a_new_epoch(study, folds):
    data, signals = folds[0], 1e6 * cn.load_windows(*study).X
    sd = torch.from_numpy(signals[data.fold.train]).std(-1).median(0).values.numpy()[:, None]
    tested = signals[data.fold.test]
    expected = (tested - tested.mean(-1, keepdims=True)) / sd
    np.testing.assert_allclose(torch.cat(list(data.predict_dataloader())), expected, atol=1e-5)
    loader = data.train_dataloader()
    assert not next(iter(loader))[0].equal(next(iter(loader))[0])


def test_the_learner_works_on_any_data_and_loads_from_its_checkpoint(tmp_path):
    from sklearn.metrics import balanced_accuracy_score, roc_auc_score

    torch.manual_seed(0)
    labels = (torch.arange(90) % 3 == 0).long()
    inputs = torch.randn(90, 3) + labels[:, None]
    loader = DataLoader(TensorDataset(inputs, labels), 30)
    learner = cn.Learner(
        nn.Linear(3, 2), nn.MultiMarginLoss(), {"auc": MulticlassAUROC(2)}, learning_rate=0.1
    )
    trainer = Trainer(max_epochs=5, **QUIET)
    trainer.fit(learner, loader, loader)
    probabilities, (scores,) = (
        torch.cat(trainer.predict(learner, loader)),
        trainer.test(learner, loader, verbose=False),
    )
    assert 0.8 < scores["test_auc"] == pytest.approx(roc_auc_score(labels, probabilities[:, 1]), abs=1e-5)
    expected = balanced_accuracy_score(labels, probabilities.argmax(1))
    assert scores["test_balanced_accuracy"] == pytest.approx(expected, abs=1e-5)
    trainer.save_checkpoint(tmp_path / "learner.ckpt")
    loaded = cn.Learner.load_from_checkpoint(tmp_path / "learner.ckpt", network=nn.Linear(3, 2))
    assert loaded.settings.learning_rate == 0.1 and loaded(inputs).equal(learner(inputs))
    with pytest.raises(cn.UserError, match="max_epochs"):
        cn.Learner(nn.Linear(3, 2), max_epochs=3)


@pytest.mark.usefixtures("no_figures")
def test_predictions_become_a_run_that_compares_and_says_that_its_training_was_not_seen(
    study, folds, tmp_path
):
    truth = [data.test_table["label"].to_numpy() for data in folds]
    run = folds.to_run(
        [truth[0], np.full(len(truth[1]), "on"), np.zeros(len(truth[2]), int)], "mine", tmp_path / "a"
    )
    assert cn.scores(run)["balanced_accuracy"].to_dict() == {"a": 1, "b": 0.5, "c": 0.5}
    assert "did not see the training" in (run.path / "report.html").read_text(encoding="utf-8")
    linear = cn.train(*study, "model=tangent_logreg", f"output_dir={tmp_path / 'b'}")
    comparison = cn.compare(run, linear, out=tmp_path / "both")
    assert "training_not_seen" in comparison.ranking.to_string() and len(comparison.pairs) == 1
    for refit in (cn.audit, cn.export, lambda run: cn.export(run, fold=0)):
        with pytest.raises(cn.UserError, match="loop of your own"):
            refit(run)
    with pytest.raises(cn.UserError, match="holds a run"):
        folds.to_run(truth, "mine", tmp_path / "a")


@pytest.mark.parametrize(
    ("predictions", "message"),
    [
        ([np.zeros(48, int)] * 2, "3 folds"),
        ([np.zeros(47, int)] * 3, "48 test windows"),
        ([np.full(48, 2)] * 3, "hold 2, which is none of the classes"),
        ([np.full(48, 0.7)] * 3, "column of probabilities"),
        ([[torch.ones(24, 2)] * 2] * 3, "softmax"),
        ([np.full((48, 2), np.nan)] * 3, "finite"),
        ([[{"logits": torch.ones(48, 2)}]] * 3, "one array"),
    ],
)
def test_predictions_that_do_not_fit_are_refused_before_anything_is_written(
    folds, tmp_path, predictions, message
):
    with pytest.raises(cn.UserError, match=message):
        folds.to_run(predictions, output_dir=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_what_datamodules_cannot_do_is_refused(study, folds):
    with pytest.raises(cn.UserError, match="cannot use search=optuna"):
        cn.datamodules(*study, "search=optuna")
    with pytest.raises(cn.UserError, match="model=eegnet"):
        folds.module(folds[0])


def test_a_failed_fit_of_a_small_network_gives_the_threads_back(monkeypatch):
    network, counts = torch.nn.Linear(3, 2), []
    network.one_core = True
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    monkeypatch.setattr(torch, "set_num_threads", counts.append)
    batches = DataLoader(TensorDataset(torch.ones(2, 5), torch.arange(2)), batch_size=2)
    trainer = Trainer(max_epochs=1, accelerator="cpu", **QUIET)
    with pytest.raises(RuntimeError, match="shapes"):
        trainer.fit(cn.Learner(network, schedule="constant"), batches)
    assert counts == [1, 4]

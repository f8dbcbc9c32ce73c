"""Habits from Lightning, each checked by what it does to a fit."""

import math
from dataclasses import replace
from typing import ClassVar

import numpy as np
import pytest
import torch
from lightning.pytorch import Callback
from planted_studies import first_job, planted
from tiny_study import NETWORK, run_into, write_study
from torch.nn import functional

from creativenet.errors import UserError
from creativenet.models.networks.training.loop import check_training
from creativenet.models.networks.training.records import read_steps

# Two epochs of four steps, validated on one batch.
SMALL = [
    *("model=eegnet", "datamodule.channels=[Fz,Pz]", "trainer.validate=true", "trainer.restore_best=true"),
    *("trainer.max_epochs=2", "trainer.draws_per_epoch=16", "trainer.batch_size=4", "trainer.patience=null"),
    *("trainer.max_validation_windows=4", "trainer.label_smoothing=0", "trainer.learning_rate=0.01"),
]


class Spy(Callback):
    """Notes what a user's callback can see."""

    made: ClassVar[list] = []

    def __init__(self):
        self.steps, self.norms, self.epochs, self.batches, self.started = [], [], [], [], []

    def setup(self, trainer, module, stage):
        self.made.append(self)

    def on_train_epoch_start(self, trainer, module):
        self.started.append(trainer.current_epoch)
        self.deterministic = torch.are_deterministic_algorithms_enabled()

    def on_train_batch_start(self, trainer, module, batch, index):
        self.batches.append(batch)

    def on_before_zero_grad(self, trainer, module, optimizer):
        self.optimizer = optimizer

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.steps.append({name: float(value) for name, value in trainer.callback_metrics.items()})
        self.norms.append(torch.nn.utils.get_total_norm([one.grad for one in module.parameters()]).item())
        self.global_step = trainer.global_step

    def on_train_epoch_end(self, trainer, module):
        self.epochs.append({name: float(value) for name, value in trainer.callback_metrics.items()})


class Stop(Exception):
    pass


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    return planted(tmp_path_factory.mktemp("study"))


def check(windows, *words):
    recipe, _, job = first_job(windows, *SMALL, *words)
    check_training(recipe.model, job)


@pytest.fixture
def fit(windows):
    def fit(*words, folder=None, on_epoch=None, windows=windows):
        spy = f"callbacks.spy={{_target_:{__name__}.Spy}}"
        recipe, _, job = first_job(windows, *SMALL, *words, spy)
        checkpoint = folder and folder / "last.ckpt"
        return recipe.model.fit(replace(job, checkpoint=checkpoint, on_epoch=on_epoch)), Spy.made.pop()

    return fit


@pytest.mark.parametrize(
    ("word", "batches", "steps", "epochs"),
    [
        ("trainer.fast_dev_run=true", 1, 1, 1),
        ("trainer.max_steps=6", 6, 6, 2),
        ("trainer.limit_train_batches=0.5", 4, 4, 2),
        ("trainer.accumulate_grad_batches=2", 8, 4, 2),
        ("trainer.options.overfit_batches=3", 6, 6, 2),
    ],
)
def test_an_argument_of_the_trainer_has_lightning_s_meaning(fit, word, batches, steps, epochs):
    fitted, spy = fit(word)
    assert (len(spy.batches), spy.global_step, len(fitted.curves)) == (batches, steps, epochs)
    assert "validation_loss" in fitted.curves[-1]
    assert [caveat.code for caveat in fitted.caveats] == ["fast_dev_run"] * ("fast_dev" in word)


def test_clipping_determinism_and_the_profiler(fit, tmp_path):
    words = "trainer.gradient_clip_val=0.001", "trainer.deterministic=true", "trainer.profiler=simple"
    _, spy = fit(*words, folder=tmp_path)
    assert spy.norms == pytest.approx([0.001] * 8, rel=0.01)
    assert spy.deterministic and not torch.are_deterministic_algorithms_enabled()
    assert "training_step" in (tmp_path / "fit-profile.txt").read_text(encoding="utf-8")


def test_a_callback_sees_this_epoch_s_scores(fit):
    fitted, spy = fit()
    for seen, epoch in zip(spy.epochs, fitted.curves, strict=True):
        assert {name: seen[name] for name in epoch if name != "epoch"} == pytest.approx(
            {name: value for name, value in epoch.items() if name != "epoch"}
        )
    assert np.mean([step["train_loss_step"] for step in spy.steps[:4]]) == pytest.approx(
        fitted.curves[0]["train_loss"]
    )


def test_lightning_s_own_callbacks_stop_save_and_log(fit, tmp_path):
    fitted, _ = fit(
        "callbacks=[early_stopping,model_checkpoint,learning_rate_monitor]",
        *("callbacks.early_stopping.min_delta=100", "callbacks.early_stopping.patience=1"),
        *("trainer.max_epochs=9", "trainer.options.log_every_n_steps=1", "trainer.keep_checkpoint=true"),
        folder=tmp_path / "run" / "folds" / "000",
    )
    folder = tmp_path / "run" / "folds" / "000"
    best = int(np.argmin([epoch["validation_loss"] for epoch in fitted.curves]))
    assert len(fitted.curves) == 2
    assert [path.name for path in folder.glob("checkpoints/*")] == [f"epoch={best}-step={4 * best + 4}.ckpt"]
    assert len([row for row in read_steps(folder) if "lr-AdamW" in row]) == 8
    kept = torch.load(folder / "model.ckpt", weights_only=True)
    for name, tensor in fitted.module.state_dict().items():
        assert kept["state_dict"][f"network.{name}"].equal(tensor)
    assert kept["WindowDataModule"]["spread"].equal(fitted.representation.spread)


def test_any_optimiser_and_scheduler_by_target(fit):
    _, spy = fit(
        *("trainer.optimizer._target_=torch.optim.RMSprop", "trainer.optimizer.alpha=0.5"),
        "trainer.optimizer.lr=0.004",
        "trainer.schedule={_target_:torch.optim.lr_scheduler.StepLR,step_size:1,gamma:0.25}",
    )
    assert (type(spy.optimizer), spy.optimizer.defaults["alpha"]) == (torch.optim.RMSprop, 0.5)
    assert [step["learning_rate"] for step in spy.steps] == pytest.approx([0.004] * 4 + [0.001] * 4)


def test_a_scheduler_is_told_the_length_of_the_fit(fit):
    _, spy = fit("trainer.schedule={_target_:torch.optim.lr_scheduler.CosineAnnealingLR,interval:step}")
    expected = [0.01 * (1 + math.cos(math.pi * step / 8)) / 2 for step in range(8)]
    assert [step["learning_rate"] for step in spy.steps] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("words", "formula"),
    [
        (["trainer.label_smoothing=0.2"], lambda *pair: functional.cross_entropy(*pair, label_smoothing=0.2)),
        (["trainer.loss=torch.nn.MultiMarginLoss"], functional.multi_margin_loss),
        (
            ["trainer.loss={_target_:torch.nn.CrossEntropyLoss,weight:[1,5]}"],
            lambda *pair: functional.cross_entropy(*pair, torch.tensor([1.0, 5.0])),
        ),
    ],
)
def test_the_loss_is_the_one_that_is_named(fit, words, formula):
    outputs = []
    hook = torch.nn.modules.module.register_module_forward_hook(lambda _, __, output: outputs.append(output))
    with hook:
        _, spy = fit(*words, "trainer.fast_dev_run=true", "trainer.validate=false")
    expected = formula(outputs[-2] if outputs[-1].ndim == 0 else outputs[-1], spy.batches[0][1])
    assert spy.steps[0]["train_loss_step"] == pytest.approx(expected.item())


def test_classes_stay_balanced_when_an_epoch_takes_every_window(fit, windows):
    names = np.where((windows.labels == 1) & (np.arange(len(windows)) % 3 == 0), "task", "rest")
    rare = windows.relabelled(names)
    words = "trainer.draws_per_epoch=null", "trainer.max_epochs=1", "trainer.batch_size=16"
    most = np.bincount(rare.labels[first_job(rare, *SMALL)[2].fold.train]).max()
    _, spy = fit(*words, windows=rare)
    inputs, labels = map(torch.cat, zip(*spy.batches, strict=True))
    assert labels.bincount().tolist() == [most, most] and len(inputs[labels == 0].unique(dim=0)) == most


@pytest.mark.parametrize(
    "words",
    [
        ["trainer.loader_workers=1", "trainer.augment=[noise,time_mask]"],
        ["trainer.max_steps=15"],
        [
            "trainer.schedule={_target_:torch.optim.lr_scheduler.ReduceLROnPlateau,patience:0,threshold:0.99}",
            *("callbacks=early_stopping", "callbacks.early_stopping.min_delta=100", "trainer.max_epochs=9"),
        ],
        ["callbacks.mean={_target_:lightning.pytorch.callbacks.EMAWeightAveraging,decay:0.8}"],
    ],
    ids=["workers", "max_steps", "plateau", "averaging"],
)
def test_a_stopped_fit_ends_as_an_undisturbed_one(fit, tmp_path, words):
    def stop(epoch):
        if epoch["epoch"] == 3:
            raise Stop

    words = "trainer.max_epochs=4", "trainer.checkpoint_every_s=0", "+trainer.log_every_n_steps=2", *words
    whole, _ = fit(*words, folder=tmp_path / "whole")
    with pytest.raises(Stop):
        fit(*words, folder=tmp_path / "stopped", on_epoch=stop)
    resumed, spy = fit(*words, folder=tmp_path / "stopped")
    assert spy.started == [2, 3] and resumed.curves == whole.curves
    np.testing.assert_equal(resumed.state(), whole.state())
    assert read_steps(tmp_path / "stopped") == read_steps(tmp_path / "whole")


def test_another_network_s_checkpoint_is_not_continued(fit, tmp_path):
    fit("trainer.checkpoint_every_s=0", "model.temporal_filters=2", folder=tmp_path)
    assert (tmp_path / "last.ckpt").is_file() and fit(folder=tmp_path)[1].started == [0, 1]


def test_a_stray_slurm_checkpoint_is_not_loaded(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SLURM_NTASKS", "1")
    monkeypatch.setenv("SLURM_JOB_NAME", "job")
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("of another project")
    assert fit()[1].started == [0, 1]
    assert [path.name for path in tmp_path.iterdir()] == ["hpc_ckpt_1.ckpt"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("trainer.options.min_epoch=3", "no argument of Lightning's Trainer.*min_epochs"),
        ("+trainer.min_epoch=3", r"Unknown key 'trainer\.min_epoch'"),
        ("trainer.options.max_epochs=3", r"Set trainer\.max_epochs"),
        ("+trainer.strategy=ddp", "one device"),
        ("+trainer.gradient_clip_algorithm=big", "trainer.*gradient_clip_algorithm"),
        ("trainer.max_epochs=-1", "max_steps"),
        ("trainer.optimizer=adam", "adamw.*dotted name"),
        ("trainer.optimizer={_target_:torch.optim.Adam,beta:3}", r"trainer\.optimizer: Adam.*beta"),
        ("trainer.schedule=torch.optim.lr_scheduler.StepLR", r"trainer\.schedule.*step_size"),
        ("trainer.loss=no.Such", "cannot import 'no.Such'"),
        ("callbacks.mine.patience=2", r"callbacks\.mine has no _target_"),
        ("callbacks.mine._target_=torch.nn.ReLU", "not a subclass"),
        ("callbacks=early_stopping trainer.validate=false", r"trainer\.validate=true"),
    ],
)
def test_a_mistake_is_named_before_any_training(windows, words, message):
    with pytest.raises(UserError, match=message):
        check(windows, *words.split())


@pytest.mark.parametrize(("loss", "told"), [("MultiMarginLoss", True), ("CrossEntropyLoss", False)])
def test_a_loss_that_cannot_smooth_labels_says_so(windows, caplog, loss, told):
    check(windows, f"trainer.loss=torch.nn.{loss}", "trainer.label_smoothing=0.1")
    assert ("label_smoothing is not used" in caplog.text) is told


@pytest.mark.parametrize("name", ["early_stopping", "model_checkpoint"])
def test_monitoring_what_is_not_logged_is_refused(fit, tmp_path, name):
    with pytest.raises(UserError, match=r"monitor=validation_los is not logged.*validation_loss"):
        fit(f"callbacks={name}", f"callbacks.{name}.monitor=validation_los", folder=tmp_path)


@pytest.mark.usefixtures("no_reports")
def test_a_failing_figure_costs_no_fold(tmp_path, monkeypatch):
    def fail(*_):
        raise NotImplementedError("The operator is not implemented for this device.\nMore advice")

    monkeypatch.setattr("creativenet.models.contract.Fitted.exhibits", fail)
    run = run_into(tmp_path / "run", *write_study(tmp_path / "study"), *NETWORK, "trainer.max_epochs=1")
    (caveat,) = [caveat for caveat in run.caveats if caveat.code == "no_model_figures"]
    assert "not implemented for this device.)" in caveat.message and run.predictions["fold"].nunique() == 3

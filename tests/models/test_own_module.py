"""A user's LightningModule, loss and batch columns, each against a plain loop or what was planted."""

from dataclasses import replace
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.callbacks import EarlyStopping
from planted_studies import first_job, planted, with_other_test_data
from tiny_study import write_study
from torch import nn
from torch.nn import functional

import creativenet as cn
from creativenet.errors import UserError
from creativenet.experiment.plan import job_of
from creativenet.models.networks.training.loop import data_of

SMALL = "model=custom", "split=loso", "trainer.draws_per_epoch=16", "trainer.batch_size=8"
PLAIN = "trainer.patience=null", "trainer.restore_best=false"
COLUMNS = "trainer.batch_columns=[subject]"


class Features(nn.Module):
    def __init__(self, shape, n_classes):
        super().__init__()
        self.body = nn.Sequential(nn.Linear(shape[0], 6), nn.Dropout(0.3))
        self.head = nn.Linear(6, n_classes)

    def forward(self, signals):
        features = self.body(signals.std(-1).log())
        return {"logits": self.head(features), "features": features}


class Adversarial(LightningModule):
    """Two optimisers, by hand, with NumPy's generator in the loss."""

    def __init__(self, shape, n_classes, n_values):
        super().__init__()
        self.automatic_optimization = False
        self.net, self.adversary = Features(shape, n_classes), nn.Linear(6, n_values["subject"])

    def forward(self, signals):
        return tuple(self.net(signals).values())

    def step(self, batch, optimizers):
        (logits, features), (own, theirs), subjects = self(batch[0]), optimizers, batch[2]["subject"]
        theirs.zero_grad()
        functional.cross_entropy(self.adversary(features.detach()), subjects).backward()
        theirs.step()
        own.zero_grad()
        confusion = functional.cross_entropy(self.adversary(features), subjects)
        (functional.cross_entropy(logits, batch[1]) - np.random.rand() * confusion).backward()
        own.step()

    def training_step(self, batch, index):
        self.step(batch, self.optimizers())

    def configure_optimizers(self):
        return torch.optim.Adam(self.net.parameters(), 0.05), torch.optim.SGD(
            self.adversary.parameters(), 0.1
        )


class Simple(LightningModule):
    def __init__(self, shape, n_classes):
        super().__init__()
        self.net = Features(shape, n_classes)

    def forward(self, signals):
        return self.net(signals)

    def training_step(self, batch, index):
        return functional.cross_entropy(self(batch[0])["logits"], batch[1])

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


class Stop(Exception):
    pass


@pytest.fixture(scope="module")
def windows(tmp_path_factory):
    return planted(tmp_path_factory.mktemp("study"), subjects=4, blocks=1)


def job_for(windows, kind, *words):
    return first_job(
        windows, *SMALL, f"model.network={__name__}.{kind.__name__}", "trainer.max_epochs=3", *words
    )


def fit(windows, kind, *words):
    recipe, _, job = job_for(windows, kind, *words)
    return recipe.model.fit(job)


def test_a_module_is_trained_by_its_own_steps_as_in_a_plain_loop(windows):
    recipe, _, job = job_for(windows, Adversarial, COLUMNS, *PLAIN, "seed=5")
    fitted, data = recipe.model.fit(job), data_of(job)
    torch.manual_seed(5)
    np.random.seed(5)
    module = Adversarial(data.shape, 2, {"subject": 3})
    optimizers, loader = module.configure_optimizers(), data.train_dataloader()
    for _ in range(3):
        for batch in loader:
            module.step(batch, optimizers)
    torch.testing.assert_close(fitted.module.state_dict(), module.state_dict())
    assert [("validation_balanced_accuracy" in epoch) for epoch in fitted.curves] == [True] * 3
    assert "by its own steps" in (said := recipe.model.describe(recipe.trainer)) and "AdamW" not in said
    assert not fitted.caveats


def test_a_module_ignores_the_test_data_and_survives_storage(windows, tmp_path):
    recipe, fold, job = job_for(windows, Adversarial, "trainer.batch_columns=[subject,block]")
    fitted, changed = recipe.model.fit(job), with_other_test_data(tmp_path, windows, fold)
    blocks = changed.table["block"].to_numpy().copy()
    blocks[fold.test] = -1 - np.arange(len(fold.test))
    changed = replace(changed, table=changed.table.assign(block=blocks))
    np.testing.assert_equal(recipe.model.fit(job_of(recipe, changed, fold)).state(), fitted.state())
    restored = recipe.model.restore(fitted.state(), job.setup)
    np.testing.assert_array_equal(restored.predict(windows, fold.test), fitted.predict(windows, fold.test))
    with pytest.raises(UserError, match="no test windows"):
        data_of(job).test_dataloader()


def test_a_stopped_module_ends_as_an_undisturbed_one(windows, tmp_path):
    def stop(epoch):
        if epoch["epoch"] == 3:
            raise Stop

    recipe, _, job = job_for(windows, Adversarial, COLUMNS, "trainer.checkpoint_every_s=0", *PLAIN)
    whole, job, epochs = recipe.model.fit(job), replace(job, checkpoint=tmp_path / "last.ckpt"), []
    with pytest.raises(Stop):
        recipe.model.fit(replace(job, on_epoch=stop))
    resumed = recipe.model.fit(replace(job, on_epoch=epochs.append))
    assert [epoch["epoch"] for epoch in epochs] == [3]
    np.testing.assert_equal(resumed.state(), whole.state())


def test_a_fit_leaves_the_callers_generators_alone(windows):
    np.random.seed(1)
    fit(windows, Simple)
    assert np.random.rand() == np.random.RandomState(1).rand()


def test_a_module_s_best_epoch_is_tested(tmp_path):
    windows = planted(tmp_path, subjects=3, blocks=1, effect=0)
    recipe, fold, job = job_for(windows, Simple, "trainer.patience=2", "+trainer.min_epochs=1")
    fitted = recipe.model.fit(replace(job, trainer=replace(job.trainer, max_epochs=40)))
    losses = -np.log(fitted.predict(windows, fold.validation)[np.arange(14), windows.labels[fold.validation]])
    assert len(fitted.curves) < 40 and losses.mean() == pytest.approx(fitted.curves[-3]["validation_loss"])


class Watchful(Simple):
    def validation_step(self, batch, index):
        self.log("val_loss", float(self.current_epoch))

    def configure_callbacks(self):
        return EarlyStopping("val_loss", patience=1, stopping_threshold=0.5, mode="max")


def test_what_a_module_logs_is_what_its_callbacks_see(windows):
    """Our own val_loss is never 0, and so would reach the threshold in the first epoch."""
    fitted = fit(windows, Watchful, "trainer.options.min_epochs=1")
    assert len(fitted.curves) == 2 and fitted.curves[0]["validation_loss"] > 0.5


def test_a_module_that_watches_validation_can_be_fine_tuned_without_any(windows):
    recipe, _, job = job_for(windows, Watchful, "split=calibrated", "split.calibration_s=4", "split.gap_s=0")
    fitted = recipe.model.fit(job)
    assert not recipe.model.adapt(fitted, job).module.net.head.weight.equal(fitted.module.net.head.weight)


class Late(Simple):
    def setup(self, stage):
        self.adversary = nn.Linear(6, self.trainer.datamodule.n_values["subject"])


class TooLate(Late):
    def forward(self, signals):
        outputs = self.net(signals)
        return (
            {"logits": self.adversary(outputs["features"])[:, :2]}
            if getattr(self, "adversary", None)
            else outputs
        )


def test_a_layer_that_only_training_needs_may_be_made_in_setup(windows):
    recipe, fold, job = job_for(
        windows, Late, COLUMNS, "split=calibrated", "split.calibration_s=4", "split.gap_s=0"
    )[:3]
    fitted = recipe.model.adapt(recipe.model.fit(job), job)
    restored = recipe.model.restore(fitted.state(), job.setup)
    np.testing.assert_array_equal(restored.predict(windows, fold.test), fitted.predict(windows, fold.test))


class Frozen(Simple):
    def __init__(self, shape, n_classes):
        super().__init__(shape, n_classes)
        self.frozen, self.live = nn.BatchNorm1d(shape[0]).eval(), nn.BatchNorm1d(shape[0])

    def forward(self, signals):
        return self.net(self.live(self.frozen(signals)))


def test_a_layer_that_a_module_puts_in_eval_mode_stays_so(windows):
    module = fit(windows, Frozen, *PLAIN).module
    assert (module.frozen.num_batches_tracked, module.live.num_batches_tracked) == (0, 6)


class Overdone(Simple):
    def predict_step(self, batch, index):
        return self(batch)

    def train_dataloader(self):
        raise NotImplementedError


def test_what_a_run_does_not_use_is_named(windows):
    (caveat,) = fit(windows, Overdone, "trainer.learning_rate=0.5").caveats
    assert all(
        name in caveat.message for name in ("predict_step", "train_dataloader", "trainer.learning_rate")
    )


class Stepless(LightningModule):
    def __init__(self, shape, n_classes):
        super().__init__()
        self.head = nn.Linear(shape[0], n_classes)

    def forward(self, signals):
        return self.head(signals.std(-1))


class Halfway(Stepless):
    training_step = Simple.training_step


class NotLightning(Features):
    training_step = Simple.training_step


class Unnamed(Features):
    def forward(self, signals):
        return {"scores": super().forward(signals)["logits"]}


@pytest.mark.parametrize(
    ("kind", "words", "message"),
    [
        (Halfway, [], "defines training_step but not configure_optimizers"),
        (NotLightning, [], "is no lightning.pytorch.LightningModule"),
        (Unnamed, [], "dict without logits"),
        (TooLate, [COLUMNS], "forward uses 'adversary'"),
        (Adversarial, [], "without 'subject'.*trainer.batch_columns"),
        (Adversarial, ["trainer.batch_columns=[subjet]"], "trainer.batch_columns.*subjet.*subject"),
        (Adversarial, [COLUMNS, "trainer.gradient_clip_val=1"], "gradient clipping.*manual optimization"),
        (Features, [f"trainer.loss={__name__}.by_subject"], "Set trainer.batch_columns"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_what_cannot_be_honoured_is_refused(windows, kind, words, message):
    with pytest.raises(UserError, match=message):
        fit(windows, kind, *words)


def test_a_module_without_steps_is_trained_as_any_network(windows):
    recipe, _, job = job_for(windows, Stepless)
    before = recipe.model.started(job).module.head.weight
    assert not recipe.model.fit(job).module.head.weight.equal(before)


def by_subject(logits, labels, columns):
    return functional.cross_entropy(logits, labels)


class SubjectLoss(nn.Module):
    seen: ClassVar[list] = []

    def __init__(self, n_values):
        super().__init__()
        self.head = nn.Linear(6, n_values["subject"])

    def forward(self, logits, labels, outputs, columns):
        self.seen.append((columns["subject"], labels, self.head.weight.detach().clone()))
        return functional.cross_entropy(self.head(outputs["features"]), columns["subject"])


def test_a_loss_gets_the_outputs_and_each_window_s_own_subject(windows):
    """Only the third person has the second class here."""
    _, fold, _ = job_for(windows, Features)
    known = sorted(set(windows.subjects[fold.development]))
    own = windows.relabelled(np.where(windows.subjects == known[2], "task", "rest"))
    recipe = job_for(
        windows, Features, COLUMNS, f"trainer.loss={__name__}.SubjectLoss", "trainer.validate=false"
    )[0]
    recipe.model.fit(job_of(recipe, own, fold))
    subjects, labels, weights = zip(*SubjectLoss.seen, strict=True)
    assert (torch.cat(subjects) == 2).equal(torch.cat(labels) == 1) and set(torch.cat(subjects).tolist()) == {
        0,
        1,
        2,
    }
    assert weights[0].shape == (3, 6) and not weights[0].equal(weights[-1])


class Tunable(Adversarial):
    def __init__(self, shape, n_classes, n_values, rate=0.05):
        super().__init__(shape, n_classes, n_values)
        self.save_hyperparameters()

    def configure_optimizers(self):
        return torch.optim.Adam(self.net.parameters(), self.hparams.rate), super().configure_optimizers()[1]


@pytest.mark.usefixtures("no_figures")
def test_a_module_is_searched_audited_and_exported(tmp_path):
    words = *write_study(tmp_path / "study"), COLUMNS, *SMALL[2:], "trainer.max_epochs=2", "baseline=null"
    with pytest.raises(UserError, match=r"would vary trainer\.learning_rate.*model\.options"):
        cn.train(*words, "search=optuna", f"output_dir={tmp_path / 'idle'}", network=Tunable)
    search = (
        "search=optuna",
        "search.n_trials=2",
        "model.options.rate=0.05",
        "search.space={model.options.rate:[0.05,0.5]}",
    )
    tuned = cn.train(*words, *search, f"output_dir={tmp_path / 'tuned'}", network=Tunable)
    assert set(pd.read_csv(tuned.path / "trials.csv")["model.options.rate"]) == {0.05, 0.5}
    run = cn.train(*words, f"output_dir={tmp_path / 'run'}", network=Tunable)
    assert cn.audit(run)["verdict"] and "by its own steps" in (run.path / "report.html").read_text(
        encoding="utf-8"
    )
    assert len(cn.export(run).predict(tmp_path / "study" / "a_raw.fif")) == 48

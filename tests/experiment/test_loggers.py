"""What a run reports while it trains. W&B's real client is in test_wandb_runs.py."""

import logging
import threading
from types import SimpleNamespace

import pandas as pd
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tiny_study import LINEAR, NETWORK, run_into, skip_reports, write_study

from creativenet.errors import UserError
from creativenet.evaluation.comparison import compare
from creativenet.experiment import console, wandb_runs
from creativenet.experiment.loggers import Log
from creativenet.models.networks.training.records import read_steps

ONE_FOLD = ["split=chronological", "data.subjects=[a]"]
BY_STEP = [*NETWORK, *ONE_FOLD, "trainer.max_epochs=2", "+trainer.log_every_n_steps=1"]


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    skip_reports(monkeypatch)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("loggers") / "study")


def test_tensorboard_gets_curves_by_step_and_the_run_names_its_hardware(study, tmp_path, caplog):
    caplog.set_level(logging.INFO, "creativenet")
    run = run_into(tmp_path / "run", *study, *BY_STEP, "logger=tensorboard", "trainer=quick")
    events = EventAccumulator(str(run.path / "tensorboard" / "fold-000")).Reload()
    curves = pd.read_csv(run.path / "folds/000/curves.csv")
    assert [event.step for event in events.Scalars("train_loss_step")] == [0, 1, 2, 3]
    assert [event.value for event in events.Scalars("train_loss")] == pytest.approx(
        list(curves["train_loss"])
    )
    assert events.Scalars("test/accuracy")[0].value == pytest.approx(run.metrics["mean"]["accuracy"])
    hardware = run.metrics["hardware"]
    assert (hardware["device"], hardware["precision"]) == ("cpu", "32-true")
    assert f"Device: cpu ({hardware['name']}), precision 32-true" in caplog.text
    assert "Budget: trainer=quick, up to 2 epochs of 32 windows" in caplog.text
    shorter = run_into(tmp_path / "shorter", *study, *BY_STEP, "trainer.max_epochs=1")
    assert "unequal_budgets" in [warning["code"] for warning in compare([run, shorter])["warnings"]]


def test_any_lightning_logger_serves_any_model(study, tmp_path, caplog):
    logger = "logger._target_=lightning.pytorch.loggers.CSVLogger"
    run = run_into(tmp_path / "run", *study, *LINEAR, logger, "callbacks=early_stopping")
    logged = pd.read_csv(run.path / "csv" / "fold-001" / "metrics.csv")
    assert logged["test/accuracy"].tolist() == pytest.approx([run.metrics["subjects"]["b"]["accuracy"]])
    assert "does not use callbacks" in caplog.text and run.metrics["hardware"]["device"] == "cpu"
    with pytest.raises(UserError, match=r"logger: CSVLogger does not take.*colour"):
        run_into(tmp_path / "other", *study, *LINEAR, logger, "+logger.colour=red")


def test_the_time_left_follows_the_pace_of_the_epochs(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(console, "time", SimpleNamespace(monotonic=lambda: clock.now))
    watch, folder = console.Watch(tmp_path, [0, 1], 10, Log()), tmp_path / "folds" / "000"
    folder.mkdir(parents=True)
    notes = []
    for clock.now, epochs in [(500.0, 1), (620.0, 3)]:  # after a queue, a minute an epoch
        pd.DataFrame({"epoch": range(1, epochs + 1), "train_loss": 0.5}).to_csv(folder / "curves.csv")
        notes.append(watch.look())
    assert notes == ["fold 0, epoch 1, loss 0.500", "fold 0, epoch 3, loss 0.500, about 17 min left"]


class Service:
    """Stands in for the wandb module and its website."""

    Settings = dict

    class Error(Exception):
        pass

    def __init__(self):
        self.rows, self.deleted, self.answering = {}, set(), threading.Event()

    def Html(self, *_, **__):
        return ""

    def init(self, id, **_):
        if id in self.deleted:
            raise self.Error(f"run {id} was previously created and deleted")
        rows, ignored = self.rows.setdefault(id, []), SimpleNamespace(update=lambda *_, **__: None)
        return SimpleNamespace(
            offline=True,
            config=ignored,
            summary=ignored,
            log=lambda row, step=None, commit=None: rows.append({**row, "_step": step}),
            finish=lambda exit_code: self.answering.wait(),
        )


@pytest.fixture
def service(monkeypatch):
    service = Service()
    monkeypatch.delenv("WANDB_SWEEP_ID", raising=False)
    monkeypatch.setattr(wandb_runs, "client", lambda: service)
    yield service
    service.answering.set()


def test_wandb_gets_curves_by_step(study, tmp_path, service):
    service.answering.set()
    run = run_into(tmp_path / "run", *study, *BY_STEP, "logger=wandb")
    (rows,) = (rows for name, rows in service.rows.items() if name.endswith("fold-000"))
    losses = [
        row["train_loss_step"] for row in read_steps(run.path / "folds/000") if "train_loss_step" in row
    ]
    assert [(row["_step"], row["train_loss_step"]) for row in rows] == list(enumerate(losses, 1))
    assert [row["epoch"] for row in rows if "train_loss" in row] == [1, 2]


def test_neither_a_silent_wandb_nor_deleted_runs_hold_a_run_up(study, tmp_path, service, caplog):
    words = *study, *LINEAR, "logger=wandb", "logger.finish_timeout_s=0.05"
    run = run_into(tmp_path / "run", *words)
    assert len(service.rows) == 4 and "W&B has not answered for fold-002" in caplog.text
    (run.path / "wandb").mkdir(exist_ok=True)  # as the real client leaves it
    service.deleted, service.rows = set(service.rows), {}
    run_into(run.path, *words)
    renamed, service.rows = set(service.rows), {}
    run_into(run.path, *words)
    assert len(renamed) == 4 and not renamed & service.deleted and set(service.rows) == renamed

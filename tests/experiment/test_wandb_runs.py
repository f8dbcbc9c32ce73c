"""The real W&B client, offline. What it would upload is read back from its own log files."""

import json
import os
import socket
import struct
from types import SimpleNamespace

import pandas as pd
import pytest
from tiny_study import LINEAR, NETWORK, run_into, skip_reports, write_study
from toy_tasks import wait_until

from creativenet.config.compose import CONF, compose
from creativenet.config.overrides import read_yaml
from creativenet.errors import UserError
from creativenet.evaluation.run import write_addition
from creativenet.experiment import wandb_runs
from creativenet.experiment.plan import parse_recipe
from creativenet.files import read_json
from creativenet.models.classical.pipeline import Classical
from creativenet.models.networks.training.lightning_module import Learner

OFFLINE = ["logger=wandb", "logger.mode=offline"]
VALIDATION = "validation_balanced_accuracy"
BLOCK = 32768


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("wandb") / "study")


@pytest.fixture(autouse=True)
def no_account(tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.startswith("WANDB_") or name == "NETRC"]:
        monkeypatch.delenv(name)
    for name in ("HOME", "WANDB_CONFIG_DIR", "WANDB_CACHE_DIR", "WANDB_DATA_DIR"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        monkeypatch.setenv("WANDB_BASE_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        yield
        wandb_runs.client().teardown()


def records_in(path):
    """The file is a LevelDB log: blocks of pieces, each with a checksum, a length and a kind."""
    from wandb.proto.wandb_internal_pb2 import Record

    data, place, pieces = path.read_bytes(), 7, b""
    while place + 7 <= len(data):
        if (room := BLOCK - place % BLOCK) < 7:
            place += room
            continue
        _, length, kind = struct.unpack_from("<IHB", data, place)
        pieces, place = pieces + data[place + 7 : place + 7 + length], place + 7 + length
        if kind in (1, 4):
            yield Record.FromString(pieces)
            pieces = b""


def sent_from(folder):
    def values(items):
        return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}

    wandb_runs.client().teardown()
    runs = []
    for path in sorted(folder.glob("wandb/offline-run-*/*.wandb")):
        records = list(records_in(path))
        start = next(record.run for record in records if record.HasField("run"))
        changes = [item for record in records for item in record.config.update]
        runs.append(
            SimpleNamespace(
                start=start,
                config=values([*start.config.update, *changes]),
                history=[values(record.history.item) for record in records if record.HasField("history")],
                summary=values(item for record in records for item in record.summary.update),
                exit_code=next(record.exit.exit_code for record in records if record.HasField("exit")),
                files=[file.name for file in path.parent.glob("files/**/*.*")],
            )
        )
    return runs


def test_each_fold_is_a_run_with_live_curves_and_a_summary_run_joins_their_group(
    study, tmp_path, monkeypatch
):
    live, advanced, start = [], wandb_runs._Runs.fold_advanced, Learner.on_train_epoch_start

    def start_once_seen(own):
        wait_until(lambda: own.current_epoch != 2 or live)
        start(own)

    monkeypatch.setattr("creativenet.progress.LOOK_EVERY_S", 0.05)
    monkeypatch.setattr(wandb_runs._Runs, "fold_advanced", lambda *told: live.append(advanced(*told)))
    monkeypatch.setattr(Learner, "on_train_epoch_start", start_once_seen)
    run = run_into(tmp_path / "run", *study, *NETWORK, *OFFLINE, "logger.project=lab")
    sent = {one.start.display_name: one for one in sent_from(run.path)}
    assert sorted(sent) == ["eegnet fold-000", "eegnet fold-001", "eegnet fold-002", "eegnet summary"]
    assert len({(one.start.run_group, one.start.project, one.exit_code) for one in sent.values()}) == 1
    fold, summary = sent["eegnet fold-000"], sent["eegnet summary"]
    curves = pd.read_csv(run.path / "folds/000/curves.csv")
    assert [row["train_loss"] for row in fold.history] == pytest.approx(curves["train_loss"].tolist())
    assert fold.config["subjects"] == ["a"]
    assert fold.summary["test/balanced_accuracy"] == pytest.approx(
        run.metrics["subjects"]["a"]["balanced_accuracy"]
    )
    assert (summary.start.project, summary.exit_code, summary.config["model"]) == (
        "lab",
        0,
        run.config["model"],
    )
    assert summary.history[0]["test/roc_auc"] == run.metrics["mean"]["roc_auc"]
    assert all(any(name.startswith(kind) for name in summary.files) for kind in ("report", "confusion"))
    assert all(name.endswith(".html") for one in sent.values() for name in one.files)


def test_a_stopped_run_is_marked_as_failed_and_no_fold_is_sent_twice(study, tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    folder, fit = tmp_path / "run", Classical.fit
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Classical, "fit", lambda own, job: 1 / 0 if job.tested == ("b",) else fit(own, job))
        run_into(folder, *study, *LINEAR, *OFFLINE)
    assert {one.start.job_type: one.exit_code for one in sent_from(folder)} == {"summary": 1, "fold": 0}
    for _ in range(2):
        run_into(folder, *study, *LINEAR, *OFFLINE)
    done = [one.start.run_id for one in sent_from(folder) if one.exit_code == 0]
    assert len(done) == len({one.start.run_id for one in sent_from(folder)}) == 4


def test_under_a_sweep_agent_one_run_carries_the_validation_score(study, tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    for name, value in {"SWEEP_ID": "sweep", "RUN_ID": "given", "PROJECT": "swept"}.items():
        monkeypatch.setenv(f"WANDB_{name}", value)
    run = run_into(tmp_path / "run", *study, *LINEAR, *OFFLINE)
    (sent,) = sent_from(run.path)
    assert (sent.start.run_id, sent.start.sweep_id, sent.start.project) == ("given", "sweep", "swept")
    folds = [read_json(path)[VALIDATION] for path in run.path.glob("folds/*/fold.json")]
    goal = read_yaml(CONF / "wandb_sweep.yaml")["metric"]["name"]
    assert sent.history[-1][goal] == run.metrics[VALIDATION] == pytest.approx(sum(folds) / 3)
    assert run.predictions.equals(run_into(tmp_path / "plain", *study, *LINEAR).predictions)


@pytest.mark.parametrize("swept", [False, True])
def test_a_network_is_trained_once_and_a_swept_one_logs_each_epoch(study, tmp_path, monkeypatch, swept):
    skip_reports(monkeypatch)
    fits, start = [], Learner.on_fit_start
    monkeypatch.setattr(Learner, "on_fit_start", lambda own: fits.append(start(own)))
    if swept:
        monkeypatch.setenv("WANDB_SWEEP_ID", "sweep")
    words = "data.subjects=[a]", "split=chronological", "calibrate_probabilities=false"
    run = run_into(tmp_path / "run", *study, *NETWORK, *OFFLINE, *words)
    assert len(fits) == 1 and (run.metrics[VALIDATION] is not None) == swept
    if swept:
        (sent,) = sent_from(run.path)
        curves = pd.read_csv(run.path / "folds/000/curves.csv")
        assert [row["fold-000/train_loss"] for row in sent.history[:4]] == pytest.approx(
            [*curves["train_loss"]]
        )
        assert sent.history[-1][VALIDATION] == pytest.approx(curves[VALIDATION].iloc[-1])


def test_the_summary_gets_the_trials_the_clock_and_later_the_verdict(study, tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    words = [*study, *LINEAR, *OFFLINE, "data.subjects=[a]", "split=chronological", "search=optuna"]
    run_into(tmp_path / "run", *words, "search.n_trials=2")
    run = run_into(tmp_path / "run", *words, "search.n_trials=3")
    write_addition(run, "audit.json", {"trustworthy": False, "reasons": ["The eyes give it."]})
    run_into(tmp_path / "run", *words, "search.n_trials=3")
    sent = [one for one in sent_from(run.path) if one.start.job_type == "summary"]
    rows = [row for one in sent for row in one.history if "search/trial" in row]
    scores = {row["search/trial"]: row[f"search/{VALIDATION}"] for row in rows}
    assert scores == pytest.approx(pd.read_csv(run.path / "trials.csv")[VALIDATION].to_dict())
    assert sorted(one.summary["verdict"] for one in sent) == ["not audited", "not audited", "not trustworthy"]
    assert {one.history[-1]["clock"] for one in sent} == {max(run.metrics["design"]["clocks"].values())}
    assert all(any(name.startswith("trials") for name in one.files) for one in sent)


def test_the_sweep_file_gives_a_valid_command():
    sweep = read_yaml(CONF / "wandb_sweep.yaml")
    words = [f"{key}={own.get('min') or own['values'][0]}" for key, own in sweep["parameters"].items()]
    config = compose("train", [*sweep["command"][2:-1], *words])
    assert config["logger"]["name"] == "wandb"
    assert parse_recipe(config).trainer.learning_rate == sweep["parameters"]["trainer.learning_rate"]["min"]


def test_a_missing_login_is_told_before_any_training(study, tmp_path):
    with pytest.raises(UserError, match=r"wandb login.*logger\.mode=offline"):
        run_into(tmp_path / "run", *study, *LINEAR, "logger=wandb")
    assert not (tmp_path / "run" / "folds").exists()

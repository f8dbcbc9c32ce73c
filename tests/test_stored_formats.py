"""What users stored in format version 1 opens whole. Never regenerate these fixtures: migrate instead.

They hold a simulated study, a searched run on it, an unfinished network run, and configs and
decoders with their predictions.
"""

import copy
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from tiny_study import skip_reports

import creativenet
from creativenet.cli.main import main
from creativenet.config import compose
from creativenet.config.stored import config_differences, portable
from creativenet.experiment.run_folder import as_begun
from creativenet.experiment.search_space import read_trial
from creativenet.files import read_json
from creativenet.migrations import respelled
from creativenet.models.networks.training.lightning_module import Learner

V1 = Path(__file__).parent / "fixtures" / "v1"


def copied(name, tmp_path):
    folder = Path(shutil.copytree(V1 / name, tmp_path / "run"))
    for path in (*folder.rglob("config.yaml"), *folder.rglob("run.json")):
        path.write_text(path.read_text().replace("STUDY", (V1 / "study").as_posix()))
    return folder


@pytest.fixture
def run(tmp_path):
    return copied("run", tmp_path)


def assert_predicts_as_then(decoder, name):
    then = pd.read_csv(V1 / f"{name}.csv")
    now = decoder.predict(V1 / "study" / "S01.edf", markers=True).set_index("onset_s").loc[then["onset_s"]]
    np.testing.assert_allclose(now.filter(like="p_"), then.filter(like="p_"), atol=1e-3)


@pytest.mark.parametrize("name", ["csp_svm", "tangent_logreg", "eegnet", "lstm", "blend", "aligned"])
def test_a_decoder_gives_its_old_probabilities(name):
    assert_predicts_as_then(creativenet.load_decoder(V1 / f"{name}.decoder"), name)


def test_a_run_loads_and_exports(run):
    loaded = creativenet.load_run(run)
    right = loaded.predictions["label"] == loaded.predictions["predicted"]
    assert loaded.metrics["format_version"] == 1
    assert creativenet.scores(loaded)["accuracy"].tolist() == pytest.approx([right.mean()])
    assert_predicts_as_then(creativenet.export(loaded, fold=0), "csp_svm")


def test_a_search_study_opens_and_its_run_resumes(run):
    fold = run / "folds" / "000"
    trials = [read_trial(fold, number) for number in range(3)]
    assert [trial.number for trial in trials] == [0, 1, 2]
    (run / "metrics.json").unlink()
    (fold / "fold.json").unlink()
    assert main(["train", "--config", str(run / "config.yaml"), f"output_dir={run}"]) == 0
    assert [read_trial(fold, number) for number in range(3)] == trials
    now, then = (pd.read_csv(folder / "predictions.csv") for folder in (run, V1 / "run"))
    pd.testing.assert_frame_equal(now, then, atol=1e-3)


def test_a_run_can_be_audited(run):
    assert main(["audit", str(run), "--permutations", "0"]) == 0
    assert "simulated" in (run / "report.html").read_text(encoding="utf-8")


def assert_same_predictions(folder, name, atol):
    now, then = pd.read_csv(folder / "predictions.csv"), pd.read_csv(V1 / "configs" / f"{name}.csv")
    pd.testing.assert_frame_equal(
        now[then.columns.drop("predicted")], then.drop(columns="predicted"), atol=atol
    )


@pytest.fixture
def other_defaults(tmp_path, monkeypatch):
    """conf/ as a later release might have it."""
    conf = Path(shutil.copytree(compose.CONF, tmp_path / "conf"))
    for file, key in [("model/tangent_logreg.yaml", "C"), ("trainer/default.yaml", "weight_decay")]:
        text, count = re.subn(rf"\b{key}: \S+", f"{key}: 0.123", (conf / file).read_text())
        assert count
        (conf / file).write_text(text)
    monkeypatch.setattr(compose, "CONF", conf)
    skip_reports(monkeypatch)


@pytest.mark.parametrize("name", ["tangent_logreg", "aligned", "blend", "eegnet", "lstm", "resnet18"])
def test_a_released_config_gives_the_released_predictions(name, tmp_path, other_defaults):
    config = Path(shutil.copy(V1 / "configs" / f"{name}.yaml", tmp_path))
    config.write_text(config.read_text().replace("STUDY", (V1 / "study").as_posix()))
    assert main(["train", "--config", str(config), f"output_dir={tmp_path / 'run'}"]) == 0
    assert_same_predictions(tmp_path / "run", name, 2e-3)  # another CPU rounds otherwise
    if name == "resnet18":  # too large to keep as a decoder
        creativenet.export(tmp_path / "run", tmp_path / "resnet.decoder", fold=0)
        assert_predicts_as_then(creativenet.load_decoder(tmp_path / "resnet.decoder"), "configs/resnet18")


def test_an_unfinished_network_continues_from_its_checkpoint(tmp_path, other_defaults, monkeypatch):
    run, epochs, start = copied("unfinished", tmp_path), [], Learner.on_train_epoch_start
    monkeypatch.setattr(
        Learner, "on_train_epoch_start", lambda own: epochs.append(own.current_epoch) or start(own)
    )
    words = ["train", "--config", str(run / "config.yaml"), f"output_dir={run}"]
    assert main([*words, "trainer.batch_size=8"]) == 2
    assert main(words) == 0
    assert epochs == [2, 3]
    assert_same_predictions(run, "eegnet", 2e-3)


def test_a_key_that_a_stored_config_lacks_counts_as_its_default(run):
    now = yaml.safe_load((run / "config.yaml").read_text())
    older = copy.deepcopy(now)
    del older["trainer"]["momentum"], older["data"]["windows"]["equalise"], older["split"]["test_fraction"]
    assert config_differences(older, now | {"newer_group": {}}) == []
    now["split"]["test_fraction"] = 0.3
    assert config_differences(older, now) == ["split.test_fraction was 0.2 and is now 0.3"]
    (run / "older.yaml").write_text(yaml.safe_dump(older, sort_keys=False))
    assert (
        compose.compose("train", ["trainer.momentum=0.5"], run / "older.yaml")["trainer"]["momentum"] == 0.5
    )


def test_the_command_that_began_a_run_continues_it_with_the_defaults_of_then(run, caplog):
    caplog.set_level("INFO", "creativenet")
    today = portable(respelled(read_json(run / "run.json")["config"]))
    assert today["data"]["read"]["flat_s"] == 0.25
    assert as_begun(run, today)["data"]["read"]["flat_s"] is None
    assert "data.read.flat_s was null and is now 0.25" in caplog.text
    assert as_begun(run, other := today | {"seed": 1}) == other

"""What users stored in format version 1 opens whole. Never regenerate these fixtures: migrate instead.

They hold a simulated study, a searched run on it, and three folds as decoders with their predictions.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import creativenet
from creativenet.cli.main import main
from creativenet.experiment.search.trial import read_trial

V1 = Path(__file__).parent / "fixtures" / "v1"


@pytest.fixture
def run(tmp_path):
    folder = Path(shutil.copytree(V1 / "run", tmp_path / "run"))
    for path in (folder / "config.yaml", folder / "run.json"):
        path.write_text(path.read_text().replace("STUDY", (V1 / "study").as_posix()))
    return folder


def assert_predicts_as_then(decoder, name):
    then = pd.read_csv(V1 / f"{name}.csv")
    now = decoder.predict(V1 / "study" / "S01.edf", markers=True).set_index("onset_s").loc[then["onset_s"]]
    np.testing.assert_allclose(now.filter(like="p_"), then.filter(like="p_"), atol=1e-3)


@pytest.mark.parametrize("name", ["csp_svm", "tangent_logreg", "eegnet"])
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

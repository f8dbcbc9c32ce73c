"""The files of release 0.3, in format 2, open whole. Never regenerate these fixtures: migrate instead.

They are runs of pooled subjects on a simulated study of release 0.2, and the decoders of their first folds.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tiny_study import skip_reports

import creativenet
from creativenet.cli.main import main
from creativenet.files import read_json
from creativenet.report.run import write_report

FIXTURES = Path(__file__).parent / "fixtures"
STORED = FIXTURES / "release_0_3"
RUNS = ["searched", "network", "rating"]


def copied(name, tmp_path):
    folder = Path(shutil.copytree(STORED / name, tmp_path / name))
    for path in (folder / "config.yaml", folder / "run.json"):
        path.write_text(path.read_text().replace("FIXTURES", FIXTURES.as_posix()))
    return folder


def assert_predicts_as_then(decoder, name):
    then = pd.read_csv(STORED / f"{name}.csv").select_dtypes("number")
    now = decoder.predict(FIXTURES / "release_0_2/studies/second/a_raw.fif", step_s=4, subject="a")
    np.testing.assert_allclose(now[then.columns], then, atol=1e-3, equal_nan=False)


@pytest.mark.parametrize("name", [*RUNS, "planes"])
def test_a_decoder_gives_its_old_predictions(name):
    assert_predicts_as_then(creativenet.load_decoder(STORED / f"{name}.decoder"), name)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_exports_and_resumes(name, tmp_path, monkeypatch):
    run = copied(name, tmp_path)
    then = creativenet.load_run(run).predictions
    assert_predicts_as_then(creativenet.export(run, fold=0), name)
    (run / "metrics.json").unlink()
    (run / "folds" / "001" / "fold.json").unlink()
    skip_reports(monkeypatch)
    assert main(["train", "--config", str(run / "config.yaml"), f"output_dir={run}"]) == 0
    pd.testing.assert_frame_equal(creativenet.load_run(run).predictions[then.columns], then, atol=5e-3)


@pytest.mark.usefixtures("no_figures")
def test_the_audit_and_the_explanation_are_reported(tmp_path):
    write_report(run := copied("searched", tmp_path))
    page = (run / "report.html").read_text(encoding="utf-8")
    assert read_json(run / "audit.json")["verdict"] in page and "Channels that carry the score: C3" in page

"""A rating through the commands, on a small simulated study."""

import json
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from tiny_study import run_into, skip_reports

import creativenet
from creativenet.cli.display import session_log, show_scores
from creativenet.cli.main import main
from creativenet.errors import UserError
from creativenet.experiment.audit import audit_run
from creativenet.inference.streaming import LivePrediction

sys.path.append(str(Path(__file__).parents[1] / "scripts"))

RATE, TRIALS = 64, 24
UNSEEN = ["split=group_kfold", "split.by=song", "split.n_folds=2", "split.gap_s=0"]


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """One person hears each of 12 songs twice. Alpha at C3 follows `liking`, and the markers round it."""
    root, rng = tmp_path_factory.mktemp("study"), np.random.default_rng(0)
    songs = rng.permutation(TRIALS) % 12
    liking = rng.uniform(1, 7, 12)[songs] + rng.normal(0, 0.3, TRIALS)
    signal = rng.normal(size=(4, 2 * RATE * TRIALS))
    signal[0] += np.repeat(np.exp(liking / 4), 2 * RATE) * np.sin(
        2 * np.pi * 10 * np.arange(signal.shape[1]) / RATE
    )
    raw = mne.io.RawArray(
        1e-5 * signal, mne.create_info(["C3", "C4", "Fz", "Pz"], RATE, "eeg"), verbose="error"
    )
    raw.save(root / "a_raw.fif", verbose="error")
    events = {"onset": 2 * np.arange(TRIALS), "duration": 2, "trial_type": np.rint(liking).astype(int)}
    pd.DataFrame(events | {"song": songs, "liking": liking}).to_csv(root / "a.csv", index=False)
    (root / "manifest.csv").write_text("file,subject,events,age\na_raw.fif,a,a.csv,30\n")
    return root, [
        "data=folder",
        f"data.root={root}",
        "preprocess=none",
        "data.windows.length_s=1",
        "data.windows.step_s=1",
    ]


@pytest.fixture(scope="module")
def rated(study):
    return [*study[1], "data.target=liking", "data.regression=true", *UNSEEN]


@pytest.fixture(scope="module")
def run(rated, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        skip_reports(patch)
        return run_into(tmp_path_factory.mktemp("run"), *rated, "model=tangent_ridge")


def test_the_run_is_scored_audited_and_reported(run, capsys):
    metrics = run.metrics
    assert metrics["mean"]["pearson_r"] == pytest.approx(
        run.predictions["label"].corr(run.predictions["predicted"])
    )
    assert metrics["mean"]["pearson_r"] > 0.8 and metrics["mean"]["mae"] < metrics["training_mean"]["mae"] / 2
    assert list(creativenet.scores(run)) == ["pearson_r", "partial_r", "r2", "mae", "n_windows"]
    assert len(pd.read_csv(run.path / "predictions_by_trial.csv")) == TRIALS
    assert "ridge regression" in (methods := " ".join(metrics["methods"])) and "class" not in methods
    show_scores(run)
    assert "MAE of mean" in capsys.readouterr().out
    audit = audit_run(run.path, 19)
    assert audit["permutation"]["p"] == 0.05 and audit["trustworthy"]
    assert "Predicted against true" in (run.path / "report.html").read_text(encoding="utf-8")


def test_a_decoder_gives_the_folds_ratings_to_a_table_and_a_session_log(run, study, tmp_path):
    decoder = creativenet.export(run, tmp_path / "a.decoder", fold=0)
    command = [
        "predict",
        str(tmp_path / "a.decoder"),
        str(study[0] / "a_raw.fif"),
        "--out",
        str(tmp_path / "p.csv"),
    ]
    assert not main(command)
    table, fold = pd.read_csv(tmp_path / "p.csv").set_index("onset_s"), run.predictions.query("fold == 0")
    np.testing.assert_allclose(table["predicted"][fold["onset_s"]], fold["predicted"], rtol=1e-4)
    assert creativenet.outputs.is_prediction_table(tmp_path / "p.csv")
    assert main([*command, "--annotations", str(tmp_path / "a.txt")]) == 2
    with session_log(tmp_path / "live.csv", decoder.card) as log:
        log(LivePrediction(0.0, 1.0, np.array([4.5])), 0.01)
    assert pd.read_csv(tmp_path / "live.csv")["predicted"].tolist() == [4.5]


def test_a_network_learns_the_rating_beside_a_ridge_baseline(rated, tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    budget = [
        "trainer.max_epochs=8",
        "trainer.draws_per_epoch=64",
        "trainer.batch_size=8",
        "trainer.validate=true",
    ]
    run = run_into(tmp_path, *rated, "model=eegnet", "trainer.accelerator=cpu", *budget)
    assert run.metrics["mean"]["pearson_r"] > 0.6 and run.metrics["baseline"]["name"] == "tangent_ridge"
    assert "validation_pearson_r" in pd.read_csv(tmp_path / "folds/000/curves.csv")


def test_a_multirun_searches_by_correlation_and_compares_by_it(rated, tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    search = ["search=optuna", "search.n_trials=2", "search.inner_folds=1", "engine.workers=1"]
    assert not main(
        ["train", "-m", *rated, "model=tangent_logreg,spoc_ridge", *search, f"output_dir={tmp_path}"]
    )
    result = json.loads((tmp_path / "compare.json").read_text())
    assert result["metric"] == "pearson_r" and result["pairs"][0]["paired"]
    assert pd.read_csv(tmp_path / "model-spoc_ridge/trials.csv")["validation_pearson_r"].max() > 0.5


def test_naming_a_regressor_makes_numbered_markers_the_rating(study, tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    ridge = "model.classifier={_target_:sklearn.linear_model.Ridge}"
    run = run_into(tmp_path, *study[1], "model=tangent_logreg", ridge, *UNSEEN)
    assert run.metrics["regression"] and run.metrics["mean"]["pearson_r"] > 0.8


def test_what_needs_classes_is_refused(rated, tmp_path):
    with pytest.raises(UserError, match="groupings=true merges classes"):
        run_into(tmp_path, *rated, "model=tangent_ridge", "groupings=true")


def test_a_rating_planted_in_real_eeg_is_recovered_as_scikit_learn_recovers_it(
    real_data, tmp_path, monkeypatch
):
    from planted_rating import plain_scikit_learn, plant

    skip_reports(monkeypatch)
    overrides = plant(real_data / "eegmat", tmp_path / "study", subjects=1)
    ours = run_into(tmp_path / "run", *overrides, "model=tangent_ridge").metrics["mean"]["pearson_r"]
    assert ours > 0.7 and ours == pytest.approx(plain_scikit_learn(overrides), abs=0.05)

"""Curves over time and over the amount of training data, on simulated studies and on the Muse N170."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from alpha_study import write_study
from mne.decoding import SlidingEstimator, cross_val_multiscore
from planted_studies import SFREQ, planted, recipe_of, recording, study_of
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.metrics import make_scorer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from tiny_study import skip_reports

import creativenet
from creativenet.cli.main import main
from creativenet.config.compose import compose
from creativenet.datamodules.epochs import Epochs
from creativenet.errors import UserError
from creativenet.experiment.curves import (
    LearningCurve,
    TimeCourse,
    learning_curve,
    sliding_scores,
    smaller_fold,
    time_course,
)
from creativenet.experiment.plan import Plan, make_folds, prepare
from creativenet.files import read_json
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.splits.temporal import WithinSubject
from creativenet.windows import study_windows

EVERY_SAMPLE = TimeCourse(step_s=1 / SFREQ, permutations=99)


def trials(folder, seed=0, evoked=0.0, induced=0.0, labels=None):
    """60 trials of 1 s, cut from -0.25 s. Class b differs from 0.25 to 0.5 s."""
    rng, times = np.random.default_rng(seed), np.arange(128) / SFREQ
    labels = rng.permutation(60) % 2 if labels is None else labels
    wave = evoked + induced * np.sin(2 * np.pi * 20 * times + rng.uniform(0, 7, (60, 1)))
    signal = rng.normal(size=(3, 62, 128))
    signal[0, 1:-1] += labels[:, None] * wave * ((times >= 0.25) & (times < 0.5))
    events = [(1.0 + index, 0.0, "ab"[label]) for index, label in enumerate(labels)]
    study = study_of([recording(folder, 1e-5 * signal.reshape(3, -1), events=events)])
    windows = study_windows(study, DataSettings(windows=WindowSettings(-0.25, 1.0, None)))
    return windows, WithinSubject(gap_s=0, n_folds=3).folds(windows.table, SFREQ, 0)


def significant(curve):
    return [(one["start_s"], one["stop_s"]) for one in curve["clusters"] if one["p"] <= 0.05]


def test_the_curve_equals_mne_s_sliding_estimator_and_finds_the_planted_span(tmp_path):
    windows, folds = trials(tmp_path, evoked=3)
    curve = time_course(windows, folds, Epochs(), EVERY_SAMPLE, 0)
    sliding = SlidingEstimator(make_pipeline(StandardScaler(), RidgeClassifier()), "roc_auc", verbose="error")
    parts, signals = [(fold.development, fold.test) for fold in folds], windows.read(np.arange(60))[..., ::8]
    theirs = cross_val_multiscore(sliding, 1e6 * signals, windows.labels, cv=parts, verbose="error").mean(0)
    assert curve["scores"][::8] == pytest.approx(theirs, abs=1e-6)
    assert significant(curve) == [pytest.approx((0.25, 0.5), abs=0.025)]


def test_ratings_are_scored_as_mne_s_sliding_ridge_scores_them(tmp_path):
    windows, folds = trials(tmp_path, evoked=3)
    signals = 1e6 * windows.read(np.arange(60))[..., ::16]
    ratings = windows.labels + np.random.default_rng(0).normal(size=60)
    ours = sliding_scores(signals.transpose(2, 0, 1), ratings[None], folds, windows.subjects, True)[0][0]
    pearson = make_scorer(lambda true, said: np.corrcoef(true, said)[0, 1])
    sliding = SlidingEstimator(make_pipeline(StandardScaler(), Ridge()), pearson, verbose="error")
    parts = [(fold.development, fold.test) for fold in folds]
    assert ours == pytest.approx(cross_val_multiscore(sliding, signals, ratings, cv=parts).mean(0), abs=1e-4)


def test_an_induced_rhythm_shows_in_its_band(tmp_path):
    curve = time_course(*trials(tmp_path, induced=3), Epochs(), TimeCourse(band_hz=(16, 24)), 0)
    ((start_s, stop_s),) = significant(curve)
    assert 0.13 < start_s < 0.3 and 0.45 < stop_s < 0.62


def test_the_cluster_test_keeps_its_level_on_noise(tmp_path):
    settings = TimeCourse(step_s=0.05, permutations=39)
    found = [
        significant(time_course(*trials(tmp_path, seed), Epochs(), settings, seed)) for seed in range(40)
    ]
    assert sum(map(bool, found)) <= 5  # a level of 5% gives more in 1.4% of such batches


def test_classes_in_a_fixed_order_get_no_test_and_sliding_windows_no_curve(tmp_path):
    windows, folds = trials(tmp_path, labels=np.arange(60) // 30)
    curve = time_course(windows, folds, Epochs(), TimeCourse(), 0)
    assert curve["reason"] and not curve["clusters"]
    with pytest.raises(UserError, match=r"data\.windows\.step_s=null"):
        time_course(replace(windows, settings=WindowSettings()), folds, Epochs(), TimeCourse(), 0)


@pytest.mark.parametrize(
    ("by", "column", "sizes"), [("blocks", "block", [16, 32]), ("subjects", "subject", [1, 2])]
)
@pytest.mark.parametrize("model", ["tangent_logreg", "auto"])
def test_smaller_folds_are_nested_whole_units_and_keep_the_test_set(tmp_path, by, column, sizes, model):
    windows, recipe = planted(tmp_path, subjects=5, blocks=8), recipe_of(f"model={model}", "split=loso")
    plan = Plan(recipe, windows, make_folds(recipe, windows), [])
    quarter, half = (smaller_fold(plan, 0, by, fraction, 0) for fraction in (0.25, 0.5))
    assert [windows.table[column].iloc[fold.development].nunique() for fold in (quarter, half)] == sizes
    units = [set(windows.table[column].iloc[fold.development]) for fold in (quarter, half, plan.folds[0])]
    assert units[0] < units[1] < units[2]
    assert np.array_equal(quarter.test, plan.folds[0].test)
    assert len(quarter.validation) or not recipe.model.validates


def test_an_interval_of_accuracy_ends_at_100_percent(tmp_path):
    plan = prepare(
        compose(
            "train", [*write_study(tmp_path / "study", 1), "model=tangent_logreg", "split=within_subject"]
        )
    )
    scores = {"a": 1.0, "b": 1.0, "c": 0.8}
    curve = learning_curve(plan, LearningCurve(fractions=(0.5,), repeats=1), scores, lambda folds: scores)
    assert [point["interval"][1] for point in curve["points"]] == [1, 1]


def test_the_learning_curve_ends_on_the_run_s_score_and_joins_its_report(tmp_path, monkeypatch, capsys):
    skip_reports(monkeypatch)
    words = *write_study(tmp_path / "study", 1), "model=tangent_logreg", "split=within_subject"
    run = creativenet.train(*words, f"output_dir={tmp_path / 'run'}")
    assert main(["curve", "learning", str(run.path), "--by", "subjects"]) == 2
    assert main(["curve", "learning", str(run.path), "--band", "8", "13"]) == 2
    assert main(["curve", "learning", str(run.path), "--repeats", "1", "--fractions", "0.1,0.25,0.5"]) == 0
    table = pd.read_csv(run.path / "learning_curve.csv")
    assert list(table["n_blocks"]) == [2, 4, 8]
    assert table["balanced_accuracy"].iloc[-1] == run.metrics["mean"]["balanced_accuracy"]
    page = (run.path / "report.html").read_text(encoding="utf-8")
    assert "From 4 to 8 training blocks" in page and "A fraction of 0.1 is left out" in page


def test_faces_and_houses_differ_after_the_picture_and_not_before(real_data, tmp_path, monkeypatch):
    skip_reports(monkeypatch)
    monkeypatch.setattr("creativenet.experiment.curves.write_report", lambda folder: None)
    study = real_data / "muse_n170"
    run = creativenet.train(
        *("data=folder", f"data.root={study}", "data.classes={house:[1],face:[2]}", "model=tangent_logreg"),
        *("data.windows={start_s:-0.1,length_s:0.7,step_s:null}", "split=leave_one_recording_out"),
        f"output_dir={tmp_path / 'run'}",
    )
    assert main(["curve", "time", str(run.path), "--permutations", "99"]) == 0
    found = significant(read_json(run.path / "time_curve.json"))
    assert found and all(start_s > 0.05 for start_s, _ in found)

import shutil
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from tiny_study import LINEAR, NETWORK, predictions_in, run_into, skip_reports, write_recording, write_study

from creativenet.engines.local import Local
from creativenet.errors import UserError
from creativenet.experiment import optuna_search
from creativenet.experiment.audit import audit_run
from creativenet.experiment.plan import prepare
from creativenet.experiment.reopening import fold_summary
from creativenet.experiment.search import Studies
from creativenet.experiment.search_space import Range
from creativenet.files import read_json
from creativenet.models.calibration import ProbabilityCalibration
from creativenet.models.classical.pipeline import Classical, FittedClassical
from creativenet.settings import instantiate

SEARCH = ["search=optuna", "search.n_trials=6", "search.parallel_trials=3", "search.random_trials=3"]
CSP = [
    "model=csp_svm",
    "model.features.n_filters=4",
    "search.space={model.classifier.C:{low:0.01,high:100,log:true},model.classifier.gamma:[scale,0.01,10]}",
]


def fold_json(folder, index=0):
    return read_json(folder / "folds" / f"{index:03d}" / "fold.json")


@pytest.fixture(autouse=True)
def no_reports(monkeypatch, searched):
    skip_reports(monkeypatch)


@pytest.fixture(scope="module")
def searched(tmp_path_factory):
    root = tmp_path_factory.mktemp("search")
    words = [*write_study(root / "study"), *CSP, *SEARCH]
    return run_into(root / "run", *words), words


def test_the_report_and_the_tables_show_the_trials_and_the_choice(searched):
    run, _ = searched
    trials = pd.read_csv(run.path / "trials.csv")
    assert trials.groupby("fold").size().tolist() == [6, 6, 6]
    best = trials[trials["state"] == "complete"].groupby("fold")["validation_balanced_accuracy"].max()
    assert trials[trials["chosen"]]["validation_balanced_accuracy"].tolist() == best.tolist()
    assert run.metrics["validation_balanced_accuracy"] == pytest.approx(best.mean())
    page = (run.path / "report.html").read_text()
    assert all(f"{value:.4g}" in page for value in trials["model.classifier.C"].dropna())
    assert "best of 6 trials" in page and "Why a trial won" in page
    first = trials[trials["trial"] == 0]
    assert set(first["model.classifier.C"]) == {run.config["model"]["classifier"]["C"]}


def test_more_trials_continue_a_search_and_refit_only_where_one_wins(searched, tmp_path, monkeypatch):
    run, words = searched
    run_into(tmp_path, *words, "search.n_trials=2")
    before = [tmp_path / f"folds/{index:03d}/weights.safetensors" for index in range(3)]
    before = {path: path.stat().st_mtime_ns for path in before}
    tried, listed, attempt = [], [], optuna_search.Proposal.attempt

    def watched(own, *rest):
        tried.append(own.number)
        listed.append(len(pd.read_csv(tmp_path / "trials.csv")))
        return attempt(own, *rest)

    monkeypatch.setattr(optuna_search.Proposal, "attempt", watched)
    monkeypatch.setattr(optuna_search, "LOOK_EVERY_S", -1)
    longer = run_into(tmp_path, *words)
    assert sorted(tried) == sorted([2, 3, 4, 5] * 3) and listed == list(range(6, 18))
    assert (tmp_path / "trials.csv").read_text() == (run.path / "trials.csv").read_text()
    assert predictions_in(tmp_path) == predictions_in(run.path) and longer.config["search"]["n_trials"] == 6
    trials = pd.read_csv(tmp_path / "trials.csv")
    refitted = [path.stat().st_mtime_ns != stamp for path, stamp in before.items()]
    assert refitted == (trials[trials["chosen"]]["trial"] >= 2).tolist() and len(set(refitted)) == 2
    with pytest.raises(UserError, match="n_trials was 6 and is now 5"):
        run_into(tmp_path, *words, "search.n_trials=5")


def test_the_key_that_moves_the_score_gets_the_importance():
    rng, space = np.random.default_rng(0), {"idle": ["a", "b"], "rate": Range(0, 1)}
    values = [{"idle": "ab"[rng.integers(2)], "rate": rng.random()} for _ in range(20)]
    trials = {
        fold: [
            optuna_search.Trial(n, own, "complete", level + own["rate"] / 5) for n, own in enumerate(values)
        ]
        for fold, level in enumerate((0.3, 0.7))
    }
    shares = optuna_search.importances(Studies(trials, space, {}, None))
    assert shares["rate"] > 0.9 and sum(shares.values()) == pytest.approx(1)


def test_a_choice_on_a_handful_of_windows_is_said_to_be_one(searched, tmp_path):
    run, words = searched
    alone = ["data.subjects=[a]", "split=chronological", "search.n_trials=2", "search.inner_folds=1"]
    few = run_into(tmp_path, *words, *alone)
    assert ["few_validation_windows" in [one.code for one in own.caveats] for own in (run, few)] == [
        False,
        True,
    ]


def test_each_fold_is_fitted_with_its_own_choice(searched, tmp_path):
    run, words = searched
    index, chosen = next((n, own) for n in range(3) if (own := fold_json(run.path, n)["overrides"]))
    plain = [word for word in words if not word.startswith("search")]
    by_hand = run_into(tmp_path / "hand", *plain, *(f"{key}={value}" for key, value in chosen.items()))
    unsearched = run_into(tmp_path / "plain", *plain)
    own = run.predictions["fold"] == index
    assert by_hand.predictions[own].equals(run.predictions[own])
    assert not unsearched.predictions[own].equals(run.predictions[own])


def test_changing_the_test_labels_changes_no_trial_and_no_choice(searched, tmp_path):
    """Subject a is the test part of fold 0, and a training or validation subject of the others."""
    run, words = searched
    write_study(tmp_path / "study")
    write_recording(tmp_path / "study", "a", swap=True)
    swapped = run_into(tmp_path / "run", *words, f"data.root={tmp_path / 'study'}")
    one, other = fold_json(run.path), fold_json(swapped.path)
    assert (one["trials"], one["chosen"]) == (other["trials"], other["chosen"])
    scores = [each.metrics["subjects"]["a"]["balanced_accuracy"] for each in (run, swapped)]
    assert sum(scores) == pytest.approx(1) and scores[0] != scores[1]
    assert fold_json(run.path, 1)["trials"] != fold_json(swapped.path, 1)["trials"]


@pytest.mark.parametrize("split", ["chronological", "within_subject", "loso", "calibrated"])
def test_a_trial_scores_rows_that_it_did_not_fit_and_touches_no_test_row(searched, split, monkeypatch):
    from creativenet.config.compose import compose

    extra = ["split.calibration_s=8"] * (split == "calibrated")
    config = compose("train", [*searched[1], f"split={split}", *extra, "search.n_trials=1"])
    plan, events = prepare(config), []
    fit, predict = Classical._fit, FittedClassical.predict
    monkeypatch.setattr(Classical, "_fit", lambda own, job, rows: events.append(rows) or fit(own, job, rows))
    monkeypatch.setattr(
        FittedClassical,
        "predict",
        lambda own, source, rows: events.append(rows) or predict(own, source, rows),
    )
    fold = plan.folds[0]
    instantiate(config["search"], "search").choose(plan.recipe, plan.windows, fold)
    assert len(events) >= 2 and not np.intersect1d(np.concatenate(events), fold.test).size
    assert not any(np.intersect1d(*pair).size for pair in zip(events[::2], events[1::2], strict=True))


@dataclass(frozen=True)
class Backwards(Local):
    @contextmanager
    def open(self, folder):
        yield self

    def map(self, work, tasks, use_gpu=False):
        yield from (work(task) for task in reversed(tasks))


def test_a_resumed_search_in_another_order_ends_the_same(searched, tmp_path, monkeypatch):
    run, words = searched
    folder = shutil.copytree(run.path, tmp_path / "run")
    for name in (
        "metrics.json",
        "folds/001/fold.json",
        "folds/002/fold.json",
        "folds/001/search/trial-001.json",
    ):
        (folder / name).unlink()
    (folder / "folds/001/search/trial-004.json").write_text("")
    shutil.rmtree(folder / "folds/002/search")
    tried, original = [], optuna_search.Proposal.attempt
    monkeypatch.setattr(
        optuna_search.Proposal, "attempt", lambda own, *rest: tried.append(own) or original(own, *rest)
    )
    monkeypatch.setattr("creativenet.engines.local.Local", Backwards)
    run_into(folder, *words)
    assert [proposal.number for proposal in tried] == [2, 1, 0, 1, 5, 4, 3, 4]
    assert (folder / "trials.csv").read_text() == (run.path / "trials.csv").read_text()
    assert predictions_in(folder) == predictions_in(run.path)


def test_the_audit_repeats_the_search(searched, tmp_path, monkeypatch):
    run, refits = searched[0], []

    def examine(case, checks, permutation, run):
        refits.append((case.predict("again", case.windows, case.folds), permutation.n))
        return {}

    monkeypatch.setattr("creativenet.experiment.audit.examine", examine)
    monkeypatch.setattr("creativenet.experiment.audit.write_report", lambda folder: None)
    audit_run(shutil.copytree(run.path, tmp_path / "run"))
    ((predictions, permutations),) = refits
    assert permutations == 0
    for fold, own in predictions.groupby("fold")[["p_off", "p_on"]]:  # a refit is not calibrated
        calibration = ProbabilityCalibration(**fold_summary(run, fold)["probability_calibration"])
        assert np.allclose(calibration(own.to_numpy()), run.predictions.loc[own.index, own.columns])


def test_failed_trials_are_named_and_only_all_of_them_stop_the_run(searched, tmp_path):
    study = [word for word in searched[1] if word not in CSP]
    words = [*study, *LINEAR, "search.space={model.classifier.C:[-1]}"]
    run = run_into(tmp_path / "some", *words)
    assert "failed_trials" in [caveat.code for caveat in run.caveats]
    assert pd.read_csv(run.path / "trials.csv")["reason"].str.contains("'C' parameter").sum() == 15
    with pytest.raises(UserError, match=r"Fold 0 \(a\): all 6 trials failed.*'C' parameter"):
        run_into(tmp_path / "all", *words, "model.classifier.C=-2")
    assert not (tmp_path / "all" / "metrics.json").exists()


def test_a_trial_that_runs_out_of_gpu_memory_is_not_stored_as_failed(searched, tmp_path, monkeypatch):
    import torch

    def full(*_):
        raise torch.OutOfMemoryError("CUDA out of memory")

    monkeypatch.setattr(Classical, "fit", full)
    with pytest.raises(UserError, match="memory"):
        run_into(tmp_path, *searched[1])
    assert not list(tmp_path.rglob("trial-*.json"))


def test_a_network_is_pruned_between_epochs(searched):
    from creativenet.config.compose import compose

    config = compose("train", [*(word for word in searched[1] if word not in CSP), *NETWORK])
    plan = prepare(config)
    perfect = [optuna_search.Trial(number, {}, "complete", 1.0, [1.0] * 4) for number in range(3)]
    proposal = optuna_search.Proposal(3, {"trainer.learning_rate": 1e-6}, perfect, inner_folds=1, prune=True)
    pruned, whole = (
        replace(proposal, prune=prune).attempt(plan.recipe, plan.windows, plan.folds[0])
        for prune in (True, False)
    )
    assert (pruned.state, whole.state, len(whole.steps)) == ("pruned", "complete", 4)
    assert pruned.steps == whole.steps[:2]

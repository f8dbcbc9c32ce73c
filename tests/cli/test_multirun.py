from contextlib import nullcontext

import pandas as pd
import pytest
from tiny_study import LINEAR, NETWORK, predictions_in, skip_reports, write_study

from creativenet.cli.main import main
from creativenet.cli.multirun import named_jobs
from creativenet.engines.interleaving import timeout
from creativenet.files import read_json
from creativenet.models.classical.pipeline import Classical
from creativenet.outputs import output_folder


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("multirun") / "study")


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    skip_reports(monkeypatch)


def ranked(root):
    return sorted(one["name"] for one in read_json(root / "compare.json")["ranking"])


def test_a_multirun_ends_with_a_comparison_and_can_be_extended(study, tmp_path, capsys):
    command = ["train", "-m", *study, f"output_dir={tmp_path}"]
    assert main([*command, "model=tangent_logreg,csp_lda"]) == 0
    assert ranked(tmp_path) == ["csp_lda", "tangent_logreg"]
    assert f"Report: {tmp_path / 'report.html'}" in capsys.readouterr().out
    written = (first := tmp_path / "model-csp_lda" / "metrics.json").stat().st_mtime_ns
    assert main([*command, "model=csp_svm,csp_lda"]) == 0
    assert ranked(tmp_path) == ["csp_lda", "csp_svm", "tangent_logreg"]
    assert first.stat().st_mtime_ns == written
    assert main(["train", *study, *LINEAR, f"output_dir={tmp_path}"]) == 2


@pytest.fixture
def fits(monkeypatch):
    """The model and the seed of each fold's linear fit. Those for its calibration have no checkpoint."""
    fits, fit = [], Classical.fit

    def counted(own, job):
        fits.extend([(own.name, job.seed)] * bool(job.checkpoint))
        return fit(own, job)

    monkeypatch.setattr(Classical, "fit", counted)
    return fits


def test_a_sweep_grows_by_a_seed_a_model_and_a_split_and_fits_nothing_twice(study, tmp_path, fits):
    command = ["train", "-m", *study, "data.subjects=[a]", f"output_dir={tmp_path}"]
    for step in ("model=csp_lda", "model=csp_lda seed=0,1", "seed=0,1 model=tangent_logreg"):
        assert main([*command, "split=chronological", *step.split()]) == 0
    assert sorted(fits) == [(model, seed) for model in ("csp_lda", "tangent_logreg") for seed in (0, 1)]
    assert main([*command, "model=csp_lda", "split=chronological,within_subject", "split.n_folds=2"]) == 0
    assert main([*command, "model=csp_lda", "split=chronological", "model.features.n_filters=-1"]) == 2
    table = pd.read_csv(tmp_path / "table.csv").set_index(["model", "split"])
    assert len(fits) == 6 and table["n_seeds"].to_dict() == {
        ("csp_lda", "chronological"): 2,
        ("csp_lda", "within_subject"): 1,
        ("tangent_logreg", "chronological"): 2,
    }
    assert len(read_json(tmp_path / "multirun.json")["jobs"]) == 5


def test_networks_share_one_baseline_and_a_linear_model_ignores_their_keys(study, tmp_path, fits, capsys):
    command = ["train", "-m", *study, "data.subjects=[a]", "split=chronological", f"output_dir={tmp_path}"]
    words = "model=eegnet,csp_lda", *NETWORK[2:], "trainer.max_epochs=1,2", "model.dropout=0.1"
    assert main([*command, *(word for word in words if word != "trainer.max_epochs=4")]) == 0
    said = capsys.readouterr().err
    assert "model.dropout applies to 2 of the 4 jobs, those with model=eegnet" in said
    assert main([*command, "model=tangent_logreg,csp_lda"]) == 0
    assert sorted(fits) == [("csp_lda", 0), ("tangent_logreg", 0)]
    places = [*tmp_path.glob("*/baseline"), tmp_path / "model-tangent_logreg"]
    assert len(places) == 3 and len(set(map(predictions_in, places))) == 1
    table = pd.read_csv(tmp_path / "table.csv")
    assert table["trainer.max_epochs"].fillna(0).tolist() == [0, 1, 2, 0]


def test_more_trials_continue_a_sweep_s_search_and_numbered_folders_do_not_collide(study, tmp_path):
    command = ["train", "-m", *study, *LINEAR, "data.subjects=[a]", "split=chronological", "search=optuna"]
    command += ["hydra.sweep.subdir=${hydra.job.num}", f"output_dir={tmp_path}"]
    for step in ("search.n_trials=1", "search.n_trials=2 seed=1,0"):
        assert main([*command, *step.split()]) == 0
    lengths = {path.parent.name: len(pd.read_csv(path)) for path in tmp_path.glob("*/trials.csv")}
    assert len(lengths) == 2 and lengths["0"] == 2 and pd.read_csv(tmp_path / "table.csv")["n_seeds"][0] == 2


def test_every_job_is_checked_against_the_data_before_the_first_starts(study, tmp_path, capsys):
    words = "split=loso,subject_kfold,shuffled", "data.windows.step_s=0.5", "split.n_folds=3"
    assert main(["train", "-m", *study[:3], *study[4:], *LINEAR, *words, f"output_dir={tmp_path}"]) == 1
    said = capsys.readouterr().err
    assert said.index("Job split-shuffled cannot start") < said.index("Job 1 of 2")


def test_failed_jobs_stop_no_other_and_set_the_exit_status(study, tmp_path, capsys, monkeypatch):
    fit = Classical.fit
    monkeypatch.setattr(Classical, "fit", lambda own, job: 1 / 0 if own.name == "csp_svm" else fit(own, job))
    models = "model=csp_svm,lstmm,custom,tangent_logreg"
    assert main(["train", "-m", *study, models, f"output_dir={tmp_path}"]) == 1
    summary = capsys.readouterr().err.partition("3 of 4 jobs failed:")[2]
    assert all(cause in summary for cause in ("ZeroDivisionError", "Did you mean 'lstm'", "model.network"))
    assert [job["finished"] for job in read_json(tmp_path / "multirun.json")["jobs"]] == [False] * 3 + [True]
    assert ranked(tmp_path) == ["tangent_logreg"]


def test_ctrl_c_stops_every_job_and_names_the_folder(study, tmp_path, capsys, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Classical, "fit", interrupt)
    assert main(["train", "-m", *study, *LINEAR, "seed=range(0,3)"]) == 130
    (root,) = tmp_path.glob("outputs/*")
    assert capsys.readouterr().err.endswith(f"same command with output_dir=outputs/{root.name}\n")
    assert [path.parent.name for path in root.glob("*/run.json")] == ["seed-0"]


@pytest.mark.parametrize(
    "words",
    [
        ["sed=0,1"],
        ["seed=range(0,0)"],
        ["model=csp_lda,eegnet", "datamodule.size_px=32"],
        ["output_dir=a,b"],
        ["seed=0,1", "output_dir=."],
    ],
)
def test_a_mistake_in_all_jobs_is_one_error_and_writes_nothing(tmp_path, capsys, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "report.html").write_text("mine")
    assert main(["train", "-m", *words]) == 2
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert [path.name for path in tmp_path.iterdir()] == ["report.html"]


def test_each_job_has_a_safe_folder_of_its_own():
    assert list(named_jobs(["model=a,b", "split=loso", "seed=0,0"])) == ["model-a", "model-b"]
    names = list(named_jobs(["data.root=../a/b,../a_b", "data.subjects=[1,2],[12]"]))
    assert len(names) == 4 and not set("".join(names)) & set("/[],= ")


def test_runs_started_together_get_different_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with (
        output_folder(None, "a/b") as one,
        output_folder(None, "a/b") as two,
        output_folder(None, "a/b") as three,
    ):
        assert len({one, two, three}) == len(list(tmp_path.glob("outputs/*"))) == 3


class Meeting:
    """A pool on which no batch goes on until three are there."""

    capacity = 3

    arrived = 0

    def map(self, work, tasks, use_gpu=False):
        self.arrived += 1
        for _ in range(10):
            timeout(0)
        assert self.arrived == 3
        yield from map(work, tasks)


def test_jobs_of_one_fold_share_one_pool_and_give_what_they_give_alone(study, tmp_path, monkeypatch):
    one_fold = [*study, *LINEAR, "data.subjects=[a]", "split=chronological", "model.classifier.C=0.01,-1,1"]
    assert main(["train", "-m", *one_fold, f"output_dir={tmp_path / 'alone'}"]) == 1
    opened = []
    monkeypatch.setattr(
        "creativenet.engines.local.Local.open", lambda *_: opened.append(1) or nullcontext(Meeting())
    )
    assert main(["train", "-m", *one_fold, f"output_dir={tmp_path / 'shared'}"]) == 1
    jobs = read_json(tmp_path / "shared" / "multirun.json")["jobs"]
    assert (len(opened), [job["finished"] for job in jobs]) == (1, [True, False, True])
    shared, alone = (
        [predictions_in(tmp_path / place / job["folder"]) for job in jobs[::2]]
        for place in ("shared", "alone")
    )
    assert shared == alone and shared[0] != shared[1]


def test_an_engine_that_cannot_start_fails_only_its_own_jobs(study, tmp_path):
    assert main(["train", "-m", *study, *LINEAR, "engine.workers=0,1", f"output_dir={tmp_path}"]) == 1
    first, second = read_json(tmp_path / "multirun.json")["jobs"]
    assert "engine.workers=0" in first["error"] and second["finished"]

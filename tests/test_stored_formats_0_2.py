"""What is new in the files of release 0.2 opens whole. Never regenerate these fixtures: migrate instead.

They come from two simulated studies, in which 10 Hz at C3 grows with the rating `liking`: a benchmark
(without its folds), a regression with its audit and curves, decoders with their predictions, a feedback
session, an unfinished network with a callback, and a stopped sweep. A third study, `cap`, has twelve channels
and blinks, for ICA and current source density.
"""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from tiny_study import skip_reports

import creativenet
from creativenet.auditing import sweep
from creativenet.auditing.permutation import PermutationTest
from creativenet.cli.main import main
from creativenet.evaluation.listing import list_runs
from creativenet.evaluation.meta_analysis import meta_analysis
from creativenet.files import read_json, write_json
from creativenet.inference.feedback import Goal
from creativenet.inference.session import yoked
from creativenet.models.networks.training.lightning_module import Learner
from creativenet.report.curves import curve_sections
from creativenet.report.run import write_report
from creativenet.windows import study_windows

STORED = Path(__file__).parent / "fixtures" / "release_0_2"
DECODERS = ["rating", "rating_network", "logpower_net", "scalogram_planes", "peaks_logreg", "auto", "causal"]
OF_THE_CAP = ["ica", "ica_picard", "csd", "csd_network", "liking_network", "liking_halves"]


def copied(name, tmp_path):
    folder = Path(shutil.copytree(STORED / name, tmp_path / name))
    for path in (*folder.rglob("config.yaml"), *folder.rglob("run.json")):
        path.write_text(path.read_text().replace("FIXTURES", STORED.as_posix()))
    return folder


def resume(run):
    return main(["train", "--config", str(run / "config.yaml"), f"output_dir={run}"])


def assert_predicts_as_then(decoder, name):
    then = pd.read_csv(STORED / "decoders" / f"{name}.csv")
    file, step_s = ("cap_new.edf", 2) if name in OF_THE_CAP else ("second/a_raw.fif", 4)
    now = decoder.predict(STORED / "studies" / file, step_s=step_s)
    numbers = then.select_dtypes("number")
    assert list(now["status"]) == list(then["status"]) and "ok" in set(then["status"])
    np.testing.assert_allclose(now[numbers.columns], numbers, atol=1e-3)


@pytest.mark.parametrize("name", DECODERS + OF_THE_CAP)
def test_a_decoder_gives_its_old_predictions(name):
    assert_predicts_as_then(creativenet.load_decoder(STORED / "decoders" / f"{name}.decoder"), name)


@pytest.mark.parametrize("name", ["rating", "csd", "liking_network"])
def test_a_run_exports_and_resumes(name, tmp_path, monkeypatch):
    run = copied(name, tmp_path)
    then = creativenet.load_run(run).predictions
    assert_predicts_as_then(creativenet.export(run, fold=0), name)
    (run / "metrics.json").unlink()
    shutil.rmtree(run / "folds" / "001")
    skip_reports(monkeypatch)
    assert resume(run) == 0
    pd.testing.assert_frame_equal(creativenet.load_run(run).predictions[then.columns], then, atol=1e-3)


@pytest.mark.parametrize("name", ["rating", "csd"])
def test_a_run_that_todays_rules_cut_otherwise_exports_its_folds_and_is_not_refitted(
    name, tmp_path, monkeypatch, capsys
):
    def without_some(study, data):
        windows = study_windows(study, data)
        return windows.subset(np.flatnonzero(np.arange(len(windows)) % 7))

    for module in ("plan", "reopening"):
        monkeypatch.setattr(f"creativenet.experiment.{module}.study_windows", without_some)
    run = copied(name, tmp_path)
    assert_predicts_as_then(creativenet.export(run, fold=0), name)
    with pytest.raises(creativenet.UserError, match="An earlier release made this run"):
        creativenet.export(run)
    assert resume(run) == 2 and "An earlier release made this run" in capsys.readouterr().err


def test_a_stopped_sweep_continues_by_its_own_command(tmp_path, monkeypatch):
    sweep = copied("sweep", tmp_path)
    jobs = read_json(sweep / "multirun.json")["jobs"]
    words = [word for word in jobs[0]["words"] if not word.startswith(("data.root", "model", "output_dir"))]
    words += [f"data.root={STORED / 'studies' / 'first'}", f"output_dir={sweep}"]
    kept = sweep / "model-spectrum_logreg" / "folds" / "000" / "weights.safetensors"
    before = kept.stat().st_mtime_ns
    skip_reports(monkeypatch)
    assert main(["train", "-m", *words, "model=tangent_logreg,spectrum_logreg,bandpower_logreg"]) == 0
    assert kept.stat().st_mtime_ns == before
    for job in jobs:
        then = pd.read_csv(STORED / "sweep_finished" / f"{job['folder']}.csv").loc[:, :"p_on"]
        now = pd.read_csv(sweep / job["folder"] / "predictions.csv")
        if not (STORED / "sweep" / job["folder"]).exists():  # it begins today, and is calibrated
            assert list(now["p_on"].groupby(now["fold"]).rank()) == list(then.groupby("fold")["p_on"].rank())
            then = then.loc[:, :"predicted"]
        pd.testing.assert_frame_equal(now[then.columns], then, atol=1e-3)


def test_the_audit_and_the_curves_of_a_regression_are_reported(tmp_path):
    run = copied("rating", tmp_path)
    write_report(run)
    page = (run / "report.html").read_text(encoding="utf-8")
    peak = max(read_json(run / "time_curve.json")["scores"])
    assert f"peaks at {peak:.3f}" in page and "From 12 to 23 training blocks" in page
    assert read_json(run / "audit.json")["verdict"] in page


def test_a_curve_in_a_later_format_is_refused(tmp_path):
    run = copied("rating", tmp_path)
    write_json(run / "time_curve.json", read_json(run / "time_curve.json") | {"format_version": 99})
    with pytest.raises(creativenet.UserError, match=r"time_curve\.json was written by a newer"):
        curve_sections(creativenet.load_run(run))


def test_a_benchmark_is_listed_combined_and_known_as_a_sweep():
    listed = list_runs([STORED / "benchmark"])
    assert list(listed["state"]) == ["finished"] * 4
    runs = [creativenet.load_run(folder) for folder in sorted(listed["run"])]
    then, now = (
        pd.json_normalize(analysis["pairs"]).select_dtypes("number")
        for analysis in (read_json(STORED / "across_studies.json"), meta_analysis(runs))
    )
    assert not then.empty
    pd.testing.assert_frame_equal(now[then.columns], then)
    assert "among the 4 of its sweep" in sweep.control(runs[0], PermutationTest()).message


def test_a_feedback_session_serves_as_a_sham():
    card = creativenet.load_decoder(STORED / "decoders" / "causal.decoder").card
    then = pd.read_csv(STORED / "session" / "log.csv").query("status == 'ok'")[["p_off", "p_on"]]
    sham = yoked(STORED / "session", card, 2.0, Goal("on", 0.7, 1.0, 0.1))
    np.testing.assert_allclose(list(itertools.islice(sham, 2 * len(then))), np.tile(then, (2, 1)))


def test_an_unfinished_network_with_a_callback_continues_from_its_checkpoint(tmp_path, monkeypatch):
    epochs, start = [], Learner.on_train_epoch_start
    monkeypatch.setattr(
        Learner, "on_train_epoch_start", lambda own: epochs.append(own.current_epoch) or start(own)
    )
    skip_reports(monkeypatch)
    assert resume(copied("unfinished", tmp_path)) == 0
    assert epochs == [2, 3]

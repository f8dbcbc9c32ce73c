import shutil

import mne
import numpy as np
import pytest

from creativenet.cli.main import main
from creativenet.files import read_json
from creativenet.report.run import write_report


def train(out, *words):
    assert main(["train", *words, f"output_dir={out}"]) == 0
    return read_json(out / "metrics.json")


def audit(out, *words):
    assert main(["audit", str(out), *words]) == 0
    return read_json(out / "audit.json")


@pytest.fixture(scope="module")
def one_rest(real_data, tmp_path_factory):
    """Three minutes of rest, cut into four classes that mean nothing."""
    root = tmp_path_factory.mktemp("rest")
    raw = mne.io.read_raw_edf(real_data / "eegmat" / "Subject00_1.edf", preload=True, verbose="error")
    raw.set_annotations(mne.Annotations([0, 45, 90, 135], 45, list("ABCD")))
    raw.save(root / "Subject00_raw.fif", verbose="error")
    return ["model=tangent_logreg", "data=folder", f"data.root={root}"]


@pytest.mark.usefixtures("no_figures")
def test_shuffled_windows_of_real_rest_score_high_and_fail_the_audit(one_rest, tmp_path):
    metrics = train(tmp_path, *one_rest, "split=shuffled", "split.allow_leakage=true")
    result = audit(tmp_path)
    assert min(metrics["mean"]["balanced_accuracy"], result["placebo"]["balanced_accuracy"]) > 0.8
    assert result["ladder"]["chronological"] < 0.5
    assert "clock_explains" in [warning["code"] for warning in metrics["warnings"]]
    assert result["trustworthy"] is False
    assert "This score is not trustworthy." in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.usefixtures("no_figures")
def test_real_rest_split_chronologically_gives_no_significant_result(one_rest, tmp_path):
    metrics = train(tmp_path, *one_rest, "split=chronological")
    result = audit(tmp_path)
    assert (metrics["test"]["p"], result["permutation"]["p"]) == (None, None)
    assert result["trustworthy"] is not True


@pytest.mark.parametrize("split", ["chronological", "leave_one_recording_out"])
@pytest.mark.usefixtures("no_figures")
def test_real_motor_imagery_passes_the_audit(real_data, tmp_path, split):
    data = "data=eegmmidb", f"data.root={real_data / 'eegmmidb'}", "data.subjects=[S007]"
    metrics = train(tmp_path, "model=csp_lda", *data, f"split={split}")
    result = audit(tmp_path)
    assert result["trustworthy"] is True
    assert result["permutation"]["p"] <= 0.05
    assert result["permutation"]["observed"] == pytest.approx(metrics["mean"]["balanced_accuracy"])
    assert np.mean(result["permutation"]["null"]) == pytest.approx(0.5, abs=0.06)


def write_trials(path, seed):
    """Thirty trials; in those of the class 'loud', C3 is twice as strong."""
    rng = np.random.default_rng(seed)
    labels = rng.permutation(["loud", "soft"] * 15)
    signal = rng.normal(0, 1e-5, (3, 30 * 800))
    signal[0] *= np.repeat(np.where(labels == "loud", 2, 1), 800)
    raw = mne.io.RawArray(signal, mne.create_info(["C3", "Cz", "C4"], 100.0, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(np.arange(30) * 8 + 2, 4, labels))
    path.parent.mkdir(exist_ok=True)
    raw.save(path, overwrite=True, verbose="error")


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    root = tmp_path_factory.mktemp("planted")
    write_trials(root / "study" / "S1_raw.fif", 0)
    train(root / "run", "model=csp_lda", "data=folder", f"data.root={root / 'study'}", "split=within_subject")
    return root


@pytest.fixture
def run(planted, tmp_path):
    return shutil.copytree(planted / "run", tmp_path / "run")


@pytest.mark.usefixtures("no_figures")
def test_the_verdict_reaches_terminal_and_report_until_the_predictions_change(run, capsys):
    result = audit(run, "--permutations", "19")
    assert (result["trustworthy"], result["permutation"]["p"]) == (True, 0.05)
    assert result["verdict"] in capsys.readouterr().out
    assert result["verdict"] in (run / "report.html").read_text("utf-8")
    assert audit(run, "--permutations", "0") == result
    assert audit(run, "--permutations", "5")["permutation"]["p"] == 1 / 25
    with (run / "predictions.csv").open("a") as file:
        file.write("\n")
    write_report(run)
    assert result["verdict"] not in (run / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("config.yaml", "length_s: 4.0", "length_s: 3.0", "are not those that the study gives now"),
        ("metrics.json", '"S1_raw.fif": "', '"S1_raw.fif": "0', "S1_raw.fif (or a table that belongs"),
    ],
)
def test_other_data_than_the_runs_are_refused(run, capsys, name, old, new, message):
    (run / name).write_text((run / name).read_text("utf-8").replace(old, new), "utf-8")
    assert main(["audit", str(run)]) == 2
    assert message in capsys.readouterr().err
    assert not (run / "audit.json").exists()


@pytest.mark.parametrize("count", ["-1", "5"])
def test_too_few_permutations_are_refused(run, capsys, count):
    assert main(["audit", str(run), "--permutations", count]) == 2
    assert "19 or more" in capsys.readouterr().err

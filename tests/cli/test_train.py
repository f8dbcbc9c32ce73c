import subprocess
import sys

import pandas as pd
import pytest

from creativenet.cli.main import main
from creativenet.experiment.launch import train

STORY = ["data=story", "data.simulation.subjects=1", "data.simulation.sfreq_hz=125"]
MOABB = {"csp_lda": [0.613, 0.798, 0.994], "tangent_logreg": [0.863, 0.940, 0.982]}


@pytest.mark.usefixtures("no_reports")
def test_a_run_writes_its_folder_and_its_config_repeats_it(tmp_path, capsys):
    first, second = tmp_path / "first", tmp_path / "second"
    tiny = ["model=lstm", "trainer.max_epochs=2", "trainer.draws_per_epoch=32"]
    assert main(["train", *STORY, *tiny, f"output_dir={first}"]) == 0
    printed = capsys.readouterr().out
    assert all(word in printed for word in ("(simulated)", "chance", "0.250", "tangent_logreg"))
    predictions, splits = (pd.read_csv(first / name) for name in ("predictions.csv", "splits.csv"))
    about = ["fold", "subject", "session", "recording", "block", "onset_s", "duration_s", "label"]
    classes = ["free_creation", "effortful_creation", "description", "background"]
    assert list(predictions) == [*about, "predicted", *(f"p_{name}" for name in classes)]
    assert list(splits) == ["fold", "role", "subject", "recording", "start_s", "stop_s"]
    tested = predictions.merge(splits.query("role == 'test'"), on=["fold", "recording"])
    assert len(tested.query("start_s <= onset_s and onset_s + duration_s <= stop_s")) == len(predictions)
    assert predictions[about].equals(pd.read_csv(first / "baseline" / "predictions.csv")[about])
    assert main(["train", "--config", str(first / "config.yaml"), f"output_dir={second}"]) == 0
    assert (first / "predictions.csv").read_text() == (second / "predictions.csv").read_text()


@pytest.mark.parametrize(("effect", "low", "high"), [(1, 0.6, 1), (0, 0.1, 0.4)])
@pytest.mark.usefixtures("no_reports")
def test_a_baseline_learns_the_planted_effect_and_nothing_without_it(tmp_path, effect, low, high):
    words = "model=tangent_logreg", "split=within_subject", f"data.simulation.effect={effect}"
    metrics = train([*STORY, "data.simulation.subjects=3", *words, f"output_dir={tmp_path}"]).metrics
    assert low <= metrics["mean"]["balanced_accuracy"] <= high
    assert metrics["simulated"] and [warning["code"] for warning in metrics["warnings"]] == ["simulated"]


@pytest.mark.parametrize("model", MOABB)
@pytest.mark.usefixtures("no_reports")
def test_moabb_s_published_scores_are_reproduced(real_data, tmp_path, model):
    run = train(
        [
            "experiment=moabb_left_right",
            f"model={model}",
            f"data.root={real_data / 'eegmmidb'}",
            f"output_dir={tmp_path}",
        ]
    )
    scores = [run.metrics["subjects"][subject]["roc_auc"] for subject in ("S001", "S002", "S007")]
    assert scores == pytest.approx(MOABB[model], abs=0.02)


@pytest.mark.parametrize("model", ["eegnet", "lstm"])
@pytest.mark.usefixtures("no_reports")
def test_a_network_tells_open_eyes_from_closed(real_data, tmp_path, model):
    (tmp_path / "eyes.csv").write_text("file,subject,label\nS001R01.edf,S001,open\nS001R02.edf,S001,closed\n")
    study = (
        "data=folder",
        f"data.root={real_data / 'eegmmidb' / 'S001'}",
        f"data.manifest={tmp_path / 'eyes.csv'}",
    )
    run = train(
        [*study, f"model={model}", "trainer.max_epochs=8", "baseline=null", f"output_dir={tmp_path / 'run'}"]
    )
    assert run.metrics["mean"]["balanced_accuracy"] >= 0.85


def test_xdawn_finds_the_response_to_faces(real_data, tmp_path):
    study = "data=folder", f"data.root={real_data / 'muse_n170'}", "data.classes={house:[1],face:[2]}"
    windows = "data.windows.length_s=0.8", "data.windows.step_s=null", "preprocess.bandpass.high_hz=30"
    run = train(
        [*study, *windows, "model=xdawn_logreg", "split=leave_one_recording_out", f"output_dir={tmp_path}"]
    )
    assert run.metrics["mean"]["roc_auc"] >= 0.62


@pytest.mark.parametrize(
    ("words", "named"),
    [
        (["data.root=no/such/folder"], "no/such/folder"),
        (["data.classes={a:[description],b:[dreaming]}"], "dreaming"),
        (["data.windows.lenght_s=2"], "length_s"),
        (["datamodule.channels=[Fz,Iz]"], "Iz"),
        (["data.simulation.blocks=1", "data.simulation.block_s=6"], "too short"),
        (["datamodule=scalogram"], "datamodule=epochs"),
        (["model=eegnet", "datamodule=scalogram"], "datamodule=epochs"),
        (["split=shuffled"], "split.allow_leakage=true"),
        (["model=lstm", "model.weights=nowhere"], "nowhere"),
        (["baseline=svm"], "baseline=null"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_no_folder(tmp_path, capsys, words, named):
    assert main(["train", *STORY, "model=csp_lda", *words, f"output_dir={tmp_path / 'run'}"]) == 2
    errors = [line for line in capsys.readouterr().err.splitlines() if line.startswith("Error: ")]
    assert len(errors) == 1 and named in errors[0]
    assert not (tmp_path / "run").exists()


def imported_by(*words):
    code = (
        "import contextlib, sys; from creativenet.cli.main import main\n"
        "with contextlib.suppress(SystemExit): main(sys.argv[1:])\n"
        "print(*sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", code, *words], capture_output=True, text=True, check=True)
    return set(result.stdout.splitlines()[-1].split())


@pytest.mark.parametrize(
    "words",
    [
        ["--help"],
        ["train", "--help"],
        ["train", "model.dept=50"],
        ["analyze", "sed=1"],
        ["pretrain", "sed=1"],
    ],
)
def test_help_and_a_mistyped_key_import_nothing_heavy(words):
    assert not imported_by(*words) & {"torch", "numpy", "mne"}


def test_a_linear_run_imports_neither_pytorch_nor_lightning(tmp_path):
    modules = imported_by("train", *STORY, "model=tangent_logreg", f"output_dir={tmp_path}")
    assert (tmp_path / "report.html").exists()
    assert not modules & {"torch", "pyriemann", "lightning", "braindecode", "optuna", "wandb", "ray"}

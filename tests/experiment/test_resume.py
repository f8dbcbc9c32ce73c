import errno
import shlex
import shutil

import pytest
from tiny_study import LINEAR, NETWORK, predictions_in, run_into, skip_reports, write_recording, write_study

from creativenet.cli.main import main
from creativenet.config.compose import compose
from creativenet.config.overrides import read_yaml
from creativenet.config.stored import config_text
from creativenet.errors import UserError
from creativenet.experiment import fold_task
from creativenet.models.classical.pipeline import Classical
from creativenet.models.networks.training.lightning_module import Learner
from creativenet.outputs import own_folder


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    skip_reports(monkeypatch)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("resume") / "study")


@pytest.fixture(scope="module")
def undisturbed(study, tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        skip_reports(patch)
        return run_into(tmp_path_factory.mktemp("undisturbed"), *study, *LINEAR).path


@pytest.fixture
def finished(undisturbed, tmp_path):
    return shutil.copytree(undisturbed, tmp_path / "run")


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def calls_of(patch, owner, name, fail_at=None, error=None):
    """Counts the calls, and raises `error` in place of call number `fail_at`."""
    calls, original = [], getattr(owner, name)

    def spy(*arguments):
        calls.append(arguments)
        if len(calls) == fail_at:
            raise error
        return original(*arguments)

    patch.setattr(owner, name, spy)
    return calls


def test_only_missing_and_damaged_folds_are_fitted_again(study, undisturbed, finished, monkeypatch):
    fits, before = calls_of(monkeypatch, Classical, "fit"), contents(finished)
    run_into(finished, *study, *LINEAR)
    assert not fits and contents(finished) == before
    (finished / "folds/000/fold.json").unlink()
    (finished / "folds/002/predictions.csv").write_text("")
    for leftover in (".partial-0123abcd-metrics.json", "folds/000/.partial-0123abcd-fold.json"):
        (finished / leftover).write_text("{")
    run_into(finished, *study, *LINEAR, "engine.threads=1", "trainer.checkpoint_every_s=1")
    assert [job.tested for _, job in fits] == [("a",), ("c",)]
    assert predictions_in(finished) == predictions_in(undisturbed)
    assert not list(finished.rglob(".partial-*"))


def test_ctrl_c_says_how_to_go_on_and_a_network_continues_from_its_checkpoint(
    study, tmp_path, monkeypatch, capsys
):
    words = [*study, *NETWORK, "trainer.checkpoint_every_s=0", "trainer.augment=[noise]"]
    words.append("calibrate_probabilities=false")  # whose brief fits would count as epochs
    whole, folder = run_into(tmp_path / "whole", *words).path, tmp_path / "my run"
    epochs = calls_of(monkeypatch, Learner, "on_train_epoch_start", 7, KeyboardInterrupt)
    assert main(["train", *words, f"output_dir={folder}"]) == 130
    assert not (folder / "metrics.json").exists()
    _, *command = shlex.split(capsys.readouterr().err.splitlines()[-1])
    assert main(command) == 0
    assert len(epochs) == 3 * 4 + 1  # only the interrupted epoch was begun twice
    for name in ("predictions.csv", "folds/001/curves.csv", "folds/001/weights.safetensors"):
        assert (folder / name).read_bytes() == (whole / name).read_bytes()
    assert not list(folder.rglob("*.ckpt"))


@pytest.mark.parametrize(
    ("word", "named"),
    [
        ("seed=1", "seed was 0 and is now 1"),
        ("model.classifier.C=2", "model.classifier.C was 1.0 and is now 2"),
        ("model=csp_lda", "model was tangent_logreg and is now csp_lda"),
        ("search=optuna", "search was none and is now optuna"),
        ("data.classes={on:[on],off:[off]}", "data.classes had the order off, on"),
    ],
)
def test_other_settings_are_refused_by_name(study, finished, word, named):
    before = contents(finished)
    with pytest.raises(UserError, match=named):
        run_into(finished, *study, *LINEAR, word)
    assert contents(finished) == before


def test_an_edited_config_file_is_no_way_around_that(finished):
    (saved := finished / "config.yaml").write_text(saved.read_text().replace("seed: 0", "seed: 5"))
    assert main(["train", "--config", str(saved), f"output_dir={finished}"]) == 2


def test_other_data_are_refused_by_name(tmp_path):
    root, folder = tmp_path / "study", tmp_path / "run"
    words = [*write_study(root), *LINEAR]
    run_into(folder, *words)
    before, rows = contents(folder), (root / "manifest.csv").read_text()
    for manifest, named in [
        (rows.replace(",c", ",d"), "the subject of c_raw.fif changed"),
        (rows.replace("b_raw.fif,b\n", ""), "the recording b_raw.fif has gone"),
    ]:
        (root / "manifest.csv").write_text(manifest)
        with pytest.raises(UserError, match=named):
            run_into(folder, *words)
    (root / "manifest.csv").write_text(rows)
    write_recording(root, "b", seed=1)
    with pytest.raises(UserError, match=r"the content of b_raw\.fif changed"):
        run_into(folder, *words)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["thesis.docx", "config.yaml", "run.json"])
def test_a_folder_with_other_files_is_refused(study, tmp_path, name):
    (tmp_path / name).write_text("[1]")
    with pytest.raises(UserError, match=name):
        run_into(tmp_path, *study, *LINEAR)
    assert contents(tmp_path) == {tmp_path / name: b"[1]"}


def test_two_runs_cannot_write_one_folder(study, tmp_path):
    with own_folder(tmp_path, "run.json"), pytest.raises(UserError, match="Another run is writing"):
        run_into(tmp_path, *study, *LINEAR)
    assert [path.name for path in tmp_path.iterdir()] == [".lock"]


def test_a_worker_does_not_write_into_a_folder_that_went_to_another_run(study, tmp_path, monkeypatch):
    def replace_the_run(*_):
        (tmp_path / "run.json").write_text('{"id": "another"}')

    monkeypatch.setattr(fold_task, "fold_predictions", replace_the_run)
    with pytest.raises(UserError, match="now holds another run"):
        run_into(tmp_path, *study, *LINEAR)
    assert not list(tmp_path.rglob("fold.json"))


@pytest.mark.parametrize(
    ("step", "call", "kept"), [("fold_task.save_weights", 2, 1), ("results.write_report", 1, 3)]
)
def test_a_full_disk_keeps_the_folds_and_leaves_no_summary(
    study, undisturbed, tmp_path, monkeypatch, step, call, kept
):
    import creativenet.experiment

    module, name = step.split(".")
    calls_of(monkeypatch, getattr(creativenet.experiment, module), name, call, OSError(errno.ENOSPC, "full"))
    with pytest.raises(UserError, match=r"No space left on device.*To continue"):
        run_into(tmp_path, *study, *LINEAR)
    assert len(list(tmp_path.rglob("fold.json"))) == kept
    assert not {"metrics.json", "predictions.csv", "report.html"} & {path.name for path in tmp_path.iterdir()}
    assert predictions_in(run_into(tmp_path, *study, *LINEAR).path) == predictions_in(undisturbed)


def test_a_nan_loss_names_its_fold_and_leaves_no_summary(study, tmp_path):
    with pytest.raises(UserError, match=r"Fold 0 \(a\): The loss became NaN.*trainer\.learning_rate"):
        run_into(tmp_path, *study, *NETWORK, "trainer.optimizer=sgd", "trainer.learning_rate=1e30")
    assert not (tmp_path / "metrics.json").exists()


def test_the_stored_config_reads_back_as_it_was(tmp_path):
    config = compose("train", ["model=auto", "search=optuna", "engine=slurm", "trainer.learning_rate=1e-7"])
    names = ["007", "08", "1e3", "1.", "-.5", "no", "null", "1_000", "12:30", "2020-01-01", "~", "é: ü", "<<"]
    config["data"] |= {"subjects": names, "classes": {name: [name, 1] for name in names}}
    (tmp_path / "config.yaml").write_text(config_text(config), encoding="utf-8")
    assert repr(read_yaml(tmp_path / "config.yaml")) == repr(config)
    assert compose("train", [], tmp_path / "config.yaml") == config

"""A run is taken up again after its study has moved, or after one of its files was cut short."""

import shutil
import sys

import pytest
from tiny_study import LINEAR, predictions_in, run_into, skip_reports, write_recording, write_study

import creativenet
from creativenet.cli.main import main


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    skip_reports(monkeypatch)


@pytest.fixture
def moved(tmp_path):
    """The words that began the run `run`, and the folder to which its study has gone since."""
    words = [
        *write_study(tmp_path / "study"),
        *LINEAR,
        f"data.manifest={tmp_path / 'study' / 'manifest.csv'}",
    ]
    words.append("data.windows.step_s=null")
    run_into(tmp_path / "run", *words)
    return words, (tmp_path / "study").rename(tmp_path / "new place, 2")


COMMANDS = [
    ["audit", "RUN", "--permutations", "0"],
    ["curve", "time", "RUN", "--permutations", "0", "--step", "0.5"],
    ["curve", "learning", "RUN", "--fractions", "0.5", "--repeats", "1"],
    ["export", "RUN", "--fold", "0", "--out", "OUT"],
]


@pytest.mark.parametrize("command", COMMANDS, ids=lambda words: " ".join(words[:2]))
def test_a_command_finds_a_moved_study_and_checks_its_hashes(command, moved, tmp_path, capsys):
    names, root = {"RUN": str(tmp_path / "run"), "OUT": str(tmp_path / "a.decoder")}, moved[1]
    words = [names.get(word, word) for word in command]
    assert main(words) == 2 and "--root FOLDER" in capsys.readouterr().err
    assert main([*words, "--root", str(root)]) == 0
    write_recording(root, "b", seed=1)
    at = words.index(names["RUN"]) + 1
    assert main([*words[:at], f"data.root={root}", *words[at:]]) == 2
    assert "b_raw.fif" in capsys.readouterr().err


def test_a_run_continues_after_its_study_has_moved(moved, tmp_path, capsys):
    run, root = tmp_path / "run", moved[1]
    then, kept = predictions_in(run), (run / "folds" / "000" / "fold.json").stat().st_mtime_ns
    shutil.rmtree(run / "folds" / "002")
    words = ["train", "--config", str(run / "config.yaml"), f"output_dir={run}", f"data.root={root}"]
    assert main(words) == 0
    assert predictions_in(run) == then and (run / "folds" / "000" / "fold.json").stat().st_mtime_ns == kept
    assert creativenet.load_run(run).config["data"]["manifest"] == str(root / "manifest.csv")
    write_recording(root, "b", seed=1)
    assert main(words) == 2 and "the content of b_raw.fif changed" in capsys.readouterr().err


def test_a_sweep_is_extended_after_its_study_has_moved(tmp_path):
    words = ["train", "-m", *write_study(tmp_path / "study"), *LINEAR, f"output_dir={tmp_path / 'sweep'}"]
    assert main([*words, "seed=0,1"]) == 0
    root = (tmp_path / "study").rename(tmp_path / "moved")
    words = [f"data.root={root}" if word.startswith("data.root") else word for word in words]
    assert main([*words, "seed=0,1,2"]) == 0
    assert len(list(tmp_path.glob("sweep/*/metrics.json"))) == 3


def test_folds_that_other_code_fitted_are_not_kept(tmp_path, monkeypatch):
    def define(body):
        header = "from sklearn.linear_model import LogisticRegression\nclass Mine(LogisticRegression):"
        (tmp_path / "edited_lab.py").write_text(f"{header}\n    {body}\n")
        monkeypatch.delitem(sys.modules, "edited_lab", raising=False)

    monkeypatch.syspath_prepend(tmp_path)
    words = [*write_study(tmp_path / "study"), *LINEAR, "model.classifier={_target_:edited_lab.Mine}"]
    define("version = 1")
    run_into(tmp_path / "run", *words)
    define("version = 1  # a comment changes nothing")
    run_into(tmp_path / "run", *words)
    define("version = 200")
    with pytest.raises(creativenet.UserError, match=r"edited_lab\.Mine has been edited"):
        run_into(tmp_path / "run", *words)


def cut(path, how):
    content = path.read_bytes()
    half = len(content) // 2
    path.write_bytes(
        {"empty": b"", "at a line": content[: content.rfind(b"\n", 0, half) + 1]}.get(how, content[:-3])
    )


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    words = [*write_study(folder / "study"), *LINEAR]
    with pytest.MonkeyPatch.context() as patch:
        skip_reports(patch)
        return run_into(folder / "run", *words).path, words


CUTS = ["empty", "at a line", "in the last line"]


@pytest.mark.parametrize("how", CUTS)
@pytest.mark.parametrize(
    "name",
    [
        *(f"folds/001/{name}" for name in ("predictions.csv", "weights.safetensors", "hardware.json")),
        *("folds/001/fold.json", "predictions.csv", "splits.csv", "cleaning.json", "config.yaml"),
    ],
)
def test_the_runs_command_makes_a_cut_file_whole(name, how, whole, tmp_path):
    run = shutil.copytree(whole[0], tmp_path / "run")
    cut(run / name, how)
    run_into(run, *whole[1])
    assert (run / name).read_bytes() == (whole[0] / name).read_bytes()
    assert predictions_in(run) == predictions_in(whole[0])


def test_an_empty_audit_is_refused_with_the_way_out(whole, tmp_path, capsys):
    run = shutil.copytree(whole[0], tmp_path / "run")
    (run / "audit.json").touch()
    assert main(["audit", str(run)]) == 2 and "audit.json is damaged. Delete it" in capsys.readouterr().err


@pytest.mark.parametrize("how", CUTS)
@pytest.mark.parametrize("name", ["predictions.csv", "splits.csv", "config.yaml", "metrics.json"])
def test_a_run_with_a_cut_file_is_refused_by_that_files_name(name, how, whole, tmp_path):
    run = shutil.copytree(whole[0], tmp_path / "run")
    cut(run / name, how)
    with pytest.raises(creativenet.UserError, match=f"{name} is (damaged|cut short)"):
        creativenet.load_run(run)
    if name == "config.yaml":  # which would otherwise train the default model
        assert main(["train", "--config", str(run / name), "--show"]) == 2

import re
import shutil
import signal
import sys
from pathlib import Path

import pandas as pd
import pytest
from tiny_study import run_into, skip_reports

import creativenet
from creativenet.cli.commands.cache import FREED_BY_NAME, RECOMPUTED
from creativenet.cli.main import main
from creativenet.recordings.layouts import fetched

V1 = Path(__file__).parents[1] / "fixtures" / "v1"


def test_runs_lists_finished_unfinished_and_damaged_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["runs"]) == 2
    for source, name in [("run", "sweep/done"), ("run", "damaged"), ("unfinished", "stopped")]:
        shutil.copytree(V1 / source, tmp_path / "outputs" / name)
    Path("outputs/damaged/metrics.json").write_text("{")
    assert main(["runs", "--csv", "runs.csv"]) == 0
    table = pd.read_csv("runs.csv")
    table.index = [Path(run).name for run in table["run"]]
    assert table["state"].to_dict() == {
        "done": "finished",
        "damaged": "unreadable",
        "stopped": "unfinished, 0 fold(s) done",
    }
    scored = pd.read_csv(V1 / "run" / "predictions.csv")
    expected = (scored["label"] == scored["predicted"]).groupby(scored["label"]).mean().mean()
    assert table.loc["done", "score"] == pytest.approx(expected)
    assert re.search(rf"csp_svm.*{expected:.3f}.*simulated", capsys.readouterr().out)
    assert main(["runs", "--csv", "runs.csv"]) == 0
    assert main(["runs", "--csv", "outputs/stopped/splits.csv"]) == 2


def test_freeing_the_cache_deletes_what_we_wrote_and_nothing_else(tmp_path, monkeypatch, capsys):
    class Hosted:
        def fetch(self, subjects, folder):
            (cache / "datasets" / "eegmat").mkdir(exist_ok=True)
            (cache / "datasets" / "eegmat" / "Subject01_1.edf").write_text("downloaded")

    def files():
        return {path.relative_to(cache).as_posix() for path in cache.rglob("*") if path.is_file()}

    monkeypatch.setenv("CREATIVENET_CACHE", str(cache := tmp_path / "cache"))
    mine = {
        *("cleaned/P1_ica_raw.fif", "features/power.npy", "music/song.wav", "jobs/20240101/submit.sh"),
        *("simulated/story/a.edf", "datasets/eegmat/Subject00_1.edf", "studies/pilot/a.fif", "mine/a.txt"),
    }
    for name in mine:
        (cache / name).parent.mkdir(parents=True, exist_ok=True)
        (cache / name).write_text("the user's own")
    skip_reports(monkeypatch)
    short = ["data.simulation.subjects=1", "data.simulation.sfreq_hz=128", "data.simulation.blocks=2"]
    run_into(tmp_path / "run", *short, "model=tangent_logreg", "preprocess=none")
    fetched(Hosted(), None)
    assert {name.split("/")[0] for name in files() - mine} >= {"cleaned", "simulated", "datasets"}

    assert main(["cache", "--free", "features", "mine"]) == 2
    assert main(["cache", "--free"]) == 0 and "7 more file(s)" in capsys.readouterr().out
    assert {name.split("/")[0] for name in files() - mine} == {"datasets"}
    assert main(["cache", "--free", "datasets", "studies"]) == 0 and files() == mine
    assert [path.name for path in (cache / "simulated").iterdir()] == ["story"]


def test_the_cache_command_knows_every_part():
    source = "".join(path.read_text("utf-8") for path in Path(creativenet.__file__).parent.rglob("*.py"))
    assert set(re.findall(r'cache_folder\("(\w+)"\)', source)) == {*RECOMPUTED, *FREED_BY_NAME}


@pytest.mark.parametrize("stop", [lambda: signal.getsignal(signal.SIGTERM)(signal.SIGTERM, None), sys.exit])
def test_any_command_ends_on_sigterm_as_on_ctrl_c_even_if_lightning_answers_it(stop, monkeypatch, capsys):
    monkeypatch.setattr("creativenet.cli.commands.pretrain.run", lambda arguments: stop())
    before = signal.getsignal(signal.SIGTERM)
    assert main(["pretrain"]) == 130 and "Stopped." in capsys.readouterr().err
    assert signal.getsignal(signal.SIGTERM) is before

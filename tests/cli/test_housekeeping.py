import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

import creativenet
from creativenet.cli.commands.cache import FREED_BY_NAME, RECOMPUTED
from creativenet.cli.main import main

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


def test_freeing_the_cache_keeps_downloads_studies_and_foreign_files(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("CREATIVENET_CACHE", str(tmp_path))
    for name in ("features/a.npy", "simulated/story/a.edf", "datasets/a.edf", "studies/a.fif", "mine/a.txt"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_bytes(bytes(1000))

    def left():
        return sorted(path.relative_to(tmp_path).parts[0] for path in tmp_path.rglob("a.*"))

    assert main(["cache"]) == 0 and "holds 4.0 kB" in capsys.readouterr().out
    assert main(["cache", "--free", "features", "mine"]) == 2 and len(left()) == 5
    assert main(["cache", "--free"]) == 0 and "Freed 2.0 kB" in capsys.readouterr().out
    assert left() == ["datasets", "mine", "studies"]
    assert main(["cache", "--free", "datasets"]) == 0 and left() == ["mine", "studies"]


def test_the_cache_command_knows_every_part():
    source = "".join(path.read_text("utf-8") for path in Path(creativenet.__file__).parent.rglob("*.py"))
    assert set(re.findall(r'cache_folder\("(\w+)"\)', source)) == {*RECOMPUTED, *FREED_BY_NAME}

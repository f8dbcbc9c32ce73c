import json

import pytest

from creativenet.cli.main import main

TINY = [
    "analysis=ensemble",
    "analysis.sources=false",
    "preprocess=none",
    "data.simulation={subjects:1,sfreq_hz:128,block_s:10}",
]


@pytest.mark.usefixtures("no_figures")
def test_a_saved_config_repeats_the_result_in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert main(["analyze", *TINY, "output_dir=first"]) == 0
    assert main(["analyze", "--config", "first/config.yaml"]) == 0
    (second,) = (tmp_path / "outputs").iterdir()
    results = json.loads((second / "results.json").read_text())
    assert results == json.loads((tmp_path / "first" / "results.json").read_text())
    assert (results["format_version"], results["simulated"]) == (2, True)
    assert [warning["code"] for warning in results["warnings"]].count("simulated") == 1


def test_a_folder_with_files_is_left_alone(tmp_path, capsys):
    (tmp_path / "results.json").write_text("mine")
    assert main(["analyze", *TINY, f"output_dir={tmp_path}"]) == 2
    assert "already holds files" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("words", "advice"),
    [
        ([], "Name an analysis"),
        (["analysis=source"], "Did you mean 'sources'?"),
        (["analysis=sources", "data.root=absent"], "data.root=absent does not exist"),
        (["analysis=sources", "analysis.bands={alpha:[12,8]}"], "analysis.bands.alpha=[12,8] is no band"),
        (["analysis=sources", "analysis.contrast=[improv]"], "two different classes"),
        (["analysis=sources", "seed=-1"], "seed=-1 is not valid"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_no_result(tmp_path, capsys, words, advice):
    assert main(["analyze", *words, f"output_dir={tmp_path / 'out'}"]) == 2
    assert advice in capsys.readouterr().err
    assert not list(tmp_path.iterdir())

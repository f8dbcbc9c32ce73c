import pytest

from creativenet.cli.main import main

TINY = ["data=story", "data.simulation.subjects=2", "data.simulation.blocks=1", "data.simulation.block_s=2"]


def test_it_writes_an_ordinary_study(tmp_path):
    assert main(["simulate", *TINY, f"output_dir={tmp_path / 'study'}"]) == 0
    names = sorted(path.name for path in (tmp_path / "study").iterdir())
    assert names == ["S01.edf", "S02.edf", "manifest.csv", "simulated.json"]


def test_a_folder_with_files_is_left_alone(tmp_path, capsys):
    (tmp_path / "manifest.csv").write_text("mine")
    assert main(["simulate", *TINY, f"output_dir={tmp_path}"]) == 2
    assert "already holds files" in capsys.readouterr().err
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("word", "advice"),
    [
        ("data=folder", "Choose from: "),
        ("data.subjects=[S01]", "data.simulation.subjects=2"),
        ("data.simulation.subjects=0", "data.simulation.subjects=0 is not valid"),
    ],
)
def test_a_mistake_gets_one_message_and_leaves_no_folder(tmp_path, capsys, word, advice):
    assert main(["simulate", word, f"output_dir={tmp_path / 'study'}"]) == 2
    assert advice in capsys.readouterr().err
    assert not list(tmp_path.iterdir())

import numpy as np
import pytest
from made_up_runs import simulate, write_run

from creativenet.errors import UserError
from creativenet.evaluation.run import load_run


@pytest.fixture
def folder(tmp_path):
    study = simulate(np.random.default_rng(0), 1, 5, classes=["NA", "1", "=1+1"])
    study.windows.table["subject"] = "007"
    return write_run(tmp_path / "run", study)


def test_names_that_look_like_numbers_or_formulas_stay_as_they_are(folder):
    run = load_run(folder)
    assert (
        set(run.predictions["subject"])
        == set(run.splits["subject"])
        == set(run.metrics["subjects"])
        == {"007"}
    )
    assert set(run.predictions["label"]) == {"NA", "1", "=1+1"}
    assert run.predictions[["p_NA", "p_1", "p_=1+1"]].sum(axis=1).to_numpy() == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("metrics.json", None, "has not finished"),
        ("metrics.json", '{"format_version": 99}', "newer CreativeNet"),
        ("metrics.json", '{"accuracy": 1}', "not written by CreativeNet"),
        ("metrics.json", '{"format_ver', "metrics.json is damaged"),
        ("config.yaml", "a: [", "config.yaml is damaged"),
        ("splits.csv", None, "splits.csv is missing"),
        ("predictions.csv", "", "predictions.csv is damaged"),
        ("predictions.csv", "fold;subject\n0;1\n", "no column 'fold'"),
    ],
)
def test_a_broken_run_is_explained(folder, name, content, message):
    (folder / name).unlink()
    if content is not None:
        (folder / name).write_text(content)
    with pytest.raises(UserError, match=message):
        load_run(folder)


@pytest.mark.parametrize(
    ("path", "message"),
    [("nowhere", "does not exist"), (".", "holds runs"), ("run/metrics.json", "is a file")],
)
def test_a_wrong_path_is_explained(folder, path, message):
    with pytest.raises(UserError, match=message):
        load_run(folder.parent / path)

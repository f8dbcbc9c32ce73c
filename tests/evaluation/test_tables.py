import csv

import numpy as np
import pandas as pd
import pytest

from creativenet.evaluation.tables import read_written_table, write_table

FORMULAS = ["=1+1", "+SUM(A1)", "-2+3", "@cmd", " =1", "\t=1", "\r=1"]
ORDINARY = [
    "rest",
    "007",
    "NA",
    "nan",
    "",
    "1",
    "-1",
    "+0.5",
    "left-hand",
    "it's",
    "'tis",
    "покой",
    "安静",
    'a,"b"\nc',
]


def cells(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.reader(file))


@pytest.mark.parametrize("text", FORMULAS)
def test_a_formula_is_written_as_text(tmp_path, text):
    write_table(pd.DataFrame({text: [text], "n": [-1.5]}), tmp_path / "t.csv")
    assert cells(tmp_path / "t.csv") == [["'" + text, "n"], ["'" + text, "-1.5"]]


def test_ordinary_labels_are_written_unchanged(tmp_path):
    write_table(pd.DataFrame({"label": ORDINARY, "n": 1}), tmp_path / "t.csv")
    assert [row[0] for row in cells(tmp_path / "t.csv")[1:]] == ORDINARY


@pytest.mark.parametrize("kind", ["str", "category"])
def test_labels_and_numbers_come_back_exactly(tmp_path, kind):
    labels = [*FORMULAS, *ORDINARY, "'=1+1", "''=1", "'-1", "'"]
    numbers = np.random.default_rng(0).normal(size=len(labels))
    numbers[0] = np.nan
    write_table(pd.DataFrame({"label": pd.Series(labels, dtype=kind), "=p": numbers}), tmp_path / "t.csv")
    back = read_written_table(tmp_path / "t.csv", ["label"])
    assert list(back["label"]) == labels
    np.testing.assert_array_equal(back["=p"], numbers)

from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest
from made_up_runs import CHANNELS, head_positions

from creativenet.exhibit import Exhibit
from creativenet.report.figures.charts import Row, dot_chart
from creativenet.report.figures.exhibits import exhibit_figures
from creativenet.report.figures.scalp import project, scalp_maps
from creativenet.report.figures.style import to_svg
from creativenet.report.page import Figure, Section, Table, write_page


@pytest.fixture(scope="module")
def positions():
    return head_positions()


def test_the_nose_is_up_and_the_left_is_left(positions):
    at = dict(zip(CHANNELS, project(np.array(positions)), strict=True))
    assert at["C3"][0] < -0.3 < 0.3 < at["C4"][0]
    assert at["Pz"][1] < -0.3 < 0.3 < at["Fz"][1]
    assert np.linalg.norm(at["Cz"]) < 0.15
    assert max(map(np.linalg.norm, at.values())) < 1


def test_a_map_peaks_at_the_electrode_that_does_even_if_others_lack_positions(positions):
    image = scalp_maps([[9, *np.equal(CHANNELS, "F3")]], [None, *positions], ["F3"]).axes[0].images[0]
    row, column = np.unravel_index(image.get_array().argmax(), image.get_array().shape)
    grid = np.linspace(*image.get_extent()[:2], image.get_array().shape[0])
    assert image.origin == "lower"
    assert [grid[column], grid[row]] == pytest.approx(
        project(np.array(positions))[CHANNELS.index("F3")], abs=0.06
    )


def test_no_field_is_made_up_from_two_electrodes(positions):
    assert not scalp_maps([[1, -1]], positions[:2], ["two"]).axes[0].images


@pytest.mark.parametrize(
    "exhibit",
    [
        Exhibit("scalp", "no positions", ["a"], ["X1", "X2"], [[1, 2]]),
        Exhibit("scalp", "flat", ["a"], CHANNELS, [[0] * 19]),
        Exhibit("scalp", "gaps", ["a"], CHANNELS, [[None, *range(18)]]),
        Exhibit("bars", "two series", ["_a", "$b^$"], [1.0, 2.0], [[1, None], [0, 2]]),
        Exhibit("lines", "one point", ["a"], [1.0], [[1]]),
        Exhibit("lines", "signals", CHANNELS, list(range(2000)), np.ones((19, 2000)).tolist()),
        Exhibit("image", "all missing", ["a\x00"], [0.0], [[None]]),
        Exhibit("image", "falling axis", [30, 20, 12, 8, 5], ["a", "b"], [[0, 1]] * 5),
    ],
    ids=lambda exhibit: exhibit.title,
)
def test_an_odd_exhibit_still_gives_a_valid_small_figure(exhibit, positions):
    (drawn,) = exhibit_figures([exhibit], dict(zip(CHANNELS, positions, strict=True)), "odd")
    svg = to_svg(drawn.figure)
    assert ElementTree.fromstring(svg).tag.endswith("svg")
    assert len(svg) < 150_000


def test_a_frequency_is_labelled_at_the_row_that_holds_it():
    frequencies = 30 * 2 ** (-np.arange(133) / 40)
    (drawn,) = exhibit_figures([Exhibit("image", "", frequencies, [0, 1], np.ones((133, 2)))], {}, "x")
    axes = drawn.figure.axes[0]
    labels = [float(label.get_text()) for label in axes.get_yticklabels()]
    assert labels == pytest.approx(30 * 2 ** (-axes.get_yticks() / 40), rel=0.01)
    assert axes.yaxis_inverted()  # so high frequencies, the first rows, are on top


def test_figures_stay_in_their_folder_and_keep_distinct_files(tmp_path):
    before = dict(matplotlib.rcParams)
    figures = [Figure(name, dot_chart([Row("a", 0.5)], 0.5), "") for name in ("../a", "A")]
    table = Table(pd.DataFrame({"<x>": [["<y>"]], "n": [np.nan]}))
    write_page(tmp_path / "out" / "report.html", "<z>", "", [], [Section("", [*figures, table])])
    assert sorted(path.name for path in tmp_path.rglob("*.svg")) == ["A_2.svg", "a.svg"]
    assert len(list((tmp_path / "out" / "figures").iterdir())) == 2
    assert not any(
        tag in (tmp_path / "out" / "report.html").read_text("utf-8") for tag in ("<x>", "<y>", "<z>")
    )
    assert dict(matplotlib.rcParams) == before

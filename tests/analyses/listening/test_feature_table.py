import numpy as np
import pytest

from creativenet.analyses.listening.music import FrameSettings, Music, read_features, select
from creativenet.errors import UserError


@pytest.fixture
def read(tmp_path):
    def read(text, names=None, encoding="utf-8"):
        (tmp_path / "own.csv").write_text(text, encoding=encoding)
        return read_features(tmp_path / "own.csv", FrameSettings(), names)

    return read


def test_an_analysis_reads_its_own_features_back(read):
    music = Music(("a", "b"), np.array([0.0, 2, 4, 10]), np.random.default_rng(0).normal(size=(2, 4)), 3.0)
    again = read(music.table().to_csv(index=False))
    assert again.names == music.names
    np.testing.assert_array_equal(again.onsets_s, music.onsets_s)
    np.testing.assert_allclose(again.values, music.values)


def test_a_finer_curve_is_averaged_over_each_frame(read):
    music = read("time,ramp\n" + "".join(f"{tick / 10},{tick / 10}\n" for tick in range(70)))
    assert music.onsets_s.tolist() == [0, 2, 4]
    np.testing.assert_allclose(music.values, [[1.45, 3.45, 5.45]])


def test_a_european_spreadsheet_with_a_hole(read):
    music = read("Ratings\nTime (s);Tension\n0;1,5\n2;\n4;-2,25\n", encoding="utf-16")
    assert (music.names, music.onsets_s.tolist(), music.left_out) == (("tension",), [0, 4], 1)
    assert music.values.tolist() == [[1.5, -2.25]]


def test_the_study_s_encoding_holds_for_the_table(tmp_path):
    (tmp_path / "own.csv").write_text("time,napětí\n0,1\n2,2\n", encoding="cp1250")
    assert read_features(tmp_path / "own.csv", FrameSettings(), encoding="cp1250").names == ("napětí",)


def test_columns_without_numbers_are_no_features(read):
    assert read("onset_s,a,note,blank\n0,1,verse 1,\n2,2,verse 2,\n").names == ("a",)


def test_a_column_of_words_and_numbers_is_refused_until_the_features_are_named(read):
    text = "onset_s,a,note\n0,1,intro\n2,2,1\n"
    with pytest.raises(UserError, match=r"line 2: 'intro' in the column 'note'.*analysis.music.features"):
        read(text)
    assert read(text, names=("a",)).values.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a,b\n1,2\n", "no column 'onset_s'"),
        ("onset_s\n0\n2\n", "only a column of times"),
        ("onset_s,a\n0,1\n4,2\n2,3\n", "line 4: the time 2 does not come after 4"),
        ("onset_s,a\n0,1\n,2\n", "line 3: the time is ''"),
        ("onset_s,a\n0,1\n2000,2\n", "2000 s apart"),
    ],
)
def test_a_wrong_table_is_refused(read, text, message):
    with pytest.raises(UserError, match=message):
        read(text)


def test_features_are_chosen_by_name_and_must_vary(tmp_path):
    music = Music(("ramp", "level"), 2.0 * np.arange(30), np.array([np.arange(30.0), np.ones(30)]), 3.0)
    assert select(music, ["ramp"], tmp_path).values.tolist() == [list(range(30))]
    with pytest.raises(UserError, match="'level' never changes"):
        select(music, None, tmp_path)
    with pytest.raises(UserError, match="Did you mean 'ramp'"):
        select(music, ["rmap"], tmp_path)

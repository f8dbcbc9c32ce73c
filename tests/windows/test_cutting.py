import numpy as np
import pytest
from planted_studies import recording, study_of

from creativenet.errors import UserError
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.windows import slide_windows, study_windows
from creativenet.windows.accounting import lopsided_rejection

RAMP = np.arange(2000).reshape(2, 1000)  # 100 s at 10 Hz; each sample names its own place
HALVES = [(0, 50, "a"), (50, 50, "b")]


def cut(folder, events=HALVES, classes=None, bad_spans=(), **settings):
    study = study_of([recording(folder, RAMP, events=events, bad_spans=bad_spans)], 10.0)
    return study_windows(study, DataSettings(classes=classes, windows=WindowSettings(**settings)))


def starts(windows, label):
    return windows.table.query("label == @label")["start"].tolist()


def test_windows_repeat_while_they_fit_in_their_block(tmp_path):
    windows = cut(tmp_path, [(10, 8, "a"), (30, 5, "b")], start_s=1, length_s=4, step_s=1.5)
    assert (starts(windows, "a"), starts(windows, "b")) == ([110, 125, 140], [310])


def test_a_step_between_samples_does_not_drift(tmp_path):
    assert starts(cut(tmp_path, step_s=0.33), "a")[100] == 330


def test_a_row_reads_its_own_samples(tmp_path):
    windows = cut(tmp_path)
    np.testing.assert_array_equal(windows.read([3], [1])[0], RAMP[[1], 30:70])


def test_one_window_per_event_may_start_before_it_but_not_before_the_file(tmp_path):
    events = [(0, 0, "a"), (5, 0, "a"), (9, 0, "b"), (99.5, 0, "b")]
    windows = cut(tmp_path, events, start_s=-0.2, length_s=1.2, step_s=None)
    assert (starts(windows, "a"), starts(windows, "b")) == ([48], [88])


def test_a_marker_opens_a_block_until_the_next_marker_of_any_name(tmp_path):
    windows = cut(tmp_path, [(0, 0, "a"), (5, 0, "pause"), (94, 0.1, "b")], {"a": ["a"], "b": ["b"]})
    assert (starts(windows, "a"), starts(windows, "b")) == ([0, 10], [940, 950, 960])


def test_windows_touch_a_join_or_a_bad_span_but_never_cross_it(tmp_path):
    windows = cut(tmp_path, [(0, 20, "a"), (50, 5, "b")], bad_spans=[(5, 0, "BAD_join"), (10, 5, "BAD_x")])
    assert starts(windows, "a") == [0, 10, 50, 60, 150, 160]
    assert windows.counts[["kept", "rejected"]].to_numpy().tolist() == [[6, 11], [2, 0]]
    assert [caveat.code for caveat in lopsided_rejection(windows)] == ["lopsided_rejection"]


def test_even_rejection_raises_no_warning(tmp_path):
    assert lopsided_rejection(cut(tmp_path, bad_spans=[(10, 20, "BAD"), (60, 20, "BAD")])) == []


def test_several_markers_make_one_class_in_the_order_given(tmp_path):
    windows = cut(tmp_path, [(0, 4, "1"), (10, 4, "2"), (20, 4, "3")], {"z": ["1", "3"], "y": ["2"]})
    assert (windows.classes, windows.labels.tolist()) == (("z", "y"), [0, 1, 0])
    assert windows.table["block"].nunique() == 3


def test_equalising_keeps_the_whole_span_of_the_larger_class(tmp_path):
    windows = cut(tmp_path, [(0, 24, "a"), (50, 6, "b")], equalise=True)
    assert starts(windows, "a") == [0, 100, 200]


def test_sliding_needs_no_labels(tmp_path):
    study = study_of([recording(tmp_path, RAMP)], 10.0)
    assert slide_windows(study, WindowSettings(1, 40, None)).table["start"].tolist() == [0, 400]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"classes": {"a": ["a"], "c": ["bb"]}}, "class 'c'.*Did you mean 'b'"),
        ({"classes": {"a": ["a"], "c": ["a"]}}, "to both"),
        ({"events": []}, "needs 2 to 100 classes"),
        ({"length_s": 60}, "longest stretch lasts 50 s"),
        ({"step_s": 0.01}, "step_s is too short"),
        ({"bad_spans": [(0, 50, "BAD")]}, "All 47 windows of class 'a' touch"),
    ],
)
def test_a_study_without_windows_says_why(tmp_path, options, message):
    with pytest.raises(UserError, match=message):
        cut(tmp_path, **options)

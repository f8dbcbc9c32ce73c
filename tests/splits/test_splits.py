import numpy as np
import pandas as pd
import pytest

from creativenet.errors import UserError
from creativenet.splits.alignment import OnCalibration, Transductive
from creativenet.splits.checks import check_folds
from creativenet.splits.leave_one_out import Calibrated, LeaveOneRecordingOut, LeaveOneSubjectOut
from creativenet.splits.shuffled import Pooled, Shuffled
from creativenet.splits.temporal import Chronological, WithinSubject


def table_of(subjects=1, blocks=1, windows=100, step=1):
    """4 s windows at 1 Hz. Each block is a recording of its own."""
    rows = [
        (f"s{subject}", "1", f"{subject}-{block}", 100 * subject + block, at, at + 4, "ab"[block % 2])
        for subject in range(subjects)
        for block in range(2 * blocks)
        for at in range(0, windows * step, step)
    ]
    return pd.DataFrame(rows, columns=["subject", "session", "recording", "block", "start", "stop", "label"])


def codes(table, split, folds=None):
    return [caveat.code for caveat in check_folds(table, folds or split.folds(table, 1.0, 0), split)]


def test_chronological_tests_the_last_fifth_of_each_class_after_a_gap():
    (fold,) = Chronological().folds(table_of(), 1.0, 0)
    assert fold.test.tolist() == [*range(80, 100), *range(180, 200)]
    assert fold.validation.tolist() == [*range(60, 75), *range(160, 175)]
    assert fold.train.tolist() == [*range(55), *range(100, 155)]


def test_within_subject_tests_every_window_once_and_keeps_blocks_whole():
    table = table_of(blocks=7, windows=10)
    folds = WithinSubject().folds(table, 1.0, 0)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(len(table)))
    assert all(not set(table["block"][fold.test]) & set(table["block"][fold.development]) for fold in folds)


def test_within_subject_slices_a_class_with_few_blocks():
    assert WithinSubject().folds(table_of(), 1.0, 0)[1].test.tolist() == [*range(20, 40), *range(120, 140)]


def test_loso_validates_on_other_unseen_subjects():
    table = table_of(subjects=6, windows=5)
    for fold in LeaveOneSubjectOut().folds(table, 1.0, 0):
        parts = [set(table["subject"][rows]) for rows in (fold.train, fold.validation, fold.test)]
        assert [len(part) for part in parts] == [4, 1, 1] and len(set.union(*parts)) == 6


def test_a_subject_s_folds_do_not_depend_on_the_other_subjects():
    alone, together = (Shuffled().folds(table_of(subjects), 1.0, 0) for subjects in (1, 3))
    assert [fold.train.tolist() for fold in alone] == [fold.train.tolist() for fold in together[:5]]


@pytest.mark.parametrize(
    ("split", "n_folds", "n_test"),
    [
        (Shuffled(), 10, 8),
        (Shuffled(scheme="holdout", test_fraction=0.25, repeats=3), 6, 10),
        (Shuffled(scheme="leave_one_out"), 80, 1),
        (Pooled(), 5, 16),
    ],
)
def test_random_draws_have_the_size_asked_for(split, n_folds, n_test):
    folds = split.folds(table_of(subjects=2, windows=20), 1.0, 0)
    assert (len(folds), {len(fold.test) for fold in folds}) == (n_folds, {n_test})
    assert len({tuple(fold.test) for fold in folds}) == n_folds


def test_the_seed_decides_a_random_draw():
    first, again, other = (Shuffled().folds(table_of(), 1.0, seed)[0].test.tolist() for seed in (0, 0, 1))
    assert first == again != other


def test_calibration_takes_the_first_seconds_of_each_class():
    fold = Calibrated(calibration_s=10).folds(table_of(subjects=3), 1.0, 0)[0]
    assert fold.adapt and fold.calibration.tolist() == [*range(7), *range(100, 107)]
    assert fold.test.tolist() == [*range(12, 100), *range(112, 200)]


def test_an_unlabelled_calibration_stretch_is_the_same_for_everyone_and_never_tested():
    table, split = table_of(subjects=2), LeaveOneSubjectOut()
    fold = OnCalibration(calibration_s=10).apply(table, 1.0, split, split.folds(table, 1.0, 0))[0]
    assert not fold.adapt and fold.reference.tolist() == [*range(7), *range(200, 207)]
    assert fold.test.tolist() == list(range(12, 200))
    assert "transductive" not in codes(table, split, [fold])


def test_aligning_on_test_data_raises_its_warning():
    table, split = table_of(subjects=2), LeaveOneSubjectOut()
    assert codes(table, split, Transductive().apply(table, 1.0, split, split.folds(table, 1.0, 0))) == [
        "transductive"
    ]


def test_a_leaking_split_is_refused_unless_allowed():
    with pytest.raises(UserError, match=r"100% of the test windows.*split\.allow_leakage=true"):
        codes(table_of(blocks=2), Shuffled())
    assert codes(table_of(blocks=2), Shuffled(allow_leakage=True)) == ["overlap"]


def test_weaker_confounds_get_their_own_warnings():
    assert codes(table_of(), Chronological()) == ["single_block"]
    assert codes(table_of(blocks=2, step=4), Shuffled()) == ["shared_blocks"]
    assert codes(table_of(blocks=10, windows=1), Shuffled()) == []
    assert codes(table_of(blocks=5), WithinSubject()) == []


@pytest.mark.parametrize(
    ("split", "table", "message"),
    [
        (Chronological(), table_of(windows=4), "subject s0.*in 0-0.*too short"),
        (Chronological(), table_of(subjects=2).iloc[:300], "s1 has no window of class 'b'"),
        (LeaveOneRecordingOut(), table_of(), "two recordings or more"),
        (LeaveOneSubjectOut(), table_of(), "the study has only s0"),
        (Calibrated(calibration_s=200), table_of(subjects=2), "leaves nothing of class 'a'"),
        (Calibrated(calibration_s=2), table_of(subjects=2), "shorter than one window"),
    ],
)
def test_data_that_cannot_be_split_are_refused(split, table, message):
    with pytest.raises(UserError, match=message):
        split.folds(table, 1.0, 0)

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from made_up_runs import QuickRefits, simulate

from creativenet.auditing.case import Case
from creativenet.auditing.drift import placebo_windows
from creativenet.auditing.permutation import permutation_test
from creativenet.auditing.verdict import examine
from creativenet.splits.fold import Timeline
from creativenet.splits.leave_one_out import LeaveOneSubjectOut
from creativenet.splits.shuffled import Shuffled
from creativenet.splits.temporal import Chronological, WithinSubject


@pytest.fixture(autouse=True)
def no_signals(monkeypatch):
    monkeypatch.setattr("creativenet.auditing.verdict.controlled", lambda *given, tested: [])


def audit(split, *design, permutations=0, **options):
    study = simulate(np.random.default_rng(0), *design, **options)
    refits = QuickRefits(study.predict)
    folds = refits.folds(split, study.windows)
    case = Case(study.windows, split, folds, study.predict(study.windows, folds), refits)
    return examine(
        case, [], permutation_test(case, permutations, 0), SimpleNamespace(caveats=[], path=Path())
    )


def test_a_score_from_overlapping_windows_is_not_trustworthy():
    result = audit(Shuffled(allow_leakage=True), 3, 1, "sequential", drift=4.0)
    assert result["trustworthy"] is False
    assert "share samples" in result["reasons"][0]
    assert result["permutation"]["p"] is None


def test_a_chronological_score_that_drift_explains_is_not_trustworthy():
    result = audit(Chronological(gap_s=0), 10, 1, "sequential", drift=4.0)
    assert result["ladder"]["chronological"] > 0.8
    assert result["placebo"]["interval"][0] > result["placebo"]["chance"]
    assert result["trustworthy"] is False
    assert "mean nothing" in result["reasons"][0]


def test_a_real_effect_in_interleaved_blocks_is_trustworthy_despite_drift():
    result = audit(WithinSubject(), 1, 12, "random", 3.0, recordings=2, drift=1.0, permutations=19)
    assert (result["trustworthy"], result["permutation"]["p"]) == (True, 0.05)
    assert list(result["ladder"]) == ["shuffled", "chronological", "leave_one_recording_out"]
    assert "two subjects" in result["skipped"]["loso"]


def test_the_data_cannot_tell_for_one_block_per_class_in_a_fixed_order():
    result = audit(LeaveOneSubjectOut(), 8, 1, "sequential", 3.0, drift=0.0, permutations=19)
    assert result["ladder"]["loso"] > 0.95
    assert (result["trustworthy"], result["permutation"]["p"]) == (None, None)


def test_a_score_at_chance_is_neither_trusted_nor_condemned():
    result = audit(LeaveOneSubjectOut(), 6, 5, drift=0.0)
    assert result["trustworthy"] is None
    assert "not significant" in result["reasons"][0]


@pytest.mark.parametrize(
    ("blocks", "order", "slices"),
    [(1, "sequential", 2), (2, "alternating", 4), (8, "alternating", 8), (8, "sequential", 2)],
)
def test_placebo_slices_hold_one_true_class_and_follow_the_true_order(blocks, order, slices):
    windows = simulate(np.random.default_rng(0), 1, blocks, order).windows
    placebo = placebo_windows(windows, 2)
    assert set(windows.table["label"].iloc[placebo.table["row"]]) == {"a"}
    assert np.count_nonzero(np.diff(placebo.labels)) + 1 == slices
    assert (placebo.table.groupby("block")["label"].nunique() == 1).all()
    assert not Timeline(placebo.table).touches(*(np.flatnonzero(placebo.labels == n) for n in (0, 1))).any()

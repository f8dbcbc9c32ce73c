"""For any window table, an honest split shares no sample. Sets of samples are the independent check."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, reject, settings
from hypothesis import strategies as st

from creativenet.errors import UserError
from creativenet.splits.alignment import Alignment, OnCalibration
from creativenet.splits.fold import ROLES, Fold, Timeline
from creativenet.splits.leave_one_out import (
    Calibrated,
    LeaveOneRecordingOut,
    LeaveOneSessionOut,
    LeaveOneSubjectOut,
)
from creativenet.splits.temporal import Chronological, WithinSubject

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


@st.composite
def tables(draw):
    """Blocks may be far apart, touch, or overlap those of another class."""
    length, step, rows, block = draw(st.integers(1, 8)), draw(st.integers(1, 8)), [], 0
    for subject in range(draw(st.integers(2, 3))):
        for take in range(draw(st.integers(2, 3))):
            at = 20
            for label in draw(st.permutations("ab")) * draw(st.integers(1, 3)):
                at, block = max(0, at + draw(st.integers(-10, 10))), block + 1
                for _ in range(draw(st.integers(1, 12))):
                    rows.append(
                        (f"s{subject}", str(take), f"{subject}-{take}", block, at, at + length, label)
                    )
                    at += step
    table = pd.DataFrame(rows, columns=["subject", "session", "recording", "block", "start", "stop", "label"])
    return table.sort_values(["recording", "start"], kind="stable").reset_index(drop=True)


def samples_of(table):
    spans = table[["recording", "start", "stop"]].to_numpy()
    return lambda rows, gap=0: {
        (name, at) for name, start, stop in spans[rows] for at in range(start - gap, stop + gap)
    }


@pytest.mark.parametrize(
    ("split", "align"),
    [
        (Chronological(), Alignment()),
        (WithinSubject(n_folds=3), OnCalibration()),
        (LeaveOneRecordingOut(), Alignment()),
        (LeaveOneSessionOut(), Alignment()),
        (LeaveOneSubjectOut(), OnCalibration(calibration_s=10)),
        (Calibrated(calibration_s=8), OnCalibration()),
    ],
    ids=lambda value: value.name,
)
def test_no_honest_split_shares_a_sample(split, align):
    checked = []

    @settings(seeded, suppress_health_check=[HealthCheck.filter_too_much, HealthCheck.too_slow])
    @given(tables(), st.integers(0, 3))
    def check(table, seed):
        try:
            folds = align.apply(table, 1.0, split, split.folds(table, 1.0, seed))
        except UserError:
            reject()  # a table that is too short for the split does not count as an example
        checked.append(len(folds))
        samples = samples_of(table)
        for fold in folds:
            for one, other in combinations(ROLES, 2):
                assert not samples(getattr(fold, one)) & samples(getattr(fold, other), gap=2)
            assert not samples(fold.reference) & samples(fold.test)
            assert len(fold.test) and set(table["label"][fold.train]) == {"a", "b"}

    check()
    assert len(checked) >= 10


@seeded
@given(tables(), st.integers(0, 1000), st.integers(0, 3))
def test_the_overlap_check_finds_exactly_the_windows_that_share_samples(table, seed, gap):
    samples = samples_of(table)
    rows, others = np.split(np.random.default_rng(seed).permutation(len(table)), [len(table) * 3 // 4])
    taken = samples(others, gap)
    expected = [bool(samples([row]) & taken) for row in rows]
    assert Timeline(table).touches(rows, others, gap).tolist() == expected
    leaks = Timeline(table).leaks(Fold(rows, test=others))
    assert bool(leaks) == bool(samples(rows) & samples(others))

"""Pooling changes who is trained on, and never what is tested."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from planted_studies import recipe_of

from creativenet.errors import UserError
from creativenet.evaluation.design import describe_design
from creativenet.splits.fold import Timeline
from creativenet.splits.grouped import GroupKFold, Transfer
from creativenet.splits.leave_one_out import LeaveOneRecordingOut, LeaveOneSessionOut
from creativenet.splits.shuffled import Shuffled
from creativenet.splits.temporal import Chronological, WithinSubject

# The third subject began a session later, and never heard song 0.
SESSIONS = {"a": "123", "b": "123", "c": "23"}


@pytest.fixture(scope="module")
def table():
    rows = [
        (subject, session, subject + session, f"{subject}{session}-{song}", song, at, at + 4, "xy"[song % 2])
        for subject, sessions in SESSIONS.items()
        for session in sessions
        for song in range(subject == "c", 8)
        for at in range(40 * song, 40 * song + 20, 4)
    ]
    columns = ["subject", "session", "recording", "block", "song", "start", "stop", "label"]
    return pd.DataFrame(rows, columns=columns)


@pytest.mark.parametrize(
    ("split", "n_folds", "held_out"),
    [
        (Chronological(), 1, None),
        (WithinSubject(n_folds=3), 3, "block"),
        (Shuffled(n_folds=2), 2, None),
        (LeaveOneRecordingOut(), 3, "recording"),
        (LeaveOneSessionOut(), 3, "session"),
        (GroupKFold(by="song", n_folds=3), None, "song"),
        (Transfer(by="song", test=[6, 7]), 1, "song"),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_everyone_trains_and_the_same_windows_are_tested(table, split, n_folds, held_out):
    alone, pooled = (replace(split, pool_subjects=pool).folds(table, 1.0, 0) for pool in (False, True))
    subjects = table["subject"].to_numpy()
    parts = [fold.test[subjects[fold.test] == one] for fold in pooled for one in set(subjects[fold.test])]
    assert sorted(map(list, parts)) == sorted(list(fold.test) for fold in alone)
    assert len(pooled) == n_folds if n_folds else len(pooled) < len(alone)
    for fold in pooled:
        assert set(subjects[fold.train]) == set(subjects[fold.validation]) == set(SESSIONS)
        assert not Timeline(table).leaks(fold)
        if held_out:
            assert not set(table[held_out][fold.test]) & set(table[held_out][fold.development])
    assert describe_design(table, pooled).shared_training


@pytest.mark.parametrize("words", [["split=loso"], ["split=group_kfold", "split.within_subject=false"]])
def test_a_split_across_people_cannot_be_pooled(words):
    with pytest.raises(UserError, match="pool_subjects"):
        recipe_of(*words, "split.pool_subjects=true")


def test_each_subject_is_normalised_on_training_windows_alone(table):
    recipe = recipe_of("split=within_subject", "split.pool_subjects=true")
    for fold in recipe.align.apply(table, 1.0, recipe.split, recipe.split.folds(table, 1.0, 0)):
        assert np.array_equal(fold.reference, fold.development)

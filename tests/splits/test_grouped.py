"""For any table, no value of the column is on two sides of a grouped split. Sets are the check."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import creativenet
from creativenet.errors import UserError
from creativenet.splits.grouped import GroupKFold, Transfer

seeded = settings(max_examples=20, derandomize=True, deadline=None, database=None)


def table_of(trials):
    """`trials` are (subject, song, label, windows), with 3 s between each two at 10 Hz."""
    rows, at = [], 0
    for block, (subject, song, label, count) in enumerate(trials):
        rows += [(subject, "1", subject, block, at + n, at + n + 10, label, song) for n in range(count)]
        at += count + 40
    columns = ["subject", "session", "recording", "block", "start", "stop", "label", "song"]
    return pd.DataFrame(rows, columns=columns)


@st.composite
def tables(draw):
    """Songs have one class or several. One class alone is a regression."""
    classes, mixed, trials = "abc"[: draw(st.integers(1, 3))], draw(st.booleans()), []
    for subject in ("s1", "s2"):
        own = []
        for song in range(draw(st.integers(2 * len(classes), 12))):
            labels = [
                classes[song % len(classes)],
                *draw(st.lists(st.sampled_from(classes), max_size=2 * mixed)),
            ]
            own += [(subject, f"song {song}", label, draw(st.integers(1, 3))) for label in labels]
        trials += draw(st.permutations(own))
    return table_of(trials)


@seeded
@given(tables(), st.integers(2, 6), st.booleans(), st.integers(0, 9))
def test_no_group_is_on_two_sides_and_each_window_is_tested_once(table, n_folds, within, seed):
    split = GroupKFold(by="song", n_folds=n_folds, within_subject=within)
    folds = split.folds(table, 10, seed)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(len(table)))
    for fold in folds:
        assert set(table["label"][fold.train]) == set(table["label"])
        assert not within or table["subject"][np.r_[fold.development, fold.test]].nunique() == 1
        for own in (fold, *split.inner_folds(table, fold.development, 10, seed)):
            songs = [set(table["song"][rows]) for rows in (own.train, own.validation, fold.test)]
            assert not any(one & other for one, other in combinations(songs, 2))


@seeded
@given(tables(), st.booleans())
def test_a_transfer_uses_only_the_named_values(table, within):
    names = [f"song {song}" for song in range(table["label"].nunique() + 1)]
    folds = Transfer(by="song", train=names[1:], test=names[0], within_subject=within).folds(table, 10, 0)
    assert len(folds) == (2 if within else 1)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(
        table.index[table["song"] == names[0]]
    )
    assert all(set(table["song"][fold.development]) == set(names[1:]) for fold in folds)


SONGS = table_of([("s", f"song {n % 8}", "ab"[n % 2], 2) for n in range(24)])


def test_every_fold_tests_and_validates_on_every_class():
    folds = GroupKFold(by="Song").folds(SONGS, 10, 0)
    assert len(folds) == 4  # each class has four songs
    assert all(set(SONGS["label"][rows]) == {"a", "b"} for f in folds for rows in (f.test, f.validation))


def test_too_few_groups_give_no_validation_set_rather_than_one_by_time():
    table = table_of([("s", f"song {n % 4}", "ab"[n % 2], 2) for n in range(24)])
    assert not any(len(fold.validation) for fold in GroupKFold(by="song").folds(table, 10, 0))


def test_two_spellings_of_a_song_are_one_group():
    table = SONGS.assign(song=SONGS["song"].mask(SONGS.index >= 24, SONGS["song"].str.upper() + "."))
    for fold in GroupKFold(by="song").folds(table, 10, 0):
        assert not set(SONGS["song"][fold.test]) & set(SONGS["song"][fold.development])


def test_a_transfer_between_sites_validates_on_whole_subjects():
    table = table_of([(f"s{n}", "AB"[n > 4], label, 2) for n in range(7) for label in "abab"])
    (fold,) = Transfer(by="song", test="B", within_subject=False).folds(table, 10, 0)
    train, validation, test = (
        set(table["subject"][rows]) for rows in (fold.train, fold.validation, fold.test)
    )
    assert (len(train), len(validation), test) == (4, 1, {"s5", "s6"}) and not train & validation


def test_scikit_learn_gets_the_same_rule_for_ratings():
    ratings = np.random.default_rng(0).normal(size=len(SONGS))
    splitter = creativenet.splitter("group_kfold", "split.by=song")
    folds = list(splitter.split(None, ratings, SONGS[["subject", "song"]]))
    assert len(folds) == 5
    assert not any(set(SONGS["song"][train]) & set(SONGS["song"][test]) for train, test in folds)


@pytest.mark.parametrize(
    ("split", "table", "message"),
    [
        (GroupKFold(), SONGS, "needs a column"),
        (GroupKFold(by="sogn"), SONGS, "split.by.*Did you mean 'song'"),
        (GroupKFold(by="song"), SONGS.assign(song="x"), "has only x.*within_subject=false"),
        (GroupKFold(by="song"), SONGS.assign(song=SONGS["song"][2:]), "1 trial.*no value.*not:n/a"),
        (GroupKFold(by="label"), SONGS, "two values of label"),
        (Transfer(by="song"), SONGS, "Set split.test to some of song 0"),
        (Transfer(by="song", test="song 9"), SONGS, "split.test: no trial has 'song 9'"),
        (Transfer(by="song", test="song 1", train=["song 1", "song 2"]), SONGS, "both hold song 1"),
        (Transfer(by="subject", test="s"), SONGS, "nothing to train on"),
    ],
)
def test_a_split_that_cannot_be_made_says_why(split, table, message):
    with pytest.raises(UserError, match=message):
        split.folds(table, 10, 0)

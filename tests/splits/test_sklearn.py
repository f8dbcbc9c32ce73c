import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut, cross_val_score, cross_validate

import creativenet


@pytest.fixture
def table():
    """Three people, ten alternating blocks each, 4 s windows every second, in a random order."""
    rows = [
        (f"S{person}", block, 20.0 * block + second, 4.0, "ab"[block % 2])
        for person in range(3)
        for block in range(10)
        for second in range(17)
    ]
    table = pd.DataFrame(rows, columns=["subject", "block", "onset_s", "duration_s", "label"])
    return table.sample(frac=1, random_state=0)


def test_loso_is_scikit_learns_leave_one_group_out(table):
    ours, theirs = (
        {(tuple(train), tuple(test)) for train, test in cv.split(table, table["label"], table["subject"])}
        for cv in (creativenet.splitter("loso"), LeaveOneGroupOut())
    )
    assert ours == theirs


@pytest.mark.parametrize("split", ["chronological", "within_subject"])
def test_training_windows_keep_the_gap_from_test_windows(table, split):
    cv = creativenet.splitter(f"split={split}", "split.gap_s=3")
    folds = list(cv.split(table, table["label"], table))
    assert (
        len(folds) == cv.get_n_splits(table, table["label"], table) == (3 if split == "chronological" else 15)
    )
    for train, test in folds:
        assert table["subject"].iloc[np.r_[train, test]].nunique() == 1
        onsets = table["onset_s"].to_numpy()
        assert np.abs(onsets[train, None] - onsets[test]).min() == 4 + 3


def test_a_leaky_split_is_refused_unless_allowed(table):
    with pytest.raises(creativenet.UserError, match="allow_leakage"):
        next(creativenet.splitter("shuffled").split(table, table["label"], table))
    allowed = creativenet.splitter("shuffled", "split.allow_leakage=true")
    assert allowed.get_n_splits(table, table["label"], table) == 15


@pytest.mark.filterwarnings("ignore:'C' was deprecated:FutureWarning")  # in scikit-learn 1.10
def test_it_serves_cross_validation_and_a_nested_search(table):
    X = (table[["label"]] == "a").to_numpy() + np.random.default_rng(0).normal(0, 0.1, (len(table), 1))
    cv, y = creativenet.splitter("loso"), table["label"]
    assert list(cross_val_score(LogisticRegression(), X, y, groups=table, cv=cv)) == [1, 1, 1]
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(LogisticRegression(), {"C": [0.1, 1]}, cv=cv)
        nested = cross_validate(search, X, y, cv=cv, params={"groups": table}, return_estimator=True)
    assert [one.n_splits_ for one in nested["estimator"]] == [2, 2, 2]


def test_rows_that_do_not_match_are_refused(table):
    cv = creativenet.splitter("loso")
    for X, y, groups in [
        (table[:5], table["label"], table),
        (table, table["label"], table[:5]),
        (table, None, None),
    ]:
        with pytest.raises(creativenet.UserError, match="each row"):
            next(cv.split(X, y, groups))

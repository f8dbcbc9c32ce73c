import numpy as np
import pandas as pd
import pytest

from creativenet.errors import UserError
from creativenet.splits.leave_one_out import SubjectKFold


def table_of(labels_by_subject):
    rows = [
        (subject, "1", f"{subject}-{label}", start, start + 10, label)
        for subject, labels in labels_by_subject.items()
        for label in labels
        for start in (0, 10, 20)
    ]
    table = pd.DataFrame(rows, columns=["subject", "session", "recording", "start", "stop", "label"])
    return table.assign(block=pd.factorize(table["recording"])[0])


def people(table, rows):
    return set(table["subject"].iloc[rows])


def test_everyone_is_tested_once_by_a_model_that_has_not_seen_them():
    table = table_of({f"S{number}": "ab" for number in range(10)})
    folds = SubjectKFold(n_folds=4).folds(table, 10, 0)
    assert sorted(np.concatenate([fold.test for fold in folds])) == list(range(len(table)))
    assert sorted(len(people(table, fold.test)) for fold in folds) == [2, 2, 3, 3]
    for fold in folds:
        assert sum(len(people(table, rows)) for rows in (fold.train, fold.validation, fold.test)) == 10


@pytest.mark.parametrize("seed", range(4))
def test_patients_and_controls_are_stratified(seed):
    table = table_of({f"S{number}": "p" if number < 4 else "c" for number in range(12)})
    for fold in SubjectKFold(n_folds=4).folds(table, 10, seed):
        assert sorted(table.iloc[fold.test].groupby("subject")["label"].first()) == ["c", "c", "p"]
        assert set(table["label"].iloc[fold.validation]) == {"c", "p"}
        assert not people(table, fold.validation) & people(table, fold.train)


def test_the_folds_follow_the_seed_and_not_the_order_of_the_files():
    def partition(names, seed):
        table = table_of(dict.fromkeys(names, "ab"))
        return [people(table, fold.test) for fold in SubjectKFold(n_folds=3).folds(table, 10, seed)]

    assert partition("ABCDEFGHI", 0) == partition("IHGFEDCBA", 0) != partition("ABCDEFGHI", 1)


def test_more_folds_than_people_are_refused():
    with pytest.raises(UserError, match=r"5 folds of 3 subject.*split\.n_folds=3"):
        SubjectKFold().folds(table_of(dict.fromkeys("ABC", "ab")), 10, 0)

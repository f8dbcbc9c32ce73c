"""One person on three days, whose electrodes' gains differ as much as the classes do."""

from dataclasses import replace

import numpy as np
import pytest
from planted_studies import first_job, planted, recipe_of
from sklearn.metrics import balanced_accuracy_score

from creativenet.experiment.plan import make_folds

NEW_DAY = "split=leave_one_session_out"


@pytest.fixture(scope="module")
def days(tmp_path_factory):
    windows = planted(tmp_path_factory.mktemp("days"), subjects=3, mixing=1.5)
    return replace(windows, table=windows.table.assign(session=windows.table["subject"], subject="S"))


def score(windows, *words):
    windows = recipe_of(*words).align.grouped(windows)
    recipe, fold, job = first_job(windows, NEW_DAY, *words)
    probabilities = recipe.model.fit(job).predict_aligned(windows, fold.test, fold.reference)
    return balanced_accuracy_score(windows.labels[fold.test], probabilities.argmax(1))


@pytest.mark.parametrize("align", ["transductive", "calibration"])
def test_each_session_is_aligned_on_its_own(days, align):
    assert score(days, "model=tangent_logreg", f"align={align}") > 0.95
    assert score(days, "model=tangent_logreg", f"align={align}", "align.per=subject") < 0.7


def test_a_new_session_is_calibrated_on_windows_that_are_not_tested(days):
    recipe = recipe_of("model=tangent_logreg", NEW_DAY, "align=calibration")
    for fold in make_folds(recipe, days):
        assert not np.isin(fold.test, fold.reference).any()
        assert days.table["session"].iloc[fold.reference].nunique() == 3


def codes(windows, *words):
    recipe = recipe_of("model=tangent_logreg", "align=transductive", *words)
    return [caveat.code for caveat in recipe.align.caveats(windows.table, make_folds(recipe, windows))]


def test_one_alignment_for_several_sessions_is_warned_of(days):
    assert codes(days, NEW_DAY, "align.per=subject") == ["sessions_not_aligned"]
    assert codes(days, NEW_DAY) == []


def test_sessions_that_are_the_classes_are_not_aligned_away(days):
    by_class = replace(days, table=days.table.assign(session=days.table["label"]))
    assert recipe_of("align=transductive").align.grouped(by_class).aligned_per == "subject"
    assert codes(by_class, "align.per=session") == ["classes_aligned_away"]

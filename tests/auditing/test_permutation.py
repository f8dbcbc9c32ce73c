from dataclasses import replace

import numpy as np
import pytest
from made_up_runs import WITHIN, QuickRefits, QuickSplit, simulate

from creativenet.auditing.case import Case
from creativenet.auditing.permutation import check_chance, permutation_test
from creativenet.evaluation.permutations import exchangeable_units
from creativenet.splits.leave_one_out import LeaveOneSubjectOut
from creativenet.splits.temporal import Chronological

LOSO = QuickSplit(LeaveOneSubjectOut)


def study(*design, **options):
    return simulate(np.random.default_rng(0), *design, **options)


def case_of(windows, make_folds, predict):
    return Case(windows, make_folds.split, make_folds(windows), None, QuickRefits(predict, make_folds))


def units_of(windows):
    return exchangeable_units(windows, np.random.default_rng(0))


def test_each_permutation_is_split_and_fitted_again_with_whole_blocks_relabelled():
    made, fitted = study(2, 6, "random", 3.0, recordings=2, drift=0.3), []

    def predict(windows, folds):
        fitted.append(windows.table)
        assert [fold.test.tolist() for fold in folds] == [fold.test.tolist() for fold in WITHIN(windows)]
        return made.predict(windows, folds)

    result = permutation_test(case_of(made.windows, WITHIN, predict), 19, seed=0)
    assert (result.p, result.n, result.units) == (1 / 20, 19, "blocks within each recording")
    assert len({tuple(table["label"]) for table in fitted}) == 20
    for table in fitted:
        assert (table.groupby("block")["label"].nunique() == 1).all()
        assert (table.groupby(["recording", "label"])["block"].nunique() == 3).all()


def test_a_model_that_ignores_the_labels_ties_with_every_permutation():
    made = study(1, 10)
    result = permutation_test(
        case_of(made.windows, WITHIN, lambda *given: made.predict(*given).assign(predicted="a")), 19, 0
    )
    assert result.p == 1


@pytest.mark.parametrize(
    ("design", "make_folds", "reason"),
    [
        ((8, 1, "random"), QuickSplit(Chronological), "only renames"),
        ((3, 6, "sequential"), WITHIN, "only renames"),
        ((1, 3, "random"), WITHIN, "only 10 different ways"),
        ((8, 1, "sequential"), LOSO, "fixed order"),
    ],
)
def test_without_a_valid_test_nothing_is_fitted(design, make_folds, reason):
    result = permutation_test(case_of(study(*design).windows, make_folds, pytest.fail), 19, seed=0)
    assert result.p is None
    assert reason in result.reason


def test_what_a_clock_gains_from_a_fixed_order_is_taken_off():
    made = study(12, 3, "alternating")
    case = case_of(made.windows, LOSO, made.predict)
    result = permutation_test(case, 19, seed=0)
    assert result.discount == pytest.approx(2 / 3 - 1 / 2, abs=0.06)  # a threshold gets four of ABABAB right
    assert f"compared with {result.observed - result.discount:.1%}" in check_chance(case, result).message


@pytest.mark.parametrize(("order", "make_folds"), [("random", WITHIN), ("alternating", LOSO)])
def test_a_second_test_adds_new_permutations_to_the_first(order, make_folds):
    made, fits = study(4, 5, order), []
    case = case_of(made.windows, make_folds, lambda *given: fits.append(1) or made.predict(*given))
    first = permutation_test(case, 19, 0)
    second = permutation_test(case, 5, 0, first)
    assert len(fits) == 1 + 19 + 5
    assert second == permutation_test(case, 24, 0)
    assert permutation_test(case, 0, 0, second) == second


def test_trials_in_a_file_of_one_class_move_together():
    windows = study(1, 8, "alternating").windows
    files = windows.table.assign(recording=windows.table["block"].astype(str), block=np.arange(len(windows)))
    units = units_of(replace(windows, table=files))
    assert units.name == "recordings within each subject"
    np.testing.assert_array_equal(units.of_window, windows.table["block"])


def test_runs_of_like_trials_move_together():
    windows = study(1, 4, "alternating").windows
    units = units_of(windows.relabelled(windows.table["label"], blocks=np.arange(len(windows))))
    assert units.name == "stretches of one class"
    np.testing.assert_array_equal(units.of_window, windows.table["block"])


def test_classes_of_people_are_permuted_between_people():
    windows = study(8, 1).windows
    units = units_of(windows.relabelled(np.where(windows.subjects < "S05", "a", "b")))
    assert (units.name, units.distinct_labellings(np.zeros(len(windows), int))) == ("subjects", 70 // 2)

"""A small version of scripts/false_positives.py."""

from functools import partial

import made_up_runs  # noqa: F401  (puts scripts/ on the path)
import pytest

# isort: split
from false_positives import (
    CHRONOLOGICAL,
    EFFECT,
    LOSO,
    WITHIN,
    Scenario,
    above_chance,
    allowed,
    differences,
    rates,
)

STUDIES = 60
OURS = ("Group test", "Permutation test")


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(6, 5, "random", WITHIN),
        Scenario(8, 1, "random", LOSO),
        Scenario(8, 3, "alternating", LOSO),
    ],
    ids=["within subject", "counterbalanced", "alternating"],
)
def test_drift_alone_fools_the_binomial_test_but_not_ours(scenario):
    null = rates(partial(above_chance, scenario, 0.0), STUDIES, [1])
    assert max(null[name] for name in OURS) <= allowed(STUDIES) < null["Binomial over windows"]


@pytest.mark.parametrize("folds", [CHRONOLOGICAL, LOSO], ids=["chronological", "loso"])
def test_one_block_per_class_in_a_fixed_order_gets_no_p_value(folds):
    null = rates(partial(above_chance, Scenario(8, 1, "sequential", folds), 0.0), 10, [1])
    assert [null[name] for name in OURS] == [None, None]
    assert null["Plain t over subjects"] > allowed(10)


@pytest.mark.parametrize("folds", [WITHIN, LOSO], ids=["within subject", "loso"])
def test_a_class_effect_is_found(folds):
    power = rates(partial(above_chance, Scenario(6, 5, "random", folds), EFFECT), 6, [1])
    assert min(power[name] for name in OURS) >= 0.5


def test_equal_models_are_not_told_apart_but_unequal_ones_are():
    null, power = (
        rates(partial(differences, LOSO, effect), n, [1]) for effect, n in ((0, STUDIES // 2), (EFFECT, 3))
    )
    del null["Wilcoxon alone"]
    assert max(null.values()) <= allowed(STUDIES // 2)
    assert min(power.values()) == 1

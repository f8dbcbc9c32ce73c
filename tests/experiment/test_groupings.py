from dataclasses import replace

import numpy as np
import pytest

from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.experiment.plan import job_of, prepare
from creativenet.experiment.protocols import (
    balanced_groupings,
    check_groupings,
    grouping_scores,
    groupings_section,
)
from creativenet.files import plain
from creativenet.models.contract import Fitted, Model

PITCH = "experiment=pitch_paper", "preprocess=none", "data.simulation.subjects=1"
SMALL = *PITCH, "data.simulation.sfreq_hz=110", "data.simulation.trials=15"


class Hearing(Fitted):
    """Answers by the class that it hears in each row, which may be wrong."""

    def __init__(self, heard, answers, trained=()):
        self.heard, self.answers, self.trained = heard, answers, trained

    def predict(self, source, rows, reference=None):
        assert not np.isin(rows, self.trained).any()
        return np.eye(self.answers.max() + 1)[self.answers[self.heard[rows]]]


def listener(pitches, heard, network, validating):
    class Listener(Model):
        is_network, validates = network, validating

        def fit(self, job):
            assert not (network and validating)
            answers = np.array([job.windows.labels[pitches == pitch][0] for pitch in range(7)])
            return Hearing(heard, answers, job.fold.development)

    return Listener()


@pytest.fixture(scope="module")
def plan():
    return prepare(compose("train", SMALL))


def test_three_groups_of_seven_are_those_that_the_paper_lists():
    found = {"".join(map(str, groups)) for groups in balanced_groupings(7, 3)}
    assert found == {"0001122", "0011122", "0011222"}
    assert [len(list(balanced_groupings(7, k))) for k in range(2, 7)] == [2, 3, 4, 10, 6]


@pytest.mark.parametrize(
    ("network", "validating"),
    [(False, False), (True, True), (False, True), (True, False)],
    ids=["linear", "network", "blend", "frozen network"],
)
def test_the_grouping_follows_the_validation_set_even_where_the_test_set_disagrees(plan, network, validating):
    (fold,), pitches = plan.folds, plan.windows.labels
    heard = np.where(pitches == 3, 4, pitches)  # F4 sounds like G4
    heard[fold.test[pitches[fold.test] == 3]] = 2  # but like E4 in the test part
    recipe = replace(plan.recipe, model=listener(pitches, heard, network, validating))
    job = job_of(recipe, plan.windows, fold)
    trained = fold.train if network and validating else fold.development
    scores = grouping_scores(recipe, job, fold.test, Hearing(heard, np.arange(7), trained))
    table = groupings_section([{"groupings": plain(scores)}])[0]["table"]
    assert table[0]["chosen most often"] == "C4 D4 E4 / F4 G4 A4 B4 (1 of 1)"
    assert table[-1]["chosen most often"] == "C4 / D4 / E4 / F4 G4 / A4 / B4 (1 of 1)"
    assert table[0]["accuracy"] == pytest.approx(6 / 7, abs=0.001)
    assert table[0]["balanced accuracy"] == (1 + 3 / 4) / 2
    assert table[0]["ITR (bit/s)"] == pytest.approx((1 - 0.5436) / 1.2, abs=0.001)  # the entropy of 7/8
    assert [row["chance"] for row in table] == pytest.approx(np.array([4, 3, 2, 2, 2]) / 7, abs=0.001)


def test_nothing_is_grouped_unless_asked(plan):
    recipe, (fold,) = replace(plan.recipe, groupings=False), plan.folds
    assert grouping_scores(recipe, job_of(recipe, plan.windows, fold), fold.test, None) == []
    assert groupings_section([{"groupings": []}, {}]) == []


def test_what_cannot_be_grouped_is_refused_before_any_fit(plan):
    check_groupings(plan)
    unordered = replace(plan.recipe, data=replace(plan.recipe.data, ordered=False))
    for changes, words in (
        ({"recipe": unordered}, "data.ordered=true"),
        ({"windows": replace(plan.windows, classes=tuple("abcdefghijkl"))}, "245 groupings"),
        ({"folds": [replace(plan.folds[0], validation=np.empty(0, int))]}, "validation data"),
    ):
        with pytest.raises(UserError, match=words):
            check_groupings(replace(plan, **changes))

"""Networks differ in their default training, and a benchmark of the defaults is no unfair comparison."""

from types import SimpleNamespace

import pytest

from creativenet.config.compose import compose
from creativenet.evaluation.comparison import budget_of, unequal_budgets


@pytest.mark.parametrize(
    ("changed", "warned"), [([], False), (["trainer.max_epochs=50"], True), (["trainer=gpu"], True)]
)
def test_only_training_that_the_user_made_unequal_is_warned_of(changed, warned):
    runs = {
        name: SimpleNamespace(config=compose("train", ["data=folder", f"model={name}", *own]))
        for name, own in (("eegnet", []), ("logpower_net", changed))
    }
    assert len({budget_of(run) for run in runs.values()}) == 2
    assert len(unequal_budgets(runs, [tuple(runs)])) == warned

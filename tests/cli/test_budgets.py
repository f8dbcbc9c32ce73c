from types import SimpleNamespace

import pytest

from creativenet.config.compose import baseline_config, compose
from creativenet.config.stored import config_differences, config_text
from creativenet.evaluation.budgets import unequal_budgets

REAL = "data.root=recordings"


def budget(*words, saved=None):
    trainer = compose("train", words, saved)["trainer"]
    return trainer["budget"], trainer["max_epochs"], trainer["draws_per_epoch"], trainer["batch_size"]


def test_both_resnets_take_the_same_short_budget_on_a_simulated_study():
    assert budget("model=resnet18") == budget("model=resnet50") == ("quick", 4, 96, 12)


@pytest.mark.parametrize("model", ["model=resnet50", "model=eegnet"])
def test_every_network_has_three_budgets(model):
    quick, default, gpu = (budget(model, REAL, f"trainer={name}") for name in ("quick", "default", "gpu"))
    assert (budget(model), budget(model, REAL), budget(model, "trainer=default")) == (quick, default, default)
    assert quick[1] * quick[2] < default[1] * default[2] < gpu[1] * gpu[2]


def test_what_the_user_or_a_protocol_sets_is_not_scaled(tmp_path):
    assert budget("trainer.max_epochs=10") == ("quick", 10, 96, 12)
    assert budget("experiment=story_paper") == ("default", 30, None, 32)
    (mine := tmp_path / "mine.yaml").write_text("trainer: {max_epochs: 50}")
    assert budget(f"experiment={mine}")[1] == 50
    (saved := tmp_path / "config.yaml").write_text(config_text(compose("train", ["trainer=gpu"])))
    assert budget(saved=saved) == budget("trainer=gpu")


def test_a_network_as_the_baseline_has_the_run_s_budget():
    config = compose("train", [REAL, "model=resnet50", "baseline=resnet18"])
    assert baseline_config(config)["trainer"] == compose("train", [REAL, "model=resnet18"])["trainer"]


def test_a_run_may_continue_on_another_kind_of_device():
    there = compose("train", ["trainer.accelerator=cuda", "trainer.precision=16-mixed"])
    assert config_differences(there, compose("train", ["trainer.accelerator=cpu"])) == []


@pytest.mark.parametrize(
    ("other", "warned"),
    [
        ("model=resnet50", False),
        ("model=csp_svm", False),
        ("trainer.batch_size=8", False),
        ("trainer=default", True),
        ("trainer.max_steps=5", True),
    ],
)
def test_unequal_budgets_are_warned_of(other, warned):
    runs = {
        "a": SimpleNamespace(config=compose("train")),
        "b": SimpleNamespace(config=compose("train", [other])),
    }
    assert ["'a' up to 384 samples" in one.message for one in unequal_budgets(runs, [("a", "b")])] == [
        True
    ] * warned

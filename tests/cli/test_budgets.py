from types import SimpleNamespace

import pytest

from creativenet.config.compose import baseline_config, compose
from creativenet.config.stored import config_differences, config_text
from creativenet.evaluation.comparison import unequal_budgets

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


@pytest.mark.parametrize(
    ("first", "group", "choice"),
    [
        ("model=eegnet", "trainer", "gpu"),
        ("model=lstm", "trainer", "quick"),
        ("datamodule=scalogram_planes", "trainer", "gpu"),
        ("model=csp_svm", "datamodule", "epochs"),
    ],
)
def test_a_group_chosen_for_a_stored_run_has_the_defaults_of_that_run_s_model(tmp_path, first, group, choice):
    (saved := tmp_path / "config.yaml").write_text(config_text(compose("train", [REAL, first])))
    again = compose("train", [f"{group}={choice}"], saved)
    assert again == compose("train", [REAL, first, f"{group}={choice}"])


def images(config):
    return config["datamodule"]["size_px"], config["trainer"]["learning_rate"]


def test_only_a_quick_run_on_a_simulated_study_takes_small_images_and_a_higher_rate():
    assert images(compose("train")) == images(compose("train", ["trainer=quick"])) == (64, 0.003)
    for words in ([REAL], [REAL, "trainer=quick"], ["trainer=default"], ["trainer=gpu"], ["model=resnet50"]):
        assert images(compose("train", words)) == (224, 0.001)
    for words in ([], [REAL, "trainer=quick"]):
        baseline = baseline_config(compose("train", [*words, "model=eegnet", "baseline=resnet18"]))
        assert images(baseline) == images(compose("train", words))


def test_a_size_or_rate_that_was_set_or_stored_is_kept(tmp_path):
    usual = "datamodule.size_px=224", "trainer.learning_rate=0.001"
    (mine := tmp_path / "mine.yaml").write_text("datamodule: {size_px: 224}\ntrainer: {learning_rate: 0.001}")
    (saved := tmp_path / "config.yaml").write_text(config_text(compose("train", usual)))
    for config in (
        compose("train", usual),
        compose("train", [f"experiment={mine}"]),
        compose("train", [], saved),
    ):
        assert images(config) == (224, 0.001)
    assert images(compose("train", ["trainer=quick"], saved))[0] == 224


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

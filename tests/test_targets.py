"""A config names our classes by a short name, and each setting has one default."""

import re
from pathlib import Path

import hydra
import pytest

from creativenet.config.compose import CONF, choices, compose
from creativenet.config.stored import with_defaults
from creativenet.files import plain
from creativenet.models.training import parse_trainer
from creativenet.preprocessing.steps import parse_steps
from creativenet.settings import locate
from creativenet.targets import MODULES, class_name

FIXTURES = Path(__file__).parent / "fixtures"


def test_the_table_says_where_each_class_is_defined():
    homes = {name: locate(f"creativenet.{name}", "").__module__ for name in MODULES}
    assert homes == {name: f"creativenet.{module}" for name, module in MODULES.items()}


@pytest.mark.parametrize(("release", "count"), [("v1", 63), ("release_0_2", 75)])
def test_every_target_of_a_release_resolves(release, count):
    targets = re.findall(r"creativenet\.\S+", (FIXTURES / release / "targets.txt").read_text())
    assert len(targets) == count
    assert [locate(name, "").__name__ for name in targets] == [name.split(".")[-1] for name in targets]


def test_conf_names_our_classes_by_their_short_names():
    text = "".join(path.read_text(encoding="utf-8") for path in CONF.rglob("*.yaml"))
    targets = re.findall(r"_target_: (creativenet[\w.]+)", text)
    assert targets and [name for name in targets if name != f"creativenet.{class_name(name)}"] == []


@pytest.mark.parametrize("module", ["", "preprocessing.filters.", "preprocessing.steps.filters."])
def test_a_users_file_names_a_class_briefly_or_by_a_released_path(module, tmp_path):
    (path := tmp_path / "mine.yaml").write_text(
        f"band: {{_target_: creativenet.{module}BandPass, low_hz: 2, high_hz: 20}}"
    )
    (step,) = parse_steps(compose("train", [f"preprocess={path}"])["preprocess"]).values()
    assert (type(step).__name__, step.low_hz, step.high_hz) == ("BandPass", 2, 20)


def test_hydra_itself_builds_a_short_target():
    assert hydra.utils.instantiate({"_target_": "creativenet.BandPass", "low_hz": 2}).low_hz == 2


def own_files():
    """The choices that are the plain use of their class, and not a recipe such as a paper's cleaning."""
    yield from (("train", "data=folder"), ("train", "trainer=default"))
    for group in ("align", "datamodule", "engine", "logger", "search", "split"):
        yield from (("train", f"{group}={choice}") for choice in choices(group))
    yield from (("analyze", f"analysis={choice}") for choice in choices("analysis"))
    for model in ("eegnet", "lstm", "logpower_net", "resnet18", "braindecode", "custom"):
        yield "train", f"model={model}"


@pytest.mark.parametrize(("root", "word"), list(own_files()))
def test_a_class_has_the_defaults_that_its_shipped_file_states(root, word):
    group = word.partition("=")[0]
    plainly = ["data=folder", "model=tangent_logreg"] * (root == "train" and group != "model")
    shipped = compose(root, dict.fromkeys([*plainly, word]))[group]
    bare = {"_target_": shipped["_target_"]} if "_target_" in shipped else {}
    defaults = with_defaults({group: bare})[group]
    keys = (shipped.keys() & defaults.keys()) - {"name", "space"}
    assert {key: plain(shipped[key]) for key in keys} == {key: defaults[key] for key in keys}


def test_a_trainer_file_without_a_base_trains_on_balanced_classes(tmp_path):
    (path := tmp_path / "mine.yaml").write_text("max_epochs: 3\ndraws_per_epoch: null\n")
    trainer = parse_trainer(compose("train", ["model=eegnet", f"trainer={path}"])["trainer"])
    assert trainer.balance_all_windows and trainer.draws_per_epoch is None

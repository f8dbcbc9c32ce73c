"""Programs and files from a release name modules, classes and defaults. All of them still hold."""

import dataclasses
import importlib
import json
import re
from pathlib import Path
from unittest import mock

import grimp
import pytest

from creativenet.config.compose import CONF, compose
from creativenet.files import plain
from creativenet.inference.storage import outside_code
from creativenet.moves import current_name
from creativenet.preprocessing.steps import filters, parse_steps
from creativenet.settings import locate

V1 = Path(__file__).parent / "fixtures" / "v1"
SOURCE = Path(importlib.import_module("creativenet").__file__).parent


def test_every_released_module_imports_with_its_public_names():
    missing = []
    for line in (V1 / "names.txt").read_text().splitlines():
        module, *names = line.split()
        imported = importlib.import_module(module)
        missing += [f"{module}.{name}" for name in names if not hasattr(imported, name)]
    assert missing == [], "add these to creativenet/moves.py"


def test_every_released_target_resolves_to_the_class_of_today():
    targets = [name for name in (V1 / "targets.txt").read_text().split() if name.startswith("creativenet.")]
    assert len(targets) == 63
    for name in targets:
        kind = locate(name, "")
        assert current_name(name) == f"{kind.__module__}.{kind.__name__}"


def test_conf_names_classes_where_they_are():
    text = "".join(path.read_text(encoding="utf-8") for path in CONF.rglob("*.yaml"))
    assert [name for name in re.findall(r"_target_: ([\w.]+)", text) if current_name(name) != name] == []


def test_a_released_target_works_in_a_users_yaml(tmp_path):
    (path := tmp_path / "mine.yaml").write_text(
        "band: {_target_: creativenet.preprocessing.filters.BandPass, low_hz: 2, high_hz: 20}"
    )
    steps = parse_steps(compose("train", [f"preprocess={path}"])["preprocess"])
    assert steps == {"band": filters.BandPass(low_hz=2, high_hz=20)}


@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ("creativenet.models.classical.ensembles.BoostedTrees", True),
        ("creativenet.models.networks.by_name.Braindecode", True),
        ("creativenet.models.networks.by_name.locate", False),
        ("creativenet.models.networks.loop.Trainer", False),
        ("creativenet.experiment.engines.slurm.Slurm", False),
    ],
)
def test_an_old_name_gives_a_decoder_no_new_rights(name, allowed):
    assert (outside_code({"_target_": name}) == []) is allowed


def test_patching_an_old_path_reaches_the_code_and_is_undone():
    before = filters.BandPass
    with mock.patch("creativenet.preprocessing.filters.BandPass", "patched"):
        assert filters.BandPass == "patched"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("creativenet.preprocessing.filters.BandPass", "again")
        assert filters.BandPass == "again"
    assert filters.BandPass is before


def test_no_released_default_of_a_dataclass_has_changed():
    """They are what a stored config means by leaving a key out. Better defaults go into conf/."""
    for name, then in json.loads((V1 / "defaults.json").read_text()).items():
        now = {
            field.name: field.default
            if field.default_factory is dataclasses.MISSING
            else field.default_factory()
            for field in dataclasses.fields(locate(name, ""))
        }
        assert {key: plain(now[key]) for key in then} == then, name


def test_no_two_modules_import_each_other():
    graph = grimp.build_graph("creativenet", cache_dir=None)
    imports = {
        (one, other) for one in graph.modules for other in graph.find_modules_directly_imported_by(one)
    }
    within = {
        (one, other) for one, other in imports if one.startswith(f"{other}.") or other.startswith(f"{one}.")
    }
    assert sorted(pair for pair in imports - within if pair[::-1] in imports) == []

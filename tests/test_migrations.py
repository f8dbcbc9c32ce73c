"""A file of an earlier release keeps its meaning; a user's own file gets today's defaults."""

import json
from pathlib import Path

import pytest
import yaml

import creativenet
from creativenet.config.compose import compose
from creativenet.config.stored import config_text, portable, with_defaults
from creativenet.inference.storage import outside_code
from creativenet.migrations import DROPPED, migrate_card, migrate_config
from creativenet.targets import class_name

FIXTURES = Path(__file__).parent / "fixtures"
PLACES = {"DataSettings": "data", "TrainerSettings": "trainer"}
BELOW_DATA = {"ReadSettings": "read", "WindowSettings": "windows"}
GROUPS = {"datamodules": "datamodule", "models": "model", "splits": "split"}


@pytest.mark.parametrize("release", ["v1", "release_0_2"])
def test_a_key_that_a_release_left_out_means_what_it_meant(release):
    """If this fails, a default has changed: add its old value to OLD_VALUES, or the key to DROPPED."""
    stored = yaml.safe_load((FIXTURES / "v1" / "run" / "config.yaml").read_text())
    data = {**dict.fromkeys(stored["data"]), "read": {}, "windows": {}}
    wrong = {}
    for path, then in json.loads((FIXTURES / release / "defaults.json").read_text()).items():
        name = path.rpartition(".")[2]
        if not (class_name(path) or name in BELOW_DATA):
            continue
        group = PLACES.get(name) or GROUPS.get(path.split(".")[1], "other")
        section = {group: {} if name in PLACES else {"_target_": path}}
        config = with_defaults(migrate_config({**stored, **section, "data": data}))
        now = config["data"][BELOW_DATA[name]] if name in BELOW_DATA else config[group]
        kept = then.keys() - {
            *DROPPED.get(name, ()),
            *DROPPED.get(group, ()),
            *(data if group == "data" else ()),
        }
        then |= {"csd": "uncentred"} if then.get("csd") else {}
        wrong |= {f"{name}.{key}": then[key] for key in kept if now.get(key, ...) != then[key]}
    # `align=none` never uses the first. For the second, today's `used` is what was written then.
    assert wrong.keys() <= {"Alignment.per", "DataSettings.write_facts"}, wrong


@pytest.mark.parametrize(("name", "warned"), [("csd", True), ("rating", False)])
def test_work_on_the_old_current_source_density_says_that_it_should_be_trained_again(name, warned):
    decoder = creativenet.load_decoder(FIXTURES / "release_0_2" / "decoders" / f"{name}.decoder")
    for caveats in (creativenet.load_run(FIXTURES / "release_0_2" / name).caveats, decoder.card.warnings):
        assert [caveat.code for caveat in caveats].count("old_csd") == warned


def test_a_config_of_today_gets_the_default_of_today_for_a_key_that_it_lacks(tmp_path):
    config = compose("train", ["data=folder", "model=eegnet"])
    del config["trainer"]["balance_all_windows"], config["model"]["signal"]
    (path := tmp_path / "mine.yaml").write_text(config_text(config))
    stored = portable(compose("train", [], path))
    assert stored["trainer"]["balance_all_windows"] is True and stored["model"]["signal"] == "auto"


def test_a_stored_config_holds_every_setting():
    stored = portable(compose("train", ["model=auto"]))
    assert stored["model"]["members"]["peaks"]["features"].keys() > {"_target_", "low_hz"}


def test_a_decoders_card_loses_the_keys_that_are_gone_and_gains_old_values():
    step = {"name": "ica", "kind": "BlinkIca", "settings": {"seed": 3, "solver": "picard"}}
    card = {"steps": [step], "read": {}, "model": {"_target_": "creativenet.models.networks.eegnet.EegNet"}}
    now = migrate_card(card, 1)
    assert now["steps"][0]["settings"].keys() >= {"seed"} and "solver" not in now["steps"][0]["settings"]
    assert now["read"]["flat_s"] is None and now["model"]["temporal_filters"] == 8
    assert migrate_card(card, 2) == card


@pytest.mark.parametrize(
    ("name", "allowed"),
    [
        ("creativenet.models.classical.ensembles.BoostedTrees", True),
        ("creativenet.models.networks.by_name.Braindecode", True),
        ("creativenet.models.networks.by_name.locate", False),
        ("creativenet.models.networks.loop.Trainer", False),
        ("creativenet.experiment.engines.slurm.Slurm", False),
        ("creativenet.TrainerSettings", False),
    ],
)
def test_an_old_name_gives_a_decoder_no_new_rights(name, allowed):
    assert (outside_code({"_target_": name}) == []) is allowed

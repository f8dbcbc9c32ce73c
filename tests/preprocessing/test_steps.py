import dataclasses
import json

import pytest

from creativenet.config.compose import choices, compose
from creativenet.errors import UserError
from creativenet.preprocessing.steps import SHIPPED, describe_steps, dump_steps, parse_steps, restore_steps
from creativenet.preprocessing.steps.filters import BandPass

PRESETS = choices("preprocess")
BAND = "creativenet.preprocessing.steps.filters.BandPass"


def config_of(name):
    return compose("train", [f"preprocess={name}"])["preprocess"]


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_lists_every_key_and_survives_being_saved(name):
    steps = parse_steps(config_of(name))
    for values in config_of(name).values():
        kind = SHIPPED[values["_target_"].rpartition(".")[2]]
        assert list(values) == ["_target_", *(field.name for field in dataclasses.fields(kind))]
    restored = restore_steps(json.loads(json.dumps(dump_steps(steps))))
    assert list(restored.items()) == list(steps.items())


def test_null_and_idle_steps_are_dropped_and_the_order_is_kept():
    config = config_of("minimal")
    assert list(parse_steps(config)) == ["broken", "bandpass"]
    config["broken"]["faults"] = []
    config["notch"]["frequency_hz"], config["resample"]["rate_hz"], config["bandpass"] = 50, 128, None
    assert describe_steps(parse_steps(config)) == (
        "The recordings were notch-filtered at 50 Hz and its harmonics (2 Hz wide, causal minimum-phase FIR) "
        "and resampled to 128 Hz."
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"_target_": BAND, "low_hz": 50}, r"preprocess\.x: The band from 50 to 40 Hz is empty"),
        ({"_target_": BAND, "lowhz": 5}, r"preprocess\.x\.lowhz.*Did you mean 'low_hz'"),
        ({"_target_": BAND, "method": "fft"}, r"preprocess\.x\.method.*'fir', 'iir' or 'causal'"),
        ({"_target_": "builtins.dict"}, "is not a cleaning step"),
        ({"low_hz": 1}, r"preprocess\.x is not a step"),
        (50, r"preprocess\.x=null"),
    ],
)
def test_a_mistake_names_its_key(values, message):
    with pytest.raises(UserError, match=message):
        parse_steps({"x": values})


@pytest.mark.parametrize(
    ("saved", "message"),
    [
        ([{"name": "x", "kind": "os.getcwd", "settings": {}}], "not a cleaning step"),
        ([{"name": "x", "kind": "BandPass", "settings": {"_target_": "os.getcwd"}}], "Unknown key"),
        ([{"name": "x"}], "damaged"),
        (None, "damaged"),
    ],
)
def test_saved_steps_can_name_shipped_classes_only(saved, message):
    with pytest.raises(UserError, match=message):
        restore_steps(saved)


def test_a_users_own_step_cannot_be_saved():
    class Mine(BandPass):
        pass

    with pytest.raises(UserError, match=r"preprocess\.mine=null"):
        dump_steps({"mine": Mine()})

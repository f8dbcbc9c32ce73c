"""Turning what earlier releases stored into today's, as it is read. No other module knows of the past.

Releases 0.1 and 0.2 wrote format 1, which left out a setting that had its default. Format 2 stores every one.
In the tables below, a section of a config goes by the name of its class, or by its dotted place.

Warns
-----
old_csd
    The model was trained on a distorted current source density, which it keeps. Train it again.
"""

import copy
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from creativenet.errors import UserError
from creativenet.targets import class_name, short_target

FORMAT_VERSION = 2

# What a format-1 file meant by leaving a key out, where today's default means something else.
OLD_VALUES: dict[str, dict[str, Any]] = {
    "": {"calibrate_probabilities": False},
    "data.read": {"flat_s": None},
    "score": {"clock": None, "audit": None, "standing": "Its clock and its audit were not recorded."},
    "trainer": {"balance_all_windows": False, "cache_signals_mb": 0.0},
    "BandPass": {"method": "fir"},
    "BandPower": {
        "bands": {"delta": [1, 4], "theta": [4, 8], "alpha": [8, 13], "beta": [13, 30], "gamma": [30, 50]}
    },
    "BrainIca": {"min_kept": 4, "if_too_few": "remove_artefacts", "centre_maps": False},
    "Classical": {"windows_for_mean": None},
    "EegNet": {"temporal_filters": 8, "signal": "evoked", "init": "random"},
    "Notch": {"method": "fir"},
    "Local": {"workers": 1},
    "OnCalibration": {"per": "subject"},
    "Scalogram": {"csd": "uncentred"},
    "Sources": {"peaks_per_band": 4, "min_peak_fraction": 0.25},
    "StftBands": {"n_fft": 512},
    "Transductive": {"per": "subject"},
}
# What a release's conf/ stated for a key, and what today's states. A stopped run goes on with the first.
SUPERSEDED = {"method": ("fir", "minimum_phase"), "write_facts": (True, "used")}
# The classes of steps that today's presets have and a release's had not. A stopped run goes on without them.
ADDED_STEPS = ("BrokenChannels",)
# Keys of format 1 that no longer exist.
DROPPED: dict[str, tuple[str, ...]] = {
    "data": ("legacy_rules",),
    "trainer": ("noise_on_device",),
    "BlinkIca": ("solver",),
    "BrainIca": ("solver",),
}
# Every release stored these below `data`.
_STORED_DATA_KEYS = {"name", "root", "manifest", "subjects", "classes", "windows", "read", "skip_bad_files"}


def refuse_newer(path: Path | str, version: object) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise UserError(
            f"{path} was written by a newer CreativeNet (format {version}; this one reads up to "
            f"{FORMAT_VERSION}). Upgrade CreativeNet to read it."
        )


def other_rules(stored: Mapping[str, Any]) -> str:
    """Why the run with this run.json or metrics.json may have other windows than its study now gives."""
    if stored["format_version"] > 1:
        return ""
    return (
        "An earlier release made this run, and today's rules may time, name or choose its trials otherwise. "
        "It cannot be fitted again then, but it still loads and compares, and exports with --fold."
    )


def old_warnings(config: Mapping[str, Any]) -> list[dict[str, str]]:
    """What a migrated config, or a decoder's card, has to say beside its stored warnings."""
    datamodule = config.get("datamodule")
    if not isinstance(datamodule, Mapping) or datamodule.get("csd") != "uncentred":
        return []
    message = (
        "The model was trained on a current source density that is taken about the wrong centre, and is off "
        "by about half. It keeps that transform, so its predictions and scores hold, but its input is not "
        "what its methods say. Train it again, with datamodule.csd=true."
    )
    return [{"code": "old_csd", "message": message}]


def migrate_config(config: Mapping[str, Any]) -> dict[str, Any]:
    """A config that a release stored, in today's words and with its meaning kept. Any other is unchanged."""
    return dict(_migrated(config, "", OLD_VALUES) if is_format_1(config) else config)


def respelled(config: Mapping[str, Any]) -> dict[str, Any]:
    """A format-1 config in today's words, in which a key that is left out has today's default."""
    return dict(_migrated(config, "", {"": {"calibrate_probabilities": True}}))  # no class fills in the top


def with_old_choices(config: Any, stored: Any) -> Any:
    """`config`, with the value of the format-1 config `stored` wherever the two differ as in `SUPERSEDED`,
    and without the `ADDED_STEPS`.
    """
    if not (isinstance(config, Mapping) and isinstance(stored, Mapping)):
        return config
    return {
        key: stored[key]
        if SUPERSEDED.get(key) == (stored.get(key), value)
        else with_old_choices(value, stored.get(key))
        for key, value in config.items()
        if key in stored
        or not (isinstance(value, Mapping) and class_name(value.get("_target_")) in ADDED_STEPS)
    }


def with_old_values(config: Mapping[str, Any], stored: Mapping[str, Any]) -> dict[str, Any]:
    """`config`, with what the format-1 config `stored` meant by each key that it left out or shares."""

    def laid(own: Any, stated: Any, meant: Any) -> Any:
        if not all(isinstance(one, Mapping) for one in (own, stated, meant)):
            return meant if own == stated else own
        kept = {key: laid(value, stated.get(key), meant.get(key)) for key, value in own.items()}
        return kept | {key: value for key, value in meant.items() if key not in stated}

    return dict(laid(config, respelled(stored), migrate_config(stored)))


def is_format_1(config: Mapping[str, Any]) -> bool:
    """A config.yaml states no format. Those of format 1 are whole, and name our classes by import path."""
    data, ours = config.get("data"), [target for target in _targets(config) if class_name(target)]
    is_whole = "output_dir" in config and isinstance(data, Mapping) and data.keys() >= _STORED_DATA_KEYS
    return is_whole and bool(ours) and all(target != short_target(target) for target in ours)


def migrate_card(card: Mapping[str, Any], version: int) -> dict[str, Any]:
    """The card of a decoder in the format `version`, as today's. It may be damaged, or come from anyone."""
    if version > 1:
        return dict(card)
    places = {"read": "data.read", "windows": "data.windows"}
    card = _section(card, ["card"], OLD_VALUES)
    card = {key: _migrated(value, places.get(key, key), OLD_VALUES) for key, value in card.items()}
    for step in card["steps"] if isinstance(card.get("steps"), list) else ():
        if isinstance(step, dict) and isinstance(step.get("settings"), Mapping):
            step["settings"] = _section(step["settings"], [str(step.get("kind"))], OLD_VALUES)
    if isinstance(card.get("warnings"), list):
        card["warnings"] += old_warnings(card)
    return card


def _migrated(node: Any, place: str, old_values: Mapping[str, Mapping[str, Any]]) -> Any:
    if isinstance(node, list):
        return [_migrated(item, f"{place}[]", old_values) for item in node]
    if not isinstance(node, Mapping):
        return node
    section = _section(node, [place, class_name(node.get("_target_")) or place], old_values)
    if old_values and place == "datamodule" and section.get("csd") is True:
        section["csd"] = "uncentred"
    if "_target_" in section:
        section["_target_"] = short_target(section["_target_"])
    return {key: _migrated(value, f"{place}.{key}".lstrip("."), old_values) for key, value in section.items()}


def _section(
    values: Mapping[str, Any], names: list[str], old_values: Mapping[str, Mapping[str, Any]]
) -> dict[str, Any]:
    """`values`, less the keys that are gone and with the old value of each that is absent."""
    dropped = {key for name in names for key in DROPPED.get(name, ())}
    old = {key: value for name in names for key, value in old_values.get(name, {}).items()}
    absent = {key: copy.deepcopy(value) for key, value in old.items() if key not in values}
    return {key: value for key, value in {**values, **absent}.items() if key not in dropped}


def _targets(node: Any) -> Iterator[Any]:
    if isinstance(node, Mapping):
        yield node.get("_target_")
        for value in node.values():
            yield from _targets(value)

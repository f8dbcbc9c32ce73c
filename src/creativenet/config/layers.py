"""Laying a config's files over each other. The user's own come last, and their keys are checked."""

import logging
from collections.abc import Iterable, Mapping
from typing import Any

from creativenet.config.overrides import deep_update, merge, read_yaml
from creativenet.config.selection import Choice
from creativenet.config.sources import Config, ConfigFiles, Layer
from creativenet.config.stored import with_defaults
from creativenet.errors import UserError

log = logging.getLogger(__name__)


def merged(layers: Iterable[Layer]) -> Config:
    """As Hydra merges them: key by key, and the last one wins."""
    config: Config = {}
    for layer in layers:
        deep_update(config, layer.nested())
    return config


def shipped_config(files: ConfigFiles, choice: Choice) -> Config:
    """What the shipped files among the chosen ones give."""
    selection = choice.selection
    shipped = [layer for layer in selection.layers if not layer.is_own]
    config, has_own = merged(shipped), len(shipped) < len(selection.layers)
    if overlays := [layer for layer in shipped if layer.group == "experiment"]:
        # What an overlay sets for its own model or split must not stick to another that the user chose.
        overlay = overlays[-1].name.partition("/")[2]
        meant = ConfigFiles(files.conf, files.root).select({"experiment": overlay}).choices
        skeleton = merged(layer for layer in shipped if layer.group != "experiment")
        for group, name in selection.choices.items():
            if name != meant.get(group) and isinstance(skeleton.get(group), dict):
                # Two splits or datamodules mean the same by a key; two models or presets do not.
                shared = {} if group in ("model", "preprocess") else config[group]
                config[group] = {key: shared.get(key, value) for key, value in skeleton[group].items()}
    if ("datamodule" in choice.typed or has_own) and "datamodule" in config:
        # The model's settings for its usual datamodule may not exist in this one.
        known = merged(layer for layer in shipped if layer.group == "datamodule").get("datamodule", {})
        config["datamodule"] = {key: config["datamodule"][key] for key in known}
    model, datamodule = (selection.choices.get(group) for group in ("model", "datamodule"))
    if (pairing := files.conf / "model" / f"_{model}_on_{datamodule}.yaml").is_file():
        deep_update(config, read_yaml(pairing))
    config.pop("hydra", None)
    return config


def lay_own(config: Config, choice: Choice) -> None:
    """Lay the user's files over `config`: those of groups, then the primary one, then the experiment."""
    layers = choice.selection.layers
    own = [layer for layer in layers if layer.is_own and not layer.name.startswith("hydra/")]
    for layer in sorted(own, key=lambda layer: {"": 1, "experiment": 2}.get(layer.group, 0)):
        beneath = [
            other
            for index, other in enumerate(layers)
            if other.group == layer.group and (not other.is_own or index < layers.index(layer))
        ]
        is_whole = layer.group not in ("", "experiment") and not beneath
        _lay(config, layer, _without_foreign_keys(layer, config, choice.names), is_whole)
    for layer in choice.plain:
        _lay(config, layer, layer.nested(), layer.group != "experiment" and not layer.has_base)


def _lay(config: Config, layer: Layer, body: Config, replaces: bool) -> None:
    """Lay one of the user's files over `config`. With `replaces`, it is the whole of its package or group."""
    body.pop("hydra", None)
    if replaces:
        *parents, last = (layer.package or layer.group).split(".")
        node, own = config, body
        for part in parents:
            if not isinstance(node.get(part), dict):
                node[part] = {}
            node, own = node[part], own.get(part, {})
        if last in own:
            node[last] = own.pop(last)
    for name in list(body):
        extends_class = layer.has_defaults and name == layer.group and "_target_" in (body[name] or ())
        # A new key at the top may be a variable for interpolations. `compose` refuses it if it is not.
        if name not in config or name == "callbacks" or extends_class:
            deep_update(config, {name: body.pop(name)})
    try:
        merge(config, body, "", str(layer.path))
    except UserError:
        # A setting that the shipped file leaves at the default of its class is no mistake.
        config.update(with_defaults({name: config[name] for name in body}))
        merge(config, body, "", str(layer.path))


def _without_foreign_keys(layer: Layer, config: Config, choices: Mapping[str, Any]) -> Config:
    """The file, less its settings for a model or split of its own that the command has replaced."""
    body = layer.nested()
    for group, meant in layer.chooses.items():
        if meant != choices.get(group) and isinstance(body.get(group), dict):
            for key in [
                key for key in body[group] if key not in config[group] or key in ("_target_", "name")
            ]:
                del body[group][key]
                log.warning(
                    "%s: %s.%s is left out. It belongs to %s=%s, and this run has %s=%s.",
                    *(layer.path, group, key, group, meant, group, choices.get(group)),
                )
    return body

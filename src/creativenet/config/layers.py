"""The files that a command chooses, laid over each other and scaled to the training budget.

The user's own files come last, and their keys are checked.
"""

import logging
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from creativenet.config import hydra_keys
from creativenet.config.overrides import (
    Config,
    Override,
    copied,
    deep_update,
    flatten,
    merge,
    read_yaml,
    set_key,
    setting,
)
from creativenet.config.sources import (
    HYDRA_GROUPS,
    SUFFIXES,
    ConfigFiles,
    Selection,
    group_choices,
    search_folders,
)
from creativenet.config.stored import trains_network, with_defaults
from creativenet.errors import UserError, nearest

log = logging.getLogger(__name__)
# Keys at the top of a YAML file, which are used up while composing. A stored config holds the final numbers.
BUDGET_KEYS = ("budget_if_simulated", "if_simulated_and_quick")


@dataclass(frozen=True)
class Layer:
    """A file that is laid over the shipped groups: an experiment, or one of the user's own."""

    path: Path
    group: str  # "" for the primary config
    package: str  # the dotted key at which the file stands; "" for the top
    body: Config  # from the top of the config down
    chooses: Config  # the groups that its defaults list sets
    is_own: bool
    is_whole: bool  # it extends no file, and so defines all of its package


@dataclass(frozen=True)
class Choice:
    """All that is known of a config before its values are overridden."""

    files: ConfigFiles
    groups: dict[str, str | None]  # what the command chose
    selection: Selection
    layers: list[Layer]  # a later one wins
    hydra: Config

    def made_for(self, group: str) -> str | None:
        """The group's choice, if the command or a file made one."""
        is_made = group in self.groups or any(group in layer.chooses for layer in self.layers)
        return self.selection.choices.get(group) if is_made else None


def open_files(conf: Path, root: str, overrides: Sequence[Override]) -> ConfigFiles:
    """`hydra.searchpath` is what --config-dir stands for, and `hydra.job.config_name` --config-name."""
    paths = [item.value() for item in overrides if item.key == "hydra.searchpath"]
    files = ConfigFiles(conf, root, [folder for path in paths for folder in search_folders(path)])
    names = [str(item.value()) for item in overrides if item.key == "hydra.job.config_name"]
    if names and names[-1].removesuffix(".yaml") != root:
        files.start_from(names[-1])
    if files.primary:
        files.folders += search_folders(setting(files.read(files.primary)[0], "hydra.searchpath") or [])
    return files


def choose(files: ConfigFiles, overrides: Sequence[Override], stored: Config | None = None) -> Choice:
    """The files that `overrides` select, and what they and `overrides` say below `hydra`.

    A group that replaces one of a run's `stored` config gets the defaults of that run's study and model.
    """
    groups: dict[str, str | None] = {}
    for item in overrides:
        if files.is_group(item.key):
            is_added = item.prefix == "+" and item.key not in (*files.defaults, *HYDRA_GROUPS)
            groups["+" * is_added + item.key] = _choice_of(files, item)
        elif "/" in item.key.partition(".")[0]:
            known = [*files.defaults, *HYDRA_GROUPS]
            raise UserError(f"Unknown config group '{item.key}'. {nearest(item.key, known)}")
    off_already = {*files.defaults, *HYDRA_GROUPS} - {"experiment"}
    groups = {key: name for key, name in groups.items() if name or key not in off_already}
    names = {group: setting(stored or {}, f"{group}.name") for group in ("data", "model", "datamodule")}
    kept = {group: name for group, name in names.items() if groups and name and name in files.choices(group)}
    selection, hydra = files.select(kept | groups), copied(hydra_keys.node_of(stored or {}))
    for name, _ in selection.files:
        if name.rpartition("/")[0] in HYDRA_GROUPS and not files.find(name):
            deep_update(hydra, {name.split("/")[1]: {"choice": name.split("/")[2]}})
    layers = _layers(files, selection)
    for layer in layers:
        deep_update(hydra, hydra_keys.node_of(layer.body))
    own = [item for item in overrides if item.key.partition(".")[0] == "hydra"]
    return Choice(files, groups, selection, layers, hydra_keys.hydra_node(hydra, own))


def _choice_of(files: ConfigFiles, item: Override) -> str | None:
    group, path = item.key.partition("@")[0], Path(item.text.strip("'\"")).expanduser()
    if item.text in ("null", "[]"):
        return files.off(item.key)
    if path.suffix.lower() in SUFFIXES and (path.exists() or not files.find(f"{group}/{path.as_posix()}")):
        return files.give(group, path)
    if item.text.startswith("[") and (group == "callbacks" or group not in files.defaults):
        return f"[{','.join(_checked(files, group, name.strip()) for name in item.text[1:-1].split(','))}]"
    if item.is_sweep or "," in item.text:
        raise UserError(f"{group}={item.text} names several choices. Add -m to run each of them.")
    return _checked(files, group, item.text.strip("'\""))


def _checked(files: ConfigFiles, group: str, choice: str) -> str:
    name = choice.removesuffix(".yaml").removesuffix(".yml")
    if not re.fullmatch(r"[^\W_][^\\]*", name) or not (
        group in HYDRA_GROUPS or files.find(f"{group}/{name}")
    ):
        raise UserError(f"Unknown choice {group}={choice}. {nearest(choice, files.choices(group))}")
    return name


def _layers(files: ConfigFiles, selection: Selection) -> list[Layer]:
    """Shipped experiments, then the user's groups, their primary config and their experiment."""
    layers, begun = [], {"", "experiment"}
    for name, package in selection.files:
        # A choice may lie in a folder below its group, as `experiment=paper/figure_1` does.
        top = name.partition("/")[0] if "/" in name else ""
        group = top if package in ("", top) else name.rpartition("/")[0]
        if files.is_laid_later(name) and (path := files.find(name)):
            body = files.read(name)[0]
            chooses = group_choices(body.pop("defaults", []))
            for part in reversed(package.split(".")) if package else ():
                body = {part: body}
            is_own = bool(files.own_path(name))
            layers.append(Layer(path, group, package, body, chooses, is_own, group not in begun))
        begun.add(group)
    return sorted(layers, key=lambda one: {"": 1, "experiment": 2}.get(one.group, 0) if one.is_own else -1)


def laid(choice: Choice) -> Config:
    """The chosen files as one config, without the keys below `hydra`."""
    config: Config = copied(choice.selection.merged)
    choices, variants = choice.selection.choices, config.pop("with_datamodule", {})
    shipped = [layer for layer in choice.layers if not layer.is_own]
    meant = {group: name for layer in shipped for group, name in layer.chooses.items()}
    for layer in shipped:
        body = _applicable(layer, meant, config, choices)
        # Two splits mean the same by a key; two models or presets do not.
        other = [
            group for group in ("model", "preprocess") if group in meant and choices[group] != meant[group]
        ]
        deep_update(config, {key: value for key, value in body.items() if key not in other})
    if "datamodule" in config:
        config["datamodule"] = _without_other_datamodules(config["datamodule"], choice)
        deep_update(config, variants.get(config["datamodule"].get("name"), {}))
    for layer in choice.layers[len(shipped) :]:
        _lay(config, layer, _applicable(layer, layer.chooses, config, choices))
    return config


def _applicable(layer: Layer, meant: Config, config: Config, choices: Config) -> Config:
    """A file's values, less those for a model or split of its own that has been replaced."""
    body = {key: copied(value) for key, value in layer.body.items() if key != "hydra"}
    for group, name in meant.items():
        if name != choices.get(group) and isinstance(body.get(group), dict) and group in config:
            for key in [
                key for key in body[group] if key not in config[group] or key in ("_target_", "name")
            ]:
                del body[group][key]
                if layer.is_own:
                    log.warning(
                        "%s: %s.%s is left out. It belongs to %s=%s, and this run has %s=%s.",
                        *(layer.path, group, key, group, name, group, choices.get(group)),
                    )
    return body


def _without_other_datamodules(datamodule: Config, choice: Choice) -> Config:
    """A model's settings for its usual datamodule may not exist in the chosen one."""
    shipped = {
        f"datamodule/{path.stem}": read_yaml(path) for path in choice.files.conf.glob("datamodule/*.yaml")
    }
    own = {key for name, _ in choice.selection.files for key in shipped.get(name, ())}
    others = {key for body in shipped.values() for key in body} - own
    return {key: value for key, value in datamodule.items() if key not in others}


def _lay(config: Config, layer: Layer, body: Config) -> None:
    """Lay one of the user's files over `config`, and refuse the keys that nothing reads."""
    if layer.is_whole:
        parent, _, last = (layer.package or layer.group).rpartition(".")
        if isinstance(node := setting(config, parent), dict) and last in (setting(body, parent) or ()):
            node[last] = setting(body, parent).pop(last)
    for name in list(body):
        extends_class = name == layer.group and "_target_" in (body[name] or ())
        # A new key at the top may be a variable for interpolations. `compose` refuses it if it is not.
        if name not in config or name == "callbacks" or extends_class:
            deep_update(config, {name: body.pop(name)})
    try:
        merge(config, body, "", str(layer.path))
    except UserError:
        # A setting that the shipped file leaves at the default of its class is no mistake.
        config.update(with_defaults({name: config[name] for name in body}))
        merge(config, body, "", str(layer.path))


def is_simulated(config: Mapping[str, Any]) -> bool:
    """Whether the study of this config is simulated, and not read from recordings."""
    data = config.get("data") or {}
    return bool(data.get("simulation")) and data.get("root") is None


def apply_budget(config: Config, choice: Choice, simulated: Config, typed: Sequence[str]) -> None:
    """Scale a network's training defaults in place, and name the budget in `trainer.budget`.

    Parameters
    ----------
    simulated : dict
        The values of `BUDGET_KEYS`. Unless a trainer was chosen, a simulated study takes its own budget.
    typed : sequence of str
        The dotted keys of the command. They stay as they are, and so do those of the user's files, except
        that a budget on the command scales all but a trainer file's.
    """
    trainer, chosen, folder = config.get("trainer"), choice.made_for("trainer"), choice.files.conf / "trainer"
    if not isinstance(trainer, dict) or "budget" not in trainer:
        return
    scale = trainer.pop("scale", None)
    if not trains_network(config.get("model") or {}):
        return
    if (folder / f"{chosen}.yaml").is_file():
        trainer["budget"] = chosen
    elif trainer["budget"] is None:
        usual = simulated["budget_if_simulated"] if chosen is None and is_simulated(config) else None
        trainer["budget"] = usual or "default"
        scale = read_yaml(folder / f"{trainer['budget']}.yaml").get("scale")
    values = {
        f"trainer.{key}": max(round(trainer[key] * factor), min(trainer[key], 2))
        for key, factor in (scale or {}).items()
        if isinstance(trainer.get(key), int) and trainer[key] > 0
    }
    if scale and trainer["budget"] == "quick" and is_simulated(config):
        values |= flatten(simulated["if_simulated_and_quick"] or {})
    written = [
        key
        for layer in choice.layers
        if layer.is_own
        for key in flatten(layer.body)
        if layer.group == "trainer" or "trainer" not in choice.groups or not key.startswith("trainer.")
    ]
    for key, value in values.items():
        if key not in (*typed, *written):
            set_key(config, key, value)

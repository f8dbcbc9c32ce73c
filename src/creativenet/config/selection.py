"""The overrides that choose files: groups, folders to search, the primary config and a launcher."""

import importlib.resources
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from creativenet.config import hydra_keys
from creativenet.config.overrides import Override, deep_update, flatten, read_yaml
from creativenet.config.sources import HYDRA_GROUPS, SUFFIXES, Config, ConfigFiles, Layer, Selection, own_file
from creativenet.errors import UserError, nearest


@dataclass(frozen=True)
class Choice:
    """All that is known of a config before its files are merged."""

    selection: Selection  # what Hydra made of the defaults lists
    plain: list[Layer]  # files that were named by their path and have no defaults list. They are laid last
    typed: list[str]  # the groups that the command chose
    hydra: Config
    engine_settings: Config  # from the launcher's, by dotted key

    @property
    def layers(self) -> list[Layer]:
        return [*self.selection.layers, *self.plain]

    @property
    def names(self) -> dict[str, str | None]:
        """Each group's choice."""
        return self.selection.choices | {one.group: one.name.rpartition("/")[2] for one in self.plain}

    @property
    def budget(self) -> str | None:
        """The choice of `trainer`, if anyone made one."""
        return self.names["trainer"] if "trainer" in (*self.typed, *self.selection.chosen) else None

    @property
    def own_trainer_keys(self) -> list[str]:
        """Those that the user's files set, and that no budget on the command overrules."""
        own = [
            one
            for one in self.layers
            if one.is_own and (one.group == "trainer" or "trainer" not in self.typed)
        ]
        keys = [key for layer in own for key in flatten(layer.nested())]
        return [key for key in keys if key.startswith("trainer.") and key != "trainer.budget"]

    def has_own_group(self, key: str) -> bool:
        """Whether no shipped file lists the keys of the group in which `key` lies."""
        layers = [layer for layer in self.layers if layer.group == key.partition(".")[0]]
        if layers and layers[-1] in self.plain:
            return not layers[-1].has_base
        return bool(layers) and all(layer.is_own for layer in layers)


def open_files(conf: Path, root: str, overrides: Sequence[Override]) -> ConfigFiles:
    """`hydra.searchpath` is what --config-dir stands for, and `hydra.job.config_name` --config-name."""
    folders = [
        folder for item in overrides if item.key == "hydra.searchpath" for folder in _folders(item.value())
    ]
    files = ConfigFiles(conf, root, folders)
    names = [str(item.value()) for item in overrides if item.key == "hydra.job.config_name"]
    if names and names[-1].removesuffix(".yaml") != root:
        name = names[-1]
        if files.find(name) and not Path(name).is_absolute():
            files.primary = name.removesuffix(".yaml").removesuffix(".yml")
        elif paths := [path for end in ("", *SUFFIXES) if (path := Path(name + end).expanduser()).is_file()]:
            files.primary = files.give("", paths[0])
        else:
            raise UserError(
                f"--config-name {name}: there is no such file here or in "
                f"{', '.join(map(str, files.folders))}. Name its folder with --config-dir."
            )
        if not files.own_path(files.primary):
            raise UserError(f"--config-name {name} is not a config of this command. Name a file of your own.")
    if files.primary and (primary := files.own_path(files.primary)):
        files.folders += _folders(hydra_keys.setting(read_yaml(primary), "hydra.searchpath") or [])
    return files


def _folders(searchpath: Any) -> list[Path]:
    folders = []
    for entry in map(str, searchpath if isinstance(searchpath, list) else [searchpath]):
        folder = Path(entry.removeprefix("file://")).expanduser().absolute()
        if entry.startswith("pkg://"):
            package, _, below = entry.removeprefix("pkg://").partition("/")
            try:
                folder = Path(str(importlib.resources.files(package) / below))
            except (ImportError, TypeError, ValueError) as error:
                raise UserError(f"hydra.searchpath: cannot import {package} ({error}).") from None
        if not folder.is_dir():
            raise UserError(
                f"The config folder {folder} does not exist. Check --config-dir or hydra.searchpath."
            )
        folders.append(folder)
    return folders


def is_group(files: ConfigFiles, key: str) -> bool:
    return bool(re.fullmatch(r"\w[\w/-]*(@[\w.]+)?", key)) and files.is_group(key.partition("@")[0])


def choose(files: ConfigFiles, overrides: Sequence[Override], stored_hydra: Config | None = None) -> Choice:
    """The files that `overrides` select, and what they and `overrides` say below `hydra`."""
    selected: dict[str, str | None] = {}
    plain: list[Layer] = []
    groups = {item.key: item for item in overrides if is_group(files, item.key)}
    for item in overrides:
        if item.key not in groups and "/" in item.key.partition(".")[0]:
            known = [*files.defaults, *HYDRA_GROUPS]
            raise UserError(f"Unknown config group '{item.key}'. {nearest(item.key, known)}")
    for item in groups.values():
        _add_choice(files, item, selected, plain)
    selection, hydra = files.select(selected), dict(stored_hydra or {})
    for layer in (*selection.layers, *plain):
        deep_update(hydra, hydra_keys.node_of(layer.nested()))
    own = [item for item in overrides if hydra_keys.is_hydra(item.key) and item.key not in groups]
    choice = Choice(selection, plain, [*groups], hydra_keys.hydra_node(hydra, own), {})
    return _with_launcher(
        files, choice, selected, any("launcher" in item.key for item in (*own, *groups.values()))
    )


def _with_launcher(
    files: ConfigFiles, choice: Choice, selected: dict[str, str | None], is_typed: bool
) -> Choice:
    """Where a launcher and `engine` disagree, the command beats a file."""
    engine, settings = hydra_keys.launcher_engine(choice.hydra)
    if engine is None:
        return choice
    if "engine" not in files.defaults:
        raise UserError(
            f"'creativenet {files.root}' has no engine, so it takes no hydra/launcher. Leave it out."
        )
    if choice.names["engine"] != engine and "engine" in (*choice.typed, *choice.selection.chosen):
        if ("engine" in choice.typed) == is_typed:
            raise UserError(
                f"hydra/launcher stands for engine={engine} here, and engine={choice.names['engine']} is "
                "given too. Leave one of them out."
            )
        if not is_typed:
            return choice
    selection = files.select({**selected, "engine": engine})
    return replace(choice, selection=selection, typed=[*choice.typed, "engine"], engine_settings=settings)


def _add_choice(
    files: ConfigFiles, item: Override, selected: dict[str, str | None], plain: list[Layer]
) -> None:
    group, path = item.key.partition("@")[0], Path(item.text.strip("'\"")).expanduser()
    is_new = (
        item.prefix == "+"
        and item.key not in files.defaults
        and ("@" in item.key or not (files.conf / group).is_dir())
    )
    key = "+" * is_new + item.key
    if item.text == "null":
        selected[key] = files.off(item.key)
    elif path.suffix.lower() in SUFFIXES and (path.exists() or not files.find(f"{group}/{path.as_posix()}")):
        if (
            "defaults" in read_yaml(path)
            or item.key not in files.defaults
            or (files.package_of(path) and group != "experiment")
        ):
            selected[key] = files.give(group, path)
            return
        base, body = own_file(group, path)
        if base:
            selected[key] = _checked(files, group, base)
        package = "" if group == "experiment" else group
        plain.append(Layer(f"{group}/{path.stem}", path, package, body, is_own=True, has_base=bool(base)))
    elif item.text.startswith("[") and (group == "callbacks" or group not in files.defaults):
        names = [
            _checked(files, group, name.strip()) for name in item.text.strip("[]").split(",") if name.strip()
        ]
        selected[key] = f"[{','.join(names)}]" if names else files.off(group)
    elif item.is_sweep or "," in item.text:
        raise UserError(f"{group}={item.text} names several choices. Add -m to run each of them.")
    else:
        selected[key] = _checked(files, group, item.text.strip("'\""))


def _checked(files: ConfigFiles, group: str, choice: str) -> str:
    name = choice.removesuffix(".yaml").removesuffix(".yml")
    if not re.fullmatch(r"[^\W_][^\\]*", name) or not files.is_config(f"{group}/{name}"):
        raise UserError(f"Unknown choice {group}={choice}. {nearest(choice, files.choices(group))}")
    return name

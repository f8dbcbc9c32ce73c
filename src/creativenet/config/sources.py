"""Where a config's YAML files are, and what `hydra.compose` makes of them.

Hydra follows every defaults list, and merges the shipped groups. Of the user's files and of experiments it
gets only the defaults lists: `layers` lays their values over its result, and checks their keys.
"""

import builtins
import functools
import importlib.resources
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.object_type import ObjectType
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from hydra.types import RunMode
from omegaconf import OmegaConf

from creativenet.config.overrides import Config, package_of, read_yaml
from creativenet.errors import UserError, nearest

SUFFIXES = (".yaml", ".yml")
# Any choice of these exists, and `hydra_keys` maps or refuses it. No plugin is needed.
HYDRA_GROUPS = tuple(f"hydra/{name}" for name in ("launcher", "sweeper", "job_logging", "hydra_logging"))
_TOP, _ROOT, _GIVEN = "_creativenet_", "_root_", "_given_"
_ONE_AT_A_TIME = threading.Lock()  # Hydra's state is global


@dataclass(frozen=True)
class Selection:
    """What Hydra made of the chosen groups. It may be shared, so do not change it."""

    merged: Config  # the shipped files, without experiments
    choices: dict[str, str | None]  # of every group
    files: list[tuple[str, str]]  # each name, as model/eegnet, with the key at which it stands


class ConfigFiles:
    """The user's folders and then the shipped one, with the files that were named by their path.

    Parameters
    ----------
    conf : Path
        The shipped folder.
    root : str
        The command's own config in it, as `train`.
    folders : sequence of Path
        The user's. One that is a whole copy of `conf` takes its place.
    """

    def __init__(self, conf: Path, root: str, folders: Sequence[Path] = ()) -> None:
        copies = [folder for folder in folders if (folder / "data" / "_base.yaml").is_file()]
        self.conf = next((folder for folder in copies if (folder / f"{root}.yaml").is_file()), conf)
        self.root, self.folders = root, list(dict.fromkeys([*folders, conf]))
        self.shipped = {self.conf, conf}
        self.given: dict[str, Path] = {}
        self.opened: dict[str, Path] = {}  # the files that Hydra has asked for, and does not merge
        self.primary: str | None = root if self.own_path(root) else None
        self.root_body = read_yaml(self.conf / f"{root}.yaml")
        entries = [entry for entry in self.root_body["defaults"] if isinstance(entry, dict)]
        self.defaults: Config = {group: choice for entry in entries for group, choice in entry.items()}

    def give(self, group: str, path: Path) -> str:
        """The choice of `group` that stands for the file at `path`."""
        read_yaml(path)  # a wrong path is reported as such
        self.given[f"{group}/{_GIVEN}".lstrip("/")] = path
        folder = path.absolute().parent
        if not group or folder.name == group:  # its defaults may name files in the folders beside it
            self.folders.append(folder.parent if group else folder)
        return _GIVEN

    def start_from(self, name: str) -> None:
        """Make the user's file with this name or path the primary config."""
        paths = [path for end in ("", *SUFFIXES) if (path := Path(name + end).expanduser()).is_file()]
        if self.own_path(name) and not Path(name).is_absolute():
            self.primary = name.removesuffix(".yaml").removesuffix(".yml")
        elif paths:
            self.primary = self.give("", paths[0])
        else:
            raise UserError(
                f"--config-name {name}: you have no such file here or in "
                f"{', '.join(map(str, self.folders))}. Name its folder with --config-dir."
            )

    def find(self, name: str) -> Path | None:
        name = name.rpartition(".")[0] if name.endswith(SUFFIXES) else name
        if name in self.given:
            return self.given[name]
        places = [folder / name for folder in self.folders]
        group, _, last = name.rpartition("/")
        places += [path.parent / last for key, path in self.given.items() if key.rpartition("/")[0] == group]
        files = (place.with_name(place.name + suffix) for place in places for suffix in SUFFIXES)
        return next((file for file in files if file.is_file()), None)

    def own_path(self, name: str) -> Path | None:
        path = self.find(name)
        is_shipped = path and name not in self.given and any(map(path.is_relative_to, self.shipped))
        return None if is_shipped else path

    def is_laid_later(self, name: str) -> bool:
        return bool(self.own_path(name)) or name.startswith("experiment/")

    def choices(self, group: str) -> list[str]:
        return sorted({path.stem for folder in self.folders for path in (folder / group).glob("[!_]*.y*ml")})

    def is_group(self, key: str) -> bool:
        """Whether `key`, as in `model` or `optimizer@trainer.optimizer`, picks a file."""
        group = key.partition("@")[0]
        if group in (*HYDRA_GROUPS, *self.defaults):
            return True
        is_name = group[:1].isalnum() and "." not in group and group not in (*self.root_body, "hydra")
        return is_name and bool(self.choices(group))

    def off(self, group: str) -> str | None:
        """The choice that `group=null` and `~group` stand for."""
        if "none" in self.choices(group):
            return "none"
        if group in ("logger", "engine") or not self.defaults.get(group):
            return self.defaults.get(group)
        raise UserError(f"{group} cannot be left out. Choose from: {', '.join(self.choices(group))}.")

    def read(self, name: str) -> tuple[Config, str | None]:
        """A file's content as Hydra would have it, and the package that its header names."""
        if name == _ROOT:
            entries = [entry for entry in self.root_body["defaults"] if "experiment" not in entry]
            return {**self.root_body, "defaults": entries}, None
        if not (path := self.find(name)):  # a choice of `HYDRA_GROUPS`
            return {}, None
        body, package = read_yaml(path), package_of(path)
        if self.own_path(name):
            if name.startswith("data/"):
                _complete_study(body, path, package)
            body["defaults"] = self._own_defaults(name, path, body)
        return body, package or ("_global_" if name.startswith("experiment/") else None)

    def _own_defaults(self, name: str, path: Path, body: Config) -> list[Any]:
        """The command's config is always there, so `model: eegnet` means `override /model: eegnet`."""
        if "base" in body and "defaults" in body:
            raise UserError(
                f"{path} has both base and defaults. Make '{body['base']}' the first of its defaults."
            )
        entries = [str(body.pop("base"))] if "base" in body else body.get("defaults") or []
        if not isinstance(entries, list):
            raise UserError(f"{path}: defaults must be a list, as in '- override /model: eegnet'.")
        if name == self.primary or name.startswith("experiment/"):
            entries = [*self._named_in(path, body, group_choices(entries)), *entries]
        kept: list[Any] = []
        overriding: list[Any] = []
        for entry in entries:
            group, choice = next(iter(group_choices([entry]).items()), (None, None))
            if entry in (self.root, f"/{self.root}") and self.own_path(self.root) in (None, path):
                continue
            if group in (*self.defaults, *HYDRA_GROUPS) and not name.startswith(f"{group}/"):
                key = f"override /{group}@_global_.{group.replace('/', '.')}"
                overriding.append({key: self.off(group) if choice is None else choice})
            else:
                (overriding if group and next(iter(entry)).startswith("override ") else kept).append(entry)
        return [*kept, *([] if "_self_" in kept else ["_self_"]), *overriding]

    def _named_in(self, path: Path, body: Config, chosen: Config) -> Iterator[Config]:
        """The choices that a file makes among its values, as `model: eegnet` or `model: {name: eegnet}`."""
        for group in self.defaults:
            if isinstance(value := body.get(group), str):
                if body.pop(group).endswith(SUFFIXES):  # a path, which gives way to one on the command
                    self.given.setdefault(f"{group}/{_GIVEN}", path.parent / value)
                yield {group: _GIVEN if value.endswith(SUFFIXES) else value}
            elif isinstance(value, dict) and group not in chosen and value.get("name") in self.choices(group):
                yield {group: value["name"]}

    def select(self, groups: Mapping[str, str | None]) -> Selection:
        """Compose with these choices. A group that begins with + is added to the defaults."""
        if self.given or self.folders != [self.conf]:
            return self._select(groups)
        edits = tuple(path.stat().st_mtime_ns for path in self.conf.rglob("*.yaml"))
        return _shipped_selection(self.conf, self.root, tuple(groups.items()), edits)

    def _select(self, groups: Mapping[str, str | None]) -> Selection:
        with self._hydra(groups) as words:
            composed = hydra.compose(_TOP, words, return_hydra_config=True)
        choices = dict.fromkeys(self.defaults) | dict(composed.hydra.runtime.choices)
        merged: Any = OmegaConf.to_container(OmegaConf.masked_copy(composed, [*set(composed) - {"hydra"}]))
        # Only what is laid later needs its order and package, and asking for those doubles the time.
        names = [(f"{group}/{name}", group) for group, name in choices.items() if name]
        choices |= {
            key: self.given[f"{key.partition('@')[0]}/{name}"].stem
            for key, name in choices.items()
            if name == _GIVEN
        }
        return Selection(merged, choices, self.defaults_list(groups) if self.opened else names)

    def defaults_list(self, groups: Mapping[str, str | None]) -> list[tuple[str, str]]:
        """Each file's name and package, in the order of Hydra's defaults list."""
        with self._hydra(groups) as words:
            found = GlobalHydra.instance().config_loader().compute_defaults_list(_TOP, words, RunMode.RUN)
        return [(item.config_path, item.package) for item in found.defaults]

    @contextmanager
    def _hydra(self, groups: Mapping[str, str | None]) -> Iterator[list[str]]:
        """Start Hydra on these files, and give its overrides. A calling program gets its own Hydra back."""
        groups = dict(groups)
        top: list[Any] = [_ROOT, *filter(None, [self.primary])]
        if "experiment" in self.defaults:  # last, so that its choices of groups beat the primary's
            named = group_choices(self.read(self.primary)[0]["defaults"]) if self.primary else {}
            top.append({"experiment": groups.pop("experiment", (self.defaults | named)["experiment"])})
        node = {"defaults": [*top, "_self_"], "hydra": {"searchpath": [f"{_Source.scheme()}://"]}}
        with _ONE_AT_A_TIME:
            outer = GlobalHydra.instance().hydra
            GlobalHydra.instance().clear()
            Plugins.instance().register(_Source)
            ConfigStore.instance().store(_TOP, node)
            _Source.files = self
            try:
                with hydra.initialize_config_dir(str(Path(__file__).parent), self.root, version_base="1.3"):
                    yield [_word(key, choice) for key, choice in groups.items()]
            except RecursionError:
                path = [*self.opened.values()][-1]
                raise UserError(
                    f"{path} includes itself through its defaults. Give it another name."
                ) from None
            except (HydraException, ValueError) as error:
                raise UserError(f"The config cannot be put together: {self._explain(error)}") from None
            finally:
                GlobalHydra.instance().hydra = outer

    def _explain(self, error: Exception) -> str:
        text = " ".join(str(error).partition("Config search path")[0].split())
        if isinstance(error, MissingConfigException):
            group, _, name = str(error.missing_cfg_file).rpartition("/")
            unknown = f"Unknown choice {group}={name}" if group else f"There is no config '{name}'"
            naming = [path for path in self.opened.values() if name in str(read_yaml(path))]
            text = f"{f'{naming[-1]}: ' if naming else ''}{unknown}. {nearest(name, self.choices(group))}"
        for name, path in self.opened.items():
            text = text.replace(f"'{name}'", str(path))
        return text.removeprefix(f"In '{_ROOT}': ").removeprefix(f"In '{_TOP}': ")


class _Source(ConfigSource):
    """The files of the config that is being composed, as a plugin of Hydra's."""

    files: ClassVar[ConfigFiles]

    @staticmethod
    def scheme() -> str:
        return "creativenet"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        return self.files.is_group(config_path)

    def is_config(self, config_path: str) -> bool:
        if config_path == _ROOT or self.files.find(config_path):
            return True
        is_hydras = ConfigStore.instance().get_type(f"{config_path}.yaml") == ObjectType.CONFIG
        return config_path.rpartition("/")[0] in HYDRA_GROUPS and not is_hydras

    def list(self, config_path: str, results_filter: ObjectType | None) -> builtins.list[str]:
        return self.files.choices(config_path)

    def load_config(self, config_path: str) -> ConfigResult:
        body, package = self.files.read(config_path)
        if self.files.is_laid_later(config_path) and (path := self.files.find(config_path)):
            self.files.opened[config_path] = path
            entries = body.get("defaults", [])
            body = {"defaults": [one for one in entries if "experiment" not in group_choices([one])]}
        return ConfigResult(self.provider, config_path, OmegaConf.create(body), {"package": package})


@functools.lru_cache(maxsize=512)
def _shipped_selection(conf: Path, root: str, groups: tuple[Any, ...], edits: tuple[int, ...]) -> Selection:
    """Hydra is slow, and a sweep asks it the same many times. With `edits`, an edit in conf/ takes effect."""
    return ConfigFiles(conf, root)._select(dict(groups))


def _word(key: str, choice: str | None) -> str:
    return f"~{key}" if choice is None else f"{key}={choice if choice[0] == '[' else repr(choice)}"


def group_choices(defaults: Sequence[Any]) -> Config:
    """The groups that a defaults list sets, with their choices."""
    entries = [next(iter(entry.items())) for entry in defaults if isinstance(entry, dict) and len(entry) == 1]
    return {
        str(key).removeprefix("override ").strip().lstrip("/").partition("@_global_.")[0]: choice
        for key, choice in entries
    }


def _complete_study(body: Config, path: Path, package: str | None) -> None:
    """A study's file extends `folder` unless it names a base, and its paths count from where it lies."""
    data, entries = body.get("data") if package == "_global_" else body, body.get("defaults") or []
    if not isinstance(data, dict) or not isinstance(entries, list):
        return
    data.setdefault("name", path.stem)
    if "base" not in body and not any(isinstance(entry, str) and entry != "_self_" for entry in entries):
        body["defaults"] = ["folder", *entries]
        data.setdefault("root", None if data.get("simulation") or data.get("dataset") else ".")
    for key in ("root", "manifest", "trial_table"):
        beside = path.parent / Path(str(data.get(key))).expanduser()
        if data.get(key) and (beside.exists() or "*" in str(data[key])):  # as in logs/*.csv
            data[key] = str(beside.absolute())


def search_folders(searchpath: Any) -> list[Path]:
    """The folders that a value of `hydra.searchpath` names."""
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

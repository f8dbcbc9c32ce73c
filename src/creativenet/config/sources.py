"""Which YAML files make up a config, and in what order. Hydra works that out from their defaults lists."""

import builtins
import copy
import functools
import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_repository import CachingConfigRepository, ConfigRepository
from hydra._internal.config_search_path_impl import ConfigSearchPathImpl
from hydra._internal.defaults_list import create_defaults_list
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult, ConfigSource
from omegaconf import OmegaConf

from creativenet.config.overrides import read_yaml
from creativenet.errors import UserError, nearest

Config = dict[str, Any]

SUFFIXES = (".yaml", ".yml")
# Any choice of these gives `hydra.GROUP.choice`, which `hydra_keys` maps or refuses. No plugin is loaded.
HYDRA_GROUPS = tuple(f"hydra/{name}" for name in ("launcher", "sweeper", "job_logging", "hydra_logging"))
_TOP, _ROOT, _GIVEN = "_top_", "_root_", "_given_"
_HEADER = re.compile(r"(?:\s*#.*\n)*?\s*#\s*@package\s+(\S+)")


@dataclass(frozen=True)
class Layer:
    """One file of a config."""

    name: str  # as in model/eegnet
    path: Path | None
    package: str  # the dotted key at which `body` stands; "" for the top
    body: Config
    is_own: bool = False  # the user's, whose keys are checked
    has_defaults: bool = False
    has_base: bool = False
    chooses: Mapping[str, Any] = field(default_factory=dict)  # the groups that its defaults list sets

    @property
    def group(self) -> str:
        """A choice may lie in a folder below its group, as `experiment=paper/figure_1` does."""
        top = self.name.partition("/")[0] if "/" in self.name else ""
        return top if self.package in ("", top) else self.name.rpartition("/")[0]

    def nested(self) -> Config:
        """A copy of the body, from the top of the config down."""
        body = copy.deepcopy(self.body)
        for part in reversed(self.package.split(".")) if self.package else ():
            body = {part: body}
        return body


@dataclass(frozen=True)
class Selection:
    layers: list[Layer]
    choices: dict[str, str | None]  # of every group
    chosen: set[str]  # the groups whose default a file or the command has replaced


_SHIPPED_SELECTIONS: dict[Hashable, tuple[Selection, list[bytes]]] = {}  # each with its files' contents


class ConfigFiles(ConfigSource):
    """The user's folders and then the shipped one, as one source for Hydra.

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
        super().__init__("creativenet", "creativenet://")
        copies = [folder for folder in folders if (folder / "data" / "_base.yaml").is_file()]
        self.conf = next((folder for folder in copies if (folder / f"{root}.yaml").is_file()), conf)
        self.root, self.folders = root, builtins.list(dict.fromkeys([*folders, conf]))
        self.shipped = {self.conf, conf}
        self.given: dict[str, Path] = {}  # the files that were named by their path
        self.opened: dict[str, Path] = {}  # the user's files that have been read, for messages
        self.primary: str | None = root if self.own_path(root) else None
        self.root_body = _shipped_body((self.conf / f"{root}.yaml").read_bytes())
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

    def find(self, name: str) -> Path | None:
        name = name.rpartition(".")[0] if name.endswith(SUFFIXES) else name
        if name in self.given:
            return self.given[name]
        places = [folder / name for folder in self.folders]
        places += [path.parent / name.rpartition("/")[2] for path in self.given.values()]
        files = (place.with_name(place.name + suffix) for place in places for suffix in SUFFIXES)
        return next((file for file in files if file.is_file()), None)

    def choices(self, group: str) -> builtins.list[str]:
        files = [path for folder in self.folders for path in (folder / group).glob("[!_]*.y*ml")]
        return sorted({path.stem for path in files})

    def off(self, group: str) -> str | None:
        """The choice that `group=null` and `~group` stand for."""
        if "none" in self.choices(group):
            return "none"
        if group in ("logger", "engine") or not self.defaults.get(group):
            return self.defaults.get(group)
        raise UserError(f"{group} cannot be left out. Choose from: {', '.join(self.choices(group))}.")

    def select(self, overrides: Mapping[str, str | None]) -> Selection:
        """The files, with these choices of groups. A group that begins with + is added if it is new."""
        if self.given or self.folders != [self.conf]:
            return self._select(overrides)
        # Hydra is slow, and a sweep asks it the same many times. An edit in conf/ still takes effect.
        key = self.conf, self.root, tuple(overrides.items())
        selection, contents = _SHIPPED_SELECTIONS.get(key, (None, None))
        if selection is None or contents != _contents(selection):
            selection = self._select(overrides)
            _SHIPPED_SELECTIONS[key] = selection, _contents(selection)
        return selection

    def _select(self, overrides: Mapping[str, str | None]) -> Selection:
        version.setbase("1.3")
        repository = ConfigRepository(ConfigSearchPathImpl())
        repository.sources = [self]

        def defaults_list(words: Sequence[str], skip_missing: bool) -> Any:
            parsed = OverridesParser.create().parse_overrides([*words])
            return create_defaults_list(
                CachingConfigRepository(repository), _TOP, parsed, False, skip_missing
            )

        def word(key: str, choice: str | None) -> str:
            return f"~{key}" if choice is None else f"{key}={choice if choice[0] == '[' else repr(choice)}"

        try:
            primary = {next(iter(entry)): entry for entry in self._top_defaults() if isinstance(entry, dict)}
            words = [
                word(key, choice)
                for key, choice in overrides.items()
                if key[0] != "+" and (choice or primary.get(key) != {key: None})  # it is off already
            ]
            if added := {key: choice for key, choice in overrides.items() if key[0] == "+"}:
                known = defaults_list(words, True).overrides.known_choices
                words += [word(key[1:] if key[1:] in known else key, one) for key, one in added.items()]
            result = defaults_list(words, False)
        except RecursionError:
            raise UserError(
                f"{[*self.opened.values()][-1]} includes itself through its defaults. Give it another name."
            ) from None
        except (HydraException, ValueError) as error:
            raise UserError(self._explain(error)) from None
        layers = [self._layer(item.config_path, item.package) for item in result.defaults]
        choices = dict.fromkeys(self.defaults) | result.overrides.known_choices
        choices |= {
            group: self.given[f"{group}/{_GIVEN}"].stem for group, name in choices.items() if name == _GIVEN
        }
        return Selection(layers, choices, set(result.overrides.override_choices))

    def _explain(self, error: Exception) -> str:
        text = " ".join(str(error).partition("Config search path")[0].split())
        if isinstance(error, MissingConfigException):
            group, _, name = str(error.missing_cfg_file).rpartition("/")
            unknown = f"Unknown choice {group}={name}" if group else f"There is no config '{name}'"
            naming = [path for path in self.opened.values() if name in str(read_yaml(path).get("defaults"))]
            text = f"{f'{naming[-1]}: ' if naming else ''}{unknown}. {nearest(name, self.choices(group))}"
        for name, path in self.opened.items():
            text = text.replace(f"'{name}'", str(path))
        text = text.removeprefix(f"In '{_ROOT}': ").removeprefix(f"In '{_TOP}': ")
        return f"The config cannot be put together: {text}"

    def own_path(self, name: str) -> Path | None:
        path = self.find(name)
        is_shipped = path and name not in self.given and any(map(path.is_relative_to, self.shipped))
        return None if is_shipped else path

    def _layer(self, name: str, package: str) -> Layer:
        body = copy.deepcopy(self._read(name)[0])
        defaults = body.pop("defaults", [])
        if not (path := self.own_path(name)):
            return Layer(name, self.find(self.root if name == _ROOT else name), package, body)
        written = read_yaml(path)
        entries = {key: entry[key] for entry in defaults for key in _keys(entry) if "@_global_." in key}
        chooses = {_group(key.partition("@")[0]): choice for key, choice in entries.items()}
        return Layer(name, path, package, body, True, "defaults" in written, "base" in written, chooses)

    def _read(self, name: str) -> tuple[Config, str | None]:
        """A file's content, which must not be changed, and the package that its header names."""
        group = name.rpartition("/")[0]
        if name == _TOP:
            return {"defaults": self._top_defaults()}, None
        if name == _ROOT:
            entries = [entry for entry in self.root_body["defaults"] if "experiment" not in entry]
            return {**self.root_body, "defaults": entries}, None
        if not (path := self.find(name)):
            return {"choice": name.rpartition("/")[2]}, None
        package = self.package_of(path)
        if not self.own_path(name):
            return _shipped_body(path.read_bytes()), package
        self.opened[name] = path
        base, body = own_file(group, path, package)
        body["defaults"] = self._own_defaults(name, body.get("defaults") or ([base] if base else []))
        return body, package or ("_global_" if name.startswith("experiment/") else None)

    def package_of(self, path: Path) -> str | None:
        """As in the header `# @package _global_`."""
        found = _HEADER.match(path.read_text(encoding="utf-8-sig", errors="replace"))
        return found and found[1]

    def _top_defaults(self) -> builtins.list[Any]:
        """A later file's choices of groups beat an earlier one's, so an experiment's beat the primary's."""
        entries: builtins.list[Any] = [{group: None} for group in HYDRA_GROUPS]
        entries += [_ROOT, *filter(None, [self.primary])]
        if "experiment" in self.defaults:
            own = (
                read_yaml(path).get("defaults") if self.primary and (path := self.find(self.primary)) else []
            )
            named = [entry[key] for entry in own or [] for key in _keys(entry) if _group(key) == "experiment"]
            entries.append({"experiment": named[-1] if named else self.defaults["experiment"]})
        return [*entries, "_self_"]

    def _own_defaults(self, name: str, entries: Any) -> Any:
        """The command's config is always there, so `model: eegnet` means `override /model: eegnet`."""
        if not isinstance(entries, builtins.list):
            raise UserError(f"{self.find(name)}: defaults must be a list, as in '- override /model: eegnet'.")
        kept: builtins.list[Any] = []
        overriding: builtins.list[Any] = []
        for entry in entries:
            group = _group(keys[0]) if len(keys := _keys(entry)) == 1 else None
            if entry in (self.root, f"/{self.root}") and self.own_path(self.root) in (None, self.find(name)):
                continue
            if group == "experiment" and name == self.primary:
                continue
            if group in (*self.defaults, *HYDRA_GROUPS) and not name.startswith(f"{group}/"):
                choice = self.off(group) if entry[keys[0]] is None else entry[keys[0]]
                overriding.append({f"override /{group}@_global_.{group.replace('/', '.')}": choice})
            else:
                (overriding if keys and keys[0].startswith("override ") else kept).append(entry)
        return [*kept, *([] if "_self_" in kept else ["_self_"]), *overriding]

    # What Hydra asks of a source.

    def __deepcopy__(self, _: Any) -> "ConfigFiles":
        return self  # its cache copies the sources, and `opened` must see what that reads

    @staticmethod
    def scheme() -> str:
        return "creativenet"

    def available(self) -> bool:
        return True

    def is_group(self, config_path: str) -> bool:
        if config_path in (*HYDRA_GROUPS, *self.defaults):
            return True
        return config_path not in (*self.root_body, "hydra") and bool(self.choices(config_path))

    def is_config(self, config_path: str) -> bool:
        is_virtual = config_path in (_TOP, _ROOT) or config_path.rpartition("/")[0] in HYDRA_GROUPS
        return is_virtual or self.find(config_path) is not None

    def list(self, config_path: str, results_filter: Any) -> builtins.list[str]:
        return self.choices(config_path)

    def load_config(self, config_path: str) -> ConfigResult:
        body, package = self._read(config_path)
        defaults = OmegaConf.create({"defaults": body["defaults"]} if body.get("defaults") else {})
        return ConfigResult(self.provider, config_path, defaults, {"package": package})


def own_file(group: str, path: Path, package: str | None = None) -> tuple[str | None, Config]:
    """The shipped choice that a user's file names as its `base`, and the rest of the file."""
    body = read_yaml(path)
    if "base" in body and "defaults" in body:
        raise UserError(
            f"{path} has both base and defaults. Make '{body['base']}' the first of its defaults."
        )
    is_study = group == "data" and package is None and "defaults" not in body
    if group == "data" and isinstance(data := body.get("data") if package == "_global_" else body, dict):
        data.setdefault("name", path.stem)
        if is_study:
            data.setdefault("root", None if "base" in body else ".")
        for key in ("root", "manifest", "trial_table"):
            # Paths in a study's file count from that file, wherever the command runs.
            if data.get(key) and (beside := path.parent / Path(str(data[key])).expanduser()).exists():
                data[key] = str(beside.absolute())
    base = body.pop("base", "folder" if is_study else None)
    return base and str(base), body


def _keys(entry: Any) -> list[str]:
    return [str(key) for key in entry] if isinstance(entry, dict) else []


def _group(key: str) -> str:
    return key.removeprefix("override ").strip().lstrip("/")


def _contents(selection: Selection) -> list[bytes]:
    return [layer.path.read_bytes() for layer in selection.layers if layer.path and layer.path.is_file()]


@functools.lru_cache(maxsize=512)
def _shipped_body(content: bytes) -> Any:
    """By content, so that an edit in conf/ takes effect. Do not change what this returns."""
    return OmegaConf.to_container(OmegaConf.create(content.decode("utf-8")))

"""KEY=VALUE overrides and users' YAML files, checked against the keys that the config has."""

import copy
import functools
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, IntervalSweep
from hydra.core.override_parser.types import Override as HydraOverride
from hydra.errors import HydraException

from creativenet.errors import UserError, nearest

# Mappings whose keys the user invents. A new value replaces the old one whole.
OPEN_KEYS = ("callbacks", "classes", "groups", "options", "space", "bands", "rename", "where")
# These hold a name, or a class by `_target_` with any of its arguments.
_COMPONENTS = ("trainer.optimizer", "trainer.schedule", "trainer.loss", "trainer.profiler")
_WINDOWS_PATH = re.compile(r"(?:\\\\|[A-Za-z]:\\|\.\.?\\)(?!\\)")  # unless its backslashes are doubled


class _Loader(yaml.SafeLoader):
    """YAML in which subject 007, class `no` and `1e-3` mean what they seem to."""


_Loader.yaml_implicit_resolvers = {}
for _tag, _pattern in {
    "null": r"(null|Null|NULL|~|)",
    "bool": r"(true|True|TRUE|false|False|FALSE)",
    "int": r"[-+]?(0|[1-9][0-9]*)",
    "float": r"[-+]?([0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE]))([eE][-+]?[0-9]+)?",
    "merge": r"<<",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(f"{_pattern}$"), None)


@functools.lru_cache(maxsize=256)
def _loaded(content: bytes) -> Any:
    """Composing a config reads each file several times, and PyYAML is slow."""
    return yaml.load(content, _Loader)


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        body = copy.deepcopy(_loaded(path.read_bytes()))
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}. Check the path.") from None
    except yaml.reader.ReaderError:
        raise UserError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except yaml.YAMLError as error:
        raise UserError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(body, dict):
        raise UserError(f"{path} holds no settings. Write one 'key: value' on each line.")
    return body


@dataclass(frozen=True)
class Override:
    key: str
    text: str
    prefix: str  # "+" adds a key, "~" clears one

    @classmethod
    def parse(cls, word: str) -> "Override":
        key, equals, text = word.lstrip("+~").partition("=")
        prefix = word[0] if word[:1] in ("+", "~") else ""
        if not key or (not equals and prefix != "~"):
            raise UserError(f"'{word}' is not an override. Write KEY=VALUE, as in model=eegnet.")
        return cls(key, "null" if prefix == "~" else text, prefix)

    def __str__(self) -> str:
        return f"{self.prefix}{self.key}={self.text}"

    @property
    def is_sweep(self) -> bool:
        if _is_one_path(self.text):
            return False
        if _WINDOWS_PATH.match(self.text):
            return bool(re.search(f",{_WINDOWS_PATH.pattern}", self.text))
        return bool((parsed := _parsed(self.text)) and parsed.is_sweep_override())

    def variants(self, choices: Sequence[str] | None = None) -> list[str]:
        """One override for each value of a sweep. `choices` are those of the group that the key names."""
        if not self.is_sweep:
            return [str(self)]
        if _WINDOWS_PATH.match(self.text) or not (parsed := _parsed(self.text)):
            texts = re.split(f",(?={_WINDOWS_PATH.pattern})", self.text)
        elif isinstance(values := parsed.value(), Glob):
            if choices is None:
                raise UserError(f"{self}: glob() picks among a group's choices, and {self.key} is no group.")
            if not (texts := values.filter(list(choices))):
                raise UserError(f"{self} matches no choice. Choose from: {', '.join(choices)}.")
        elif isinstance(values, IntervalSweep):
            raise UserError(
                f"{self}: -m runs a grid, so list the values, or use range(). To search an interval, use "
                "search=optuna with search.space."
            )
        else:
            texts = list(parsed.sweep_string_iterator())
        return [f"{self.prefix}{self.key}={text}" for text in texts]

    def value(self) -> Any:
        if self.is_sweep:
            one = (
                f"put a path with a comma in inner quotes: \"{self.key}='{self.text}'\""
                if re.search(r"[/\\]|(root|dir|manifest|table|weights)$", f"{self.text} {self.key}")
                else f"write a list as '{self.key}=[{self.text}]'"
            )
            raise UserError(
                f"{self.key}={self.text} has several values. Add -m to run each of them, or {one}."
            )
        if _WINDOWS_PATH.match(self.text) or _is_one_path(self.text):  # Hydra would take \\ for an escape
            return self.text
        parsed = _parsed(self.text)
        if self.text[:1] in ("[", "{") and not (parsed and "${" in self.text):
            # Hydra's grammar takes no Cyrillic or Korean labels, and YAML wants a space after a colon.
            spaced = re.sub(r"""("[^"]*"|'[^']*')|:(?=[^ /\\])""", lambda match: match[1] or ": ", self.text)
            try:
                return yaml.load(spaced, _Loader)
            except yaml.YAMLError:
                raise UserError(
                    f"{self.key}={self.text} cannot be read. Check its brackets and quotes."
                ) from None
        if parsed is None or re.fullmatch(r"\d+(_\d+)+", self.text):
            return self.text
        return copy.deepcopy(parsed.value())


@functools.lru_cache(maxsize=4096)
def _parsed(text: str) -> HydraOverride | None:
    """None where Hydra's grammar fails, as on paths with brackets or accents."""
    try:
        return OverridesParser.create().parse_override(f"key={text}")
    except HydraException:
        return None


def _is_one_path(text: str) -> bool:
    """Whether the commas of `text` lie in the name of a file or folder that exists."""
    if head := re.match(r".*,[^/\\]*", text):
        with suppress(OSError, RuntimeError):  # too long for a name, or nobody's home
            return Path(head[0]).expanduser().exists()
    return False


def deep_update(node: dict[str, Any], values: Mapping[str, Any]) -> None:
    """Lay `values` over `node` key by key, with no check."""
    for name, value in values.items():
        if isinstance(value, Mapping) and isinstance(node.get(name), dict):
            deep_update(node[name], value)
        else:
            node[name] = copy.deepcopy(value)


def _is_foreign(node: Mapping[str, Any]) -> bool:
    """Whether `node` holds the arguments of another library's class, which knows its own."""
    return not str(node.get("_target_", "creativenet.")).startswith("creativenet.")


def assign(config: dict[str, Any], override: Override) -> None:
    """`~key` removes an entry of an open mapping or a foreign class's argument, and nulls all else."""
    *parents, last = override.key.split(".")
    node: Any = config
    for part in parents:
        node = node.get(part) if isinstance(node, dict) else None
    if (
        override.prefix == "~"
        and isinstance(node, dict)
        and (set(parents) & {*OPEN_KEYS} or _is_foreign(node))
    ):
        if last not in node:
            raise _unknown(config, node, override.key, len(parents))
        del node[last]
        return
    set_key(config, override.key, override.value(), override.prefix == "+")


def set_key(config: dict[str, Any], key: str, value: Any, is_open: bool = False) -> None:
    """Set the dotted `key`, which must exist unless `is_open`."""
    *parents, last = key.split(".")
    node = config
    for depth, part in enumerate([*parents, last]):
        if part not in node and not is_open:
            raise _unknown(config, node, key, depth)
        is_open = is_open or part in OPEN_KEYS
        if depth < len(parents):
            if ".".join(parents[: depth + 1]) in _COMPONENTS:
                is_open = True
                if isinstance(node.get(part), str):
                    node[part] = {"_target_": node[part]}
            if node.get(part) is None and is_open:
                node[part] = {}
            if not isinstance(node[part], dict):
                raise UserError(
                    f"Unknown key '{key}': {'.'.join(parents[: depth + 1])} has no keys below it."
                )
            node = node[part]
    if is_open or key in _COMPONENTS:
        node[last] = value
    else:
        merge(node, {last: value}, ".".join(parents), "")


def merge(node: dict[str, Any], values: dict[str, Any], key: str, source: str) -> None:
    """Lay `values` over `node`, which stands at `key`. `source` names their file in messages."""
    for name, value in values.items():
        full = f"{key}.{name}".lstrip(".")
        is_object = isinstance(value, dict) and "_target_" in value
        if name not in node and not is_object and not _is_foreign(node):
            raise UserError(
                f"{source}{': ' if source else ''}Unknown key '{full}'. {nearest(str(name), node)}"
            )
        if isinstance(node.get(name), dict) and name not in OPEN_KEYS and not is_object and value is not None:
            if not isinstance(value, dict):
                raise UserError(
                    f"{full} takes keys, not the value '{value}'. Its keys: {', '.join(node[name])}."
                )
            merge(node[name], value, full, source)
        else:
            node[name] = value


def _unknown(config: dict[str, Any], node: dict[str, Any], key: str, depth: int) -> UserError:
    parts = key.split(".")
    elsewhere = [name for name in flatten(config) if name.endswith(f".{parts[-1]}")]
    if len(elsewhere) == 1:
        return UserError(f"Unknown key '{key}'. Did you mean '{elsewhere[0]}'?")
    return UserError(
        f"Unknown key '{key}'. {nearest(parts[depth], [name for name in node if name != '_target_'])}"
    )


def flatten(node: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Dotted key -> value, for every leaf. An open mapping is one leaf."""
    leaves = {}
    for name, value in node.items():
        if isinstance(value, dict) and value and name not in OPEN_KEYS:
            leaves.update(flatten(value, f"{prefix}{name}."))
        else:
            leaves[f"{prefix}{name}"] = value
    return leaves

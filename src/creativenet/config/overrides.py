"""KEY=VALUE overrides and users' YAML files, checked against the keys that the config has."""

import functools
import itertools
import json
import re
from collections import Counter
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

Config = dict[str, Any]

# Mappings whose keys the user invents. A new value replaces the old one whole.
OPEN_KEYS = ("callbacks", "classes", "groups", "options", "space", "bands", "rename", "where")
# These hold a name, or a class by `_target_` with any of its arguments.
_COMPONENTS = ("trainer.optimizer", "trainer.schedule", "trainer.loss", "trainer.profiler")
# Keys that hold names or paths. There, 2024.10 and 1e3 are text.
_NAMES = """
output_dir dir subdir searchpath config_name name notes tags root manifest trial_table trial_table_marker
subjects sessions tasks classes groups where target by id version montage prefix rename eeg eog ecg emg misc
trigger event_column channels stream variable label_variable onset_variable to weights audio table marker rest
task eyes_closed caps triggers scores spectrum_channels forward subjects_dir contrast project entity partition
train test trial_table_rows missing_values
"""
_MOST_BYTES, _MOST_VALUES, _MOST_LEVELS = 2**20, 100_000, 30
_TOO_MUCH = f"it has more than {_MOST_LEVELS} levels, or with its aliases more than {_MOST_VALUES} values"
_WINDOWS_PATH = re.compile(r"(?:\\\\|[A-Za-z]:\\|\.\.?\\)(?!\\)")  # unless its backslashes are doubled


class UnknownKey(UserError):
    """An override names a `key` that the config lacks."""

    def __init__(self, message: str, key: str = "") -> None:
        super().__init__(message)
        self.key = key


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


def is_name(key: str) -> bool:
    """Whether the dotted `key` holds names or paths, and so is no argument of another library's class."""
    parts = set(key.split("."))
    return bool(parts.intersection(_NAMES.split())) and not parts & {"classifier", "options", "space"}


@functools.lru_cache(maxsize=512)
def _load(content: bytes | str, key: str = "") -> Any:
    """The value that this YAML gives `key`. Do not change it: it is cached, since PyYAML is slow."""
    loader = _Loader(content)
    try:
        top = loader.get_single_node()
    except RecursionError:
        raise yaml.YAMLError(_TOO_MUCH) from None
    # An alias is visited wherever it is used, so that a few lines cannot expand to millions of values.
    waiting, visits = [(top, key, False, 0)], itertools.count()
    while waiting:
        node, place, is_key, depth = waiting.pop()
        if depth > _MOST_LEVELS or next(visits) > _MOST_VALUES:
            raise yaml.YAMLError(_TOO_MUCH)
        if isinstance(node, yaml.SequenceNode):
            waiting += [(child, place, False, depth + 1) for child in node.value]
        elif isinstance(node, yaml.MappingNode):
            names = Counter(name.value for name, _ in node.value if isinstance(name, yaml.ScalarNode))
            if twice := [name for name, count in names.items() if count > 1 and name != "<<"]:
                raise yaml.YAMLError(f"'{twice[0]}' stands twice below line {node.start_mark.line}")
            for name, child in node.value:
                below = f"{place}.{name.value}" if isinstance(name, yaml.ScalarNode) else place
                waiting += [(name, place, True, depth + 1), (child, below, False, depth + 1)]
        elif node and (is_key or is_name(place)) and _loses_its_spelling(node.value):
            node.tag = "tag:yaml.org,2002:str"
    return top and loader.construct_document(top)


def _loses_its_spelling(text: str) -> bool:
    """Whether `text` reads as a number that would be written differently, as 2024.10, 1e3 and +1 do."""
    try:
        return text != str(int(text) if text.lstrip("+-").isdigit() else float(text)) or text[-1].isalpha()
    except ValueError:
        return False


def _content(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}. Check the path.") from None
    if len(content) > _MOST_BYTES:
        raise UserError(
            f"{path} is larger than {_MOST_BYTES // 2**20} MB, so it is no config. Check the path."
        )
    return content


def read_yaml(path: Path) -> Config:
    """The settings in a file. One that is too large or too deep is refused before it is expanded."""
    try:
        body = _load(_content(path))
    except yaml.reader.ReaderError:
        raise UserError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except (yaml.YAMLError, ValueError) as error:
        cause = " ".join(str(error).replace('in "<byte string>",', "at").split())
        raise UserError(f"{path} is not valid YAML: {cause}") from None
    if not isinstance(body, dict):
        raise UserError(f"{path} holds no settings. Write one 'key: value' on each line.")
    return dict(copied(body))


def package_of(path: Path) -> str | None:
    """As in the header `# @package _global_`."""
    content = _content(path)
    lines = (line.strip() for line in content.decode(json.detect_encoding(content), "replace").splitlines())
    comments = itertools.takewhile(lambda line: line[:1] in ("", "#"), lines)
    return next((found[1] for line in comments if (found := re.match(r"#\s*@package\s+(\S+)", line))), None)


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
        parsed = None if _is_one_path(self.text) or _WINDOWS_PATH.match(self.text) else _parsed(self.text)
        return len(_split(self.text)) > 1 or bool(parsed and parsed.is_sweep_override())

    def variants(self, choices: Sequence[str] | None = None) -> list[str]:
        """One override for each value of a sweep. `choices` are those of the group that the key names."""
        texts = _split(self.text)  # Hydra would respell them
        if len(texts) == 1 and self.is_sweep and (parsed := _parsed(self.text)):
            if isinstance(values := parsed.value(), IntervalSweep):
                raise UserError(
                    f"{self}: -m runs a grid, so list the values, or use range(). To search an interval, use "
                    "search=optuna with search.space."
                )
            if not isinstance(values, Glob):
                texts = list(parsed.sweep_string_iterator())
            elif choices is None:
                raise UserError(f"{self}: glob() picks among a group's choices, and {self.key} is no group.")
            elif not (texts := values.filter(list(choices))):
                raise UserError(f"{self} matches no choice. Choose from: {', '.join(choices)}.")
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
                return copied(_load(spaced, self.key))
            except (yaml.YAMLError, ValueError):
                raise UserError(
                    f"{self.key}={self.text} cannot be read. Check its brackets and quotes."
                ) from None
        if parsed is None or re.fullmatch(r"\d+(_\d+)+", self.text):
            return self.text
        return self.text if is_name(self.key) and _loses_its_spelling(self.text) else copied(parsed.value())


@functools.lru_cache(maxsize=4096)
def _parsed(text: str) -> HydraOverride | None:
    """None where Hydra's grammar fails, as on paths with brackets or accents."""
    try:
        return OverridesParser.create().parse_override(f"key={text}")
    except (HydraException, RecursionError):
        return None


def _split(text: str) -> list[str]:
    """At the commas that stand outside brackets, quotes and paths."""
    if _is_one_path(text):
        return [text]
    if _WINDOWS_PATH.match(text):
        return re.split(f",(?={_WINDOWS_PATH.pattern})", text)
    parts, depth = [""], 0
    for piece in re.findall(r"""'[^']*'|"[^"]*"|\\.|.""", text, re.S):
        depth += (piece in ("[", "{", "(")) - (piece in ("]", "}", ")"))
        if piece == "," and not depth:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts]


def _is_one_path(text: str) -> bool:
    """Whether the commas of `text` lie in the name of a file or folder that exists."""
    if head := re.match(r".*,[^/\\]*", text):
        with suppress(OSError, RuntimeError):  # too long for a name, or nobody's home
            return Path(head[0]).expanduser().exists()
    return False


def copied(node: Any) -> Any:
    """A copy in which no two keys share a value, as they do after a YAML alias."""
    if isinstance(node, Mapping):
        return {key: copied(value) for key, value in node.items()}
    return [copied(value) for value in node] if isinstance(node, list | tuple) else node


def setting(config: Mapping[str, Any], key: str) -> Any:
    """The value at the dotted `key`, or None."""
    node: Any = config
    for part in filter(None, key.split(".")):
        node = node.get(part) if isinstance(node, Mapping) else None
    return node


def deep_update(node: Config, values: Mapping[str, Any]) -> None:
    """Lay `values` over `node` key by key, with no check."""
    for name, value in values.items():
        if isinstance(value, Mapping) and isinstance(node.get(name), dict):
            deep_update(node[name], value)
        else:
            node[name] = copied(value)


def _is_foreign(node: Mapping[str, Any]) -> bool:
    """Whether `node` holds the arguments of another library's class, which knows its own."""
    return not str(node.get("_target_", "creativenet.")).startswith("creativenet.")


def assign(config: Config, override: Override) -> None:
    """`~key` removes an entry of an open mapping or a foreign class's argument, and nulls all else."""
    *parents, last = override.key.split(".")
    node = setting(config, ".".join(parents))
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


def set_key(config: Config, key: str, value: Any, is_open: bool = False) -> None:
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
                above = ".".join(parents[: depth + 1])
                raise UnknownKey(f"Unknown key '{key}': {above} has no keys below it.", key)
            node = node[part]
    if is_open or key in _COMPONENTS:
        node[last] = value
    else:
        merge(node, {last: value}, ".".join(parents), "")


def merge(node: Config, values: Config, key: str, source: str) -> None:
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


def _unknown(config: Config, node: Config, key: str, depth: int) -> UserError:
    parts = key.split(".")
    elsewhere = [name for name in flatten(config) if name.endswith(f".{parts[-1]}")]
    if len(elsewhere) == 1:
        return UnknownKey(f"Unknown key '{key}'. Did you mean '{elsewhere[0]}'?", key)
    hint = nearest(parts[depth], [name for name in node if name != "_target_"])
    return UnknownKey(f"Unknown key '{key}'. {hint}", key)


def flatten(node: Config, prefix: str = "") -> Config:
    """Dotted key -> value, for every leaf. An open mapping is one leaf."""
    leaves = {}
    for name, value in node.items():
        if isinstance(value, dict) and value and name not in OPEN_KEYS:
            leaves.update(flatten(value, f"{prefix}{name}."))
        else:
            leaves[f"{prefix}{name}"] = value
    return leaves

"""KEY=VALUE words and users' YAML files, checked against the keys that the config has."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override as HydraOverride
from hydra.errors import HydraException

from creativenet.errors import UserError, nearest

# Mappings whose keys the user invents. A new value replaces the old one whole.
OPEN_KEYS = ("callbacks", "classes", "groups", "options", "space", "bands", "rename")
# These hold a name, or a class by `_target_` with any of its arguments.
_COMPONENTS = ("trainer.optimizer", "trainer.schedule", "trainer.loss", "trainer.profiler")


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


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        body = yaml.load(path.read_bytes(), _Loader)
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

    def variants(self) -> list[str]:
        parsed = self._hydra()
        texts = list(parsed.sweep_string_iterator()) if parsed and parsed.is_discrete_sweep() else [self.text]
        return [f"{self.prefix}{self.key}={text}" for text in texts]

    def value(self) -> Any:
        parsed = self._hydra()
        if parsed and parsed.is_sweep_override():
            raise UserError(
                f"{self.key}={self.text} has several values. Add -m to run each of them, "
                f"or write a list as '{self.key}=[{self.text}]'."
            )
        if self.text[:1] in ("[", "{"):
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
        return parsed.value()

    def _hydra(self) -> HydraOverride | None:
        """None where Hydra's grammar fails, as on paths with brackets or accents."""
        try:
            return OverridesParser.create().parse_override(f"key={self.text}")
        except HydraException:
            return None


def assign(config: dict[str, Any], override: Override) -> None:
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
        if name not in node and not is_object:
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

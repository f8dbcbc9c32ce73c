"""Reads the descriptions of config keys, choices and warnings from where the code declares them.

| of | stands in |
|---|---|
| a key of a settings class | the docstring below its field |
| an argument of one of our estimators | the Parameters section of the class's docstring |
| a key that no class holds, such as `seed` | the comment above it in `conf/` |
| a config group | the comment beside it in a defaults list |
| a choice of a group | the comment that opens its file |
| a warning | the Warns section of the docstring of a module that raises it |
"""

import ast
import dataclasses
import inspect
import itertools
import re
import typing
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import creativenet
from creativenet.config.compose import CONF, choices, compose, groups
from creativenet.config.layers import BUDGET_KEYS
from creativenet.config.overrides import read_yaml
from creativenet.config.stored import trains_network
from creativenet.files import plain
from creativenet.settings import locate

PACKAGE = Path(creativenet.__file__).parent
COMMANDS = ("train", "pretrain", "analyze", "simulate")  # those with a primary config
GROUPS = {group: root for root in reversed(COMMANDS) for group in groups(root)}
_CLASSES = {
    "data": "creativenet.recordings.study.DataSettings",
    "trainer": "creativenet.models.training.TrainerSettings",
}


@dataclass
class Key:
    """A config key. `values` holds its value after each override that gives it one, such as `split=loso`."""

    path: str
    description: str
    annotation: Any = None
    owner: type | None = None  # the class that describes it
    values: dict[str, Any] = field(default_factory=dict)
    in_file: bool = False  # whether any shipped file lists it; the others need a +


def section(docstring: str | None, title: str) -> dict[str, str]:
    """The entries of a numpydoc section: each name, and its description on one line."""
    body = re.search(rf"^{title}\n-+\n(.*?)(?=^\w[\w ]*\n-{{3,}}$|\Z)", docstring or "", re.M | re.S)
    entries = re.findall(r"^(\w+).*\n?((?: +.*\n?)*)", body[1] if body else "", re.M)
    return {name: " ".join(text.split()) for name, text in entries}


@cache
def _syntax(path: Path) -> ast.Module:
    return ast.parse(path.read_text(encoding="utf-8"))


@cache
def field_docstrings(kind: type) -> dict[str, str]:
    """The docstrings below the fields that this very class declares."""
    if not kind.__module__.startswith("creativenet."):
        return {}
    classes = (node for node in _syntax(Path(inspect.getfile(kind))).body if isinstance(node, ast.ClassDef))
    body = next(node.body for node in classes if node.name == kind.__name__)
    return {
        ast.unparse(above.target): " ".join(str(below.value.value).split())
        for above, below in itertools.pairwise(body)
        if isinstance(above, ast.AnnAssign) and isinstance(below, ast.Expr)
        if isinstance(below.value, ast.Constant)
    }


def class_keys(kind: type, prefix: str) -> Iterator[tuple[Key, Any]]:
    """Each key of a settings class or an estimator, with the class's own default."""
    if not dataclasses.is_dataclass(kind):
        described = section(inspect.getdoc(kind), "Parameters")
        for name, parameter in inspect.signature(kind).parameters.items():
            if name != "random_state":  # the run's seed sets it
                key = Key(f"{prefix}.{name}", described.get(name, ""), parameter.annotation, kind)
                yield key, parameter.default
        return
    hints = typing.get_type_hints(kind, include_extras=True)
    for one in dataclasses.fields(kind):
        owner = next((base for base in kind.__mro__ if one.name in field_docstrings(base)), kind)
        if one.name != "name" or "name" in field_docstrings(owner):  # elsewhere it repeats the choice's
            default = one.default if one.default_factory is dataclasses.MISSING else one.default_factory()
            description = field_docstrings(owner).get(one.name, "")
            key = Key(f"{prefix}.{one.name}", description, hints[one.name], owner)
            yield key, None if default is dataclasses.MISSING else plain(default)


def _walk(node: Any, prefix: str, kind: Any = None) -> Iterator[tuple[Key, Any]]:
    """The keys of a part of a composed config. The classes of other libraries have their own manuals."""
    if not isinstance(node, Mapping):
        return
    if target := node.get("_target_") or _CLASSES.get(prefix):
        if not target.startswith("creativenet."):
            return
        kind = locate(target, prefix)
    if not (target or dataclasses.is_dataclass(kind)):  # names of the user's choosing: steps, members
        for name, child in node.items():
            yield from _walk(child, f"{prefix}.{'NAME' if prefix == 'model.members' else name}")
        return
    for key, default in class_keys(kind, prefix):
        name = key.path.rpartition(".")[2]
        key.in_file = name in node
        yield key, node.get(name, default)
        yield from _walk(node.get(name, default), key.path, key.annotation)


@cache
def composed(root: str, overrides: str) -> dict[str, Any]:
    """The config after these overrides, on recordings: a simulated study would shorten the training."""
    group, _, name = overrides.partition("=")
    if group not in ("model", "trainer"):
        file = read_yaml(CONF / group / f"{name}.yaml")
        if "defaults" not in file:  # it stands alone, and Hydra is slow
            return {group: file}
    own_data = ["data=folder"] if root == "train" and not overrides.startswith("data=") else []
    return compose(root, [*own_data, *overrides.split()])


@cache
def group_keys(group: str) -> list[Key]:
    """The keys of all of a group's choices, with the values that those choices, or the models, give them."""
    overrides = [f"{group}={name}" for name in choices(group)]
    if group in ("model", "datamodule", "trainer"):
        overrides += [f"model={name}" for name in choices("model") if group != "model"]
        overrides += [f"model={model} datamodule={datamodule}" for model, datamodule in _pairings()]
    found: dict[tuple[str, type | None], Key] = {}
    for override in overrides if group != "experiment" else ():
        config = composed(GROUPS[group], override)
        if group == "trainer" and not trains_network(config.get("model", {})):
            continue
        for key, value in _walk(config[group], group):
            known = found.setdefault((key.path, key.owner), key)
            known.values.setdefault(override, value)
            known.in_file |= key.in_file
    # A blend's members repeat the keys of the other models.
    plain_keys = {
        (key.path.rpartition(".")[2], key.owner) for key in found.values() if "NAME" not in key.path
    }
    keys = [
        key
        for key in found.values()
        if "NAME" not in key.path or (key.path.rpartition(".")[2], key.owner) not in plain_keys
    ]
    return keys + _scales() if group == "trainer" else keys


def _pairings() -> list[tuple[str, str]]:
    """The models that have other values on one datamodule."""
    files = {model: read_yaml(CONF / "model" / f"{model}.yaml") for model in choices("model")}
    return [
        (model, datamodule)
        for model, file in files.items()
        for datamodule, values in file.get("with_datamodule", {}).items()
        if values.keys() - BUDGET_KEYS
    ]


def _scales() -> list[Key]:
    """These are used up while the config is composed, so no class holds them."""
    files = {name: CONF / "trainer" / f"{name}.yaml" for name in choices("trainer")}
    description = " ".join(filter(None, (comment_above(file, "scale") for file in files.values())))
    values = {f"trainer={name}": read_yaml(file).get("scale") for name, file in files.items()}
    simulated = "In a study's file only. " + comment_above(
        CONF / "data" / "story.yaml", "budget_if_simulated"
    )
    return [
        Key("trainer.scale", description, dict[str, float], values=values, in_file=True),
        Key("budget_if_simulated", simulated, str, values=dict.fromkeys(values, "quick"), in_file=True),
    ]


def top_keys(root: str) -> list[Key]:
    """The keys of a command that belong to no group."""
    file = CONF / f"{root}.yaml"
    return [
        Key(name, comment_above(file, name), values={root: value}, in_file=True)
        for name, value in read_yaml(file).items()
        if name not in ("defaults", *GROUPS, *BUDGET_KEYS)
    ]


def _comment(lines: str) -> str:
    return " ".join(line.lstrip("# ") for line in lines.splitlines() if not line.startswith("# @"))


def comment_above(file: Path, key: str) -> str:
    found = re.search(rf"((?:^#.*\n)*)^{key}:", file.read_text(encoding="utf-8"), re.M)
    return _comment(found[1]) if found else ""


def describe_group(group: str) -> str:
    found = re.search(
        rf"- {group}: \w+ +# (.*)", (CONF / f"{GROUPS[group]}.yaml").read_text(encoding="utf-8")
    )
    return found[1] if found else ""


def choice_file(group: str, name: str) -> tuple[str, str]:
    """A choice's description, and the rest of its file."""
    text = (CONF / group / f"{name}.yaml").read_text(encoding="utf-8")
    opening = re.match(r"(?:#.*\n)*", text)
    assert opening
    headers = "".join(line for line in opening[0].splitlines(keepends=True) if line.startswith("# @"))
    return _comment(opening[0]), headers + text[opening.end() :]


def modules() -> dict[str, ast.Module]:
    """The package's modules, by their paths inside it."""
    return {path.relative_to(PACKAGE).as_posix(): _syntax(path) for path in sorted(PACKAGE.rglob("*.py"))}


def warnings() -> list[tuple[str, str, str]]:
    """Each warning's code, its description, and the module that describes it."""
    return [
        (code, description, path)
        for path, module in modules().items()
        for code, description in section(ast.get_docstring(module), "Warns").items()
    ]

"""The reference of config keys, as Markdown."""

import dataclasses
import inspect
import json
import re
import types
import typing
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Annotated, Any, Literal

from descriptions import (
    COMMANDS,
    GROUPS,
    Key,
    choice_file,
    class_keys,
    composed,
    describe_group,
    group_keys,
    top_keys,
)

from creativenet.config.compose import CONF, choices
from creativenet.config.overrides import read_yaml
from creativenet.preprocessing.steps import SHIPPED

_TYPES = {bool: "true or false", int: "integer", float: "number", str: "text", type(None): "null"}
_BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}
_MOST_VALUES = 8  # with more, the defaults are left to the choices' files
_USUAL = {"data=folder", "preprocess=minimal", "trainer=default"}  # their values are given first
# Headings for the keys that many choices share. Other classes go by their names.
_HEADINGS = {
    "Paradigm": "Simulated studies",
    "Classical": "Features and a classifier",
    "Covariances": "Covariance models",
    "Network": "Every network",
    "Csp": "CSP models",
    "Divergence": "Divergence models",
}


def entry(term: str, aside: str, *paragraphs: str, anchor: str = "") -> str:
    """One item of a definition list."""
    attributes = f".term #{anchor}" if anchor else ".term"
    head = f"[`{term}`]{{{attributes}}}" + (f" [{aside}]{{.aside}}" if aside else "")
    return f"{head}\n: " + "\n\n  ".join(filter(None, paragraphs)) + "\n"


def type_text(annotation: Any) -> str:
    """An annotation in the words of a YAML file."""
    origin, arguments = typing.get_origin(annotation), typing.get_args(annotation)
    if origin is Annotated:
        rules = [rule for info in arguments[1:] for rule in getattr(info, "metadata", ())]
        bounds = [
            f"{sign} {getattr(rule, name):g}"
            for rule in rules
            for name, sign in _BOUNDS.items()
            if hasattr(rule, name) and getattr(rule, name) < 2**31
        ]
        return f"{type_text(arguments[0])} {' and '.join(bounds)}".strip()
    if origin in (typing.Union, types.UnionType):
        return " | ".join(filter(None, map(type_text, arguments)))
    if origin is Literal:
        return " | ".join(dict.fromkeys(f"`{value}`" for value in arguments))
    if origin is tuple:
        item = type_text(arguments[0])
        return f"{'list' if arguments[-1] is ... else 'pair'} of {f'({item})' if '|' in item else item}"
    return "mapping" if origin is dict else _TYPES.get(annotation, "")


def value_text(value: Any) -> str:
    """A value as it is typed in an override."""
    return "`" + json.dumps(value, ensure_ascii=False, separators=(",", ":")).replace('"', "") + "`"


def _names(overrides: Iterable[str], group: str) -> str:
    own = (re.fullmatch(rf"{group}=(\w+)|.*", override) for override in overrides)
    return ", ".join(f"`{found[1] or found[0]}`" for found in own if found)


def _defaults(key: Key, group: str) -> str:
    by_value = defaultdict(list)
    for override, value in key.values.items():
        by_value[value_text(value)].append(override)

    def rank(text: str) -> tuple[bool, int]:
        own = [override for override in by_value[text] if re.fullmatch(rf"{group}=\w+", override)]
        return bool(_USUAL & set(by_value[text])), len(own)

    usual, *others = sorted(by_value, key=rank, reverse=True)
    if "_target_" in "".join(by_value):
        return ""
    if len(others) >= _MOST_VALUES:
        return f"Default: {usual}, unless a choice sets its own."
    named = {text: f"{text} for {_names(by_value[text], group)}" for text in by_value}
    is_plain = not others or rank(usual) > (False, 2)
    return "Default: " + "; ".join([usual if is_plain else named[usual], *(named[text] for text in others)])


def _key_entry(key: Key, group: str) -> str:
    adding = "" if key.in_file else f" No shipped file lists it, so set it as `+{key.path}=VALUE`."
    defaults = _defaults(key, group)
    return entry(
        key.path, type_text(key.annotation), key.description + adding, defaults and f"[{defaults}]{{.aside}}"
    )


def _takers(keys: Sequence[Key], group: str) -> list[str]:
    """The group's choices that have any of these keys."""
    return [name for name in choices(group) if any(f"{group}={name}" in key.values for key in keys)]


def _keys(group: str) -> Iterator[str]:
    """Sections of keys that belong to the same choices. Those that every choice has come first."""
    keys = group_keys(group)
    nested = {key.path: key.description for key in keys if dataclasses.is_dataclass(key.annotation)}
    sections = defaultdict(list)
    for key in keys:
        if key.path not in nested:
            parent = key.path.rpartition(".")[0]
            sections[parent if parent in nested else "", tuple(_takers([key], group))].append(key)
    everyone = tuple(choices(group))
    for (parent, names), members in sorted(sections.items(), key=lambda item: _place(*item[0], everyone)):
        title = parent or _title(names, everyone, members[0])
        yield f"### {title}\n"
        if parent:
            yield nested[parent] + "\n"
        if names != everyone and title != ", ".join(names):
            yield f"For {', '.join(f'`{name}`' for name in names)}.\n"
        yield from (_key_entry(key, group) for key in members)


def _place(parent: str, names: tuple[str, ...], everyone: tuple[str, ...]) -> tuple[Any, ...]:
    return (-len(names) if len(names) > 3 or names == everyone else 0), names, bool(parent)


def _title(names: tuple[str, ...], everyone: tuple[str, ...], first: Key) -> str:
    if names == everyone:
        return "Every choice"
    if len(names) <= 3:
        return ", ".join(names)
    if len(missing := [name for name in everyone if name not in names]) <= 2:
        return f"All but {' and '.join(missing)}"
    name = getattr(first.owner, "__name__", "")
    return _HEADINGS.get(name, name)


def _steps() -> Iterator[str]:
    """A preset names its steps as it likes, so the keys are listed by class."""
    used = defaultdict(list)
    for preset in choices("preprocess"):
        for name, step in composed("train", f"preprocess={preset}")["preprocess"].items():
            used[step["_target_"].rpartition(".")[2]].append((preset, name, step))
    for title, kind in SHIPPED.items():
        names = list(dict.fromkeys(name for _, name, _ in used[title]))
        yield f"### {title}\n\n{inspect.getdoc(kind)}\n".replace("BAD_<reason>", "`BAD_<reason>`")
        called = " and ".join(f"`{name}`" for name in names)
        yield f"[`_target_: creativenet.{title}`. The presets call it {called}.]{{.aside}}\n"
        for key, default in class_keys(kind, f"preprocess.{names[0] if len(names) == 1 else 'STEP'}"):
            key.in_file, last = True, key.path.rpartition(".")[2]
            for preset, name, step in used[title]:
                values = [other.get(last, default) for _, same, other in used[title] if same == name]
                label = name if values.count(values[0]) == len(values) else f"{name} in {preset}"
                key.values[f"preprocess={preset}" if len(names) == 1 else label] = step.get(last, default)
            yield _key_entry(key, "preprocess")


def folded(title: str, language: str, text: str) -> str:
    """A file that opens on a click."""
    return f"<details><summary>{title}</summary>\n\n```{language}\n{text}```\n\n</details>\n"


def _file(path: str, text: str) -> str:
    return folded(f"conf/{path}.yaml", "yaml", text)


def _choices(group: str) -> Iterator[str]:
    default = _default_choice(group)
    for name in choices(group):
        description, text = choice_file(group, name)
        if group == "preprocess" and (steps := composed("train", f"preprocess={name}")[group]):
            description += f" Steps: {', '.join(f'`{step}`' for step in steps)}."
        yield entry(f"{group}={name}", "the default" if name == default else "", description)
        yield _file(f"{group}/{name}", text)
    if shared := sorted((CONF / group).glob("_*.yaml")):
        yield "The choices build on these files:\n"
        yield from (_file(f"{group}/{path.stem}", path.read_text(encoding="utf-8")) for path in shared)


def _default_choice(group: str) -> str | None:
    defaults = read_yaml(CONF / f"{GROUPS[group]}.yaml")["defaults"]
    chosen = next(item[group] for item in defaults if isinstance(item, dict) and group in item)
    return None if group == "datamodule" else chosen  # every model picks its own


def group_page(group: str) -> str:
    parts = ["## Choices\n", *_choices(group)]
    if group == "preprocess":
        parts += ["## Steps\n", *_steps()]
    elif keys := list(_keys(group)):
        parts += ["## Keys\n", *keys]
    if group == "search":
        parts.append("## Each model's space\n")
        for path in sorted((CONF / "search" / "spaces").glob("*.yaml")):
            parts.append(_file(f"search/spaces/{path.stem}", path.read_text(encoding="utf-8")))
    return "\n".join(parts)


def groups_table() -> str:
    rows = [
        f"| [`{group}`](config/{group}.md) | {describe_group(group)}<br>"
        f"[{', '.join(choices(group))}]{{.aside}} |"
        for group in sorted(GROUPS)
    ]
    pages = ["run", *sorted(GROUPS)]
    toctree = ["```{toctree}", ":hidden:", "", *(f"config/{page}" for page in pages), "```"]
    return "\n".join(["| group | what it picks, and its choices |", "|---|---|", *rows, "", *toctree])


def top_page() -> str:
    parts = []
    for root in COMMANDS:
        parts.append(f"## creativenet {root}\n")
        for key in top_keys(root):
            parts.append(entry(key.path, "", key.description, f"[{_defaults(key, root)}]{{.aside}}"))
    return "\n".join(parts)

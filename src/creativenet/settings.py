"""Plain config mappings to checked, frozen dataclasses."""

import dataclasses
import importlib
import inspect
import pkgutil
import typing
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Annotated, Any, TypeVar

from pydantic import ConfigDict, Field, TypeAdapter, ValidationError

from creativenet.errors import UserError, nearest
from creativenet.targets import MODULES, class_name

T = TypeVar("T")

Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Fraction = Annotated[float, Field(gt=0, lt=1)]
Count = Annotated[int, Field(ge=1)]


class Settings:
    """Base of every frozen dataclass that is filled from a config: it forbids unknown keys.

    Rules that span several fields go in `__post_init__`, and raise `UserError`.
    """

    __pydantic_config__ = ConfigDict(extra="forbid", coerce_numbers_to_str=True, allow_inf_nan=False)


def parse(kind: type[T], values: Mapping[str, Any], key: str) -> T:
    """Check `values`, found at the config key `key`, against the dataclass `kind`."""
    try:
        return typing.cast(T, _adapter(typing.cast(Any, kind)).validate_python(dict(values)))
    except ValidationError as error:
        raise UserError(_explain(kind, error, key)) from None


def instantiate(values: Mapping[str, Any], key: str) -> Any:
    """Build the object that `values["_target_"]` names, from the other values."""
    arguments = {name: value for name, value in values.items() if name != "_target_"}
    target = locate(str(values.get("_target_", "")), f"{key}._target_")
    if inspect.isclass(target) and issubclass(target, Settings):
        return parse(target, arguments, key)
    try:
        return target(**arguments)
    except TypeError as error:
        raise UserError(f"{key}: {values['_target_']} does not take these settings ({error}).") from None


def locate(name: str, key: str) -> Any:
    """The class or function with the dotted `name`. Our own classes are found by `targets`."""
    if ours := class_name(name):
        name = f"creativenet.{MODULES[ours]}.{ours}"
    try:
        # With a colon, an error inside the module is reported as itself, and not as a missing attribute.
        module, _, attribute = name.rpartition(".")
        return pkgutil.resolve_name(name if ":" in name else f"{module}:{attribute}")
    except (ImportError, AttributeError, ValueError) as error:
        raise UserError(
            f"{key}: cannot import '{name}' ({error}). Give the dotted name of a class that is installed, "
            "or whose folder is on PYTHONPATH."
        ) from None


def dotted_name(kind: Any) -> str:
    """A class's public name: `sklearn.svm.SVC`, not `sklearn.svm._classes.SVC`."""
    parts, name = kind.__module__.split("."), kind.__qualname__
    for depth in range(1, len(parts)):
        package = ".".join(parts[:depth])
        if getattr(importlib.import_module(package), name, None) is kind:
            return f"{package}.{name}"
    return f"{kind.__module__}.{name}"


def importable_name(code: Any) -> str | None:
    """The name under which `locate` finds `code` again, if there is one. A run stores names, not objects."""
    with suppress(AttributeError, ImportError, ValueError):
        if pkgutil.resolve_name(name := dotted_name(code)) is code:
            return name
    return None


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _explain(kind: Any, error: ValidationError, key: str) -> str:
    problem = error.errors()[0]
    path = [str(part) for part in problem["loc"]]
    name = ".".join(filter(None, [key, *path]))
    if problem["type"] == "missing":
        return f"{name} has no value. Set it, as in {name}=VALUE."
    if problem["type"] == "unexpected_keyword_argument":
        for part in path[:-1]:
            kind = typing.get_type_hints(kind).get(part) if dataclasses.is_dataclass(kind) else None
        known = [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
        return f"Unknown key '{name}'. {nearest(path[-1], known) if known else 'Remove it.'}"
    if problem["type"] in ("tuple_type", "list_type"):
        return f"{name}={problem['input']} is not a list. Write it as '{name}=[{problem['input']}]'."
    return f"{name}={problem['input']!r} is not valid. {problem['msg']}."

"""Telling pieces of code apart, so that no cache serves one with another's output."""

import ast
import hashlib
import inspect
import sys
import sysconfig
import textwrap
from collections.abc import Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from types import CodeType
from typing import Any

from creativenet.files import file_sha256, fingerprint

_PACKAGE = Path(__file__).parent
_LIBRARIES = (*(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")), str(_PACKAGE))


def is_shipped(kind: type) -> bool:
    return kind.__module__.partition(".")[0] == "creativenet"


def code_identity(kind: type) -> list[str]:
    """A class's name and a hash of its code, for cache keys: editing the class must take effect.

    The user's own code counts as it is loaded, with the functions and values that it names: a class in a
    notebook has no file, and a file can change after it was imported.
    """
    return [kind.__qualname__, hashlib.sha256(repr(list(_parts(kind, {}))).encode()).hexdigest()]


def own_source(code: Any) -> str | None:
    """A hash of the source of a user's class or function, less comments and layout, if it has a file.

    Unlike `code_identity` it holds on any machine, and sees nothing beyond that one definition.
    """
    try:
        if inspect.getfile(code).startswith(_LIBRARIES):
            return None
        return fingerprint(ast.unparse(ast.parse(textwrap.dedent(inspect.getsource(code)))))
    except (OSError, TypeError, SyntaxError):
        return None


def _parts(value: Any, seen: dict[int, Any]) -> Iterator[Any]:
    if value is None or isinstance(value, str | bytes | int | float | complex | Path):
        yield value
    elif id(value) not in seen:
        seen[id(value)] = value  # held, so that its id is not used again
        for part in _contents(value):
            yield from _parts(part, seen)


def _contents(value: Any) -> list[Any]:
    if isinstance(value, Mapping):
        return [part for item in value.items() for part in item]
    if isinstance(value, list | tuple | set | frozenset):
        return list(value) if isinstance(value, list | tuple) else sorted(map(repr, value))
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if not (inspect.isclass(value) or inspect.isfunction(value) or inspect.ismodule(value)):
        if hasattr(value, "dtype") and hasattr(value, "tolist"):
            return [repr(value.tolist())]
        return [type(value), *(getattr(value, name, None) for name in ("__func__", "fget", "func"))]
    module = value if inspect.ismodule(value) else sys.modules.get(value.__module__)
    file, name = getattr(module, "__file__", None) or "", getattr(value, "__qualname__", value.__name__)
    bases = getattr(value, "__bases__", ())
    if file.startswith(_LIBRARIES) and getattr(module, "__name__", "") != "__main__":
        return [name, _installed_sha256(file), bases]
    if inspect.ismodule(value):
        return [name, file_sha256(Path(file)) if Path(file).is_file() else ""]
    if inspect.isclass(value):
        own = {key: item for key, item in vars(value).items() if key[:2] != "__" or inspect.isfunction(item)}
        return [name, bases, own]
    named = [value.__globals__.get(one) for one in _names(value.__code__)]
    cells = [cell.cell_contents for cell in value.__closure__ or ()]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, named]


def _names(code: CodeType) -> list[str]:
    inner = [name for one in code.co_consts if isinstance(one, CodeType) for name in _names(one)]
    return [*code.co_names, *inner]


@cache
def _installed_sha256(file: str) -> str:
    return file_sha256(Path(file)) if Path(file).is_file() else ""

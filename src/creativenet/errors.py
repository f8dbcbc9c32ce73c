"""Mistakes that the user can fix."""

import difflib
import importlib
from collections.abc import Iterable, Sequence
from types import ModuleType


class UserError(Exception):
    """A mistake in the settings or the data, which the user can fix.

    Its message names the file or key, the cause and the remedy. A command prints it and exits with status 2.
    """


def nearest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the closest of `choices`, or lists them when none is close."""
    known = [str(choice) for choice in choices]
    close = difflib.get_close_matches(name, known, n=1)
    return f"Did you mean '{close[0]}'?" if close else f"Choose from: {', '.join(known) or '(nothing)'}."


def some(names: Sequence[str], most: int = 3) -> str:
    """A list short enough for a message."""
    if len(names) <= most + 1:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise UserError(
            f"This needs {module}, which could not be imported ({error}). "
            f"Install the '{extra}' extra: in the CreativeNet folder, run pip install \".[{extra}]\"."
        ) from error

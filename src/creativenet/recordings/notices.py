"""What a reader had to assume or leave out, and what it found wrong with a file that it could still read."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

_logger = logging.getLogger(__name__)
_said: set[tuple[Path, str]] = set()
_problems: ContextVar[dict[str, str | None] | None] = ContextVar("problems", default=None)
_held: ContextVar[list[tuple[Path, str]] | None] = ContextVar("held", default=None)


def notice(path: Path, message: str) -> None:
    """Log `message` for the first file of a folder that it applies to."""
    if (held := _held.get()) is not None:
        held.append((path, message))
    elif (path.parent, message) not in _said:
        _said.add((path.parent, message))
        _logger.info("%s: %s", path.name, message)


@contextmanager
def held_notices() -> Iterator[list[tuple[Path, str]]]:
    """Yield a list that takes the arguments of each `notice` inside the block, to be given later."""
    held: list[tuple[Path, str]] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def problem(path: Path, message: str, remedy: str | None = None) -> None:
    """Report something that may change a result: to `collected_problems` if it is open, else to the log."""
    if (found := _problems.get()) is None:
        _logger.warning("%s: %s", path.name, message)
    else:
        found[message] = remedy


@contextmanager
def collected_problems() -> Iterator[dict[str, str | None]]:
    """Yield the problems of the files read inside the block, each with the KEY=VALUE that mends it."""
    found: dict[str, str | None] = {}
    token = _problems.set(found)
    try:
        yield found
    finally:
        _problems.reset(token)

"""Progress on stderr, shown only once the work has proved slow."""

import logging
import sys
import time
from collections.abc import Iterator, Sequence
from typing import TypeVar

T = TypeVar("T")

_PATIENCE_S = 1.5
_LINE_EVERY_S = 30.0  # where stderr is a log file


def track(items: Sequence[T], title: str) -> Iterator[T]:
    started, done = time.monotonic(), 0
    while done < len(items) and time.monotonic() - started < _PATIENCE_S:
        yield items[done]
        done += 1
    if done == len(items):
        return
    if not sys.stderr.isatty():
        for index in range(done, len(items)):
            if time.monotonic() - started > _LINE_EVERY_S:
                started = time.monotonic()
                logging.getLogger(__name__).info("%s: %d of %d", title, index, len(items))
            yield items[index]
        return

    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(title, total=len(items), completed=done)
        for item in items[done:]:
            yield item
            bar.advance(task)

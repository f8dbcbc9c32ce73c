"""Progress on stderr: a bar on a terminal, and a line now and then in a log file."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from datetime import timedelta
from typing import Any

log = logging.getLogger(__name__)

LOOK_EVERY_S = 2.0
LINE_EVERY_S = 20.0

_label = ContextVar("label", default="")
_display: list[Any] = []  # the bars on the terminal, while there are any
_display_lock = threading.Lock()


@contextmanager
def labelled(name: str) -> Iterator[None]:
    """Put `name` before the title of all progress in this block and thread, to tell jobs apart."""
    token = _label.set(f"{name}: ")
    try:
        yield
    finally:
        _label.reset(token)


@contextmanager
def _row(title: str, done: int, total: int) -> Iterator[tuple[Any, int]]:
    """A row of the one display. The jobs of a multirun add and remove theirs in any order."""
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    with _display_lock:
        if not _display:
            counts = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
            columns = "{task.fields[title]}", *counts, "{task.description}"
            _display.append(Progress(*columns, console=Console(stderr=True), transient=True))
            _display[0].start()
        bar = _display[0]
        row = bar.add_task("", total=total, completed=done, title=escape(title))
    try:
        yield bar, row
    finally:
        with _display_lock:
            bar.remove_task(row)
            if not bar.tasks:
                _display.pop().stop()


@contextmanager
def progress(
    title: str, done: int, total: int, look: Callable[[], str] = str
) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each item. Another thread calls `look` for a note on the work."""
    began, over, title = time.monotonic(), threading.Event(), _label.get() + title
    with ExitStack() as stack:
        on_terminal = _display or sys.stderr.isatty()  # while rich 13 shows a bar, stderr says it is none
        bar, row = stack.enter_context(_row(title, done, total)) if on_terminal else (None, 0)

        def advance() -> None:
            nonlocal done
            done += 1
            if bar:
                bar.advance(row)

        def watch() -> None:
            spoke, said = began, None
            while not over.wait(LOOK_EVERY_S):
                note, now = look(), time.monotonic()
                if bar:
                    bar.update(row, description=note)
                # With no news, as in a cluster's queue, lines come more rarely.
                elif now - spoke >= LINE_EVERY_S * (15 if said == (done, note) else 1):
                    spoke, said = now, (done, note)
                    elapsed = timedelta(seconds=round(now - began))
                    log.info("%s: %d of %d after %s%s", title, done, total, elapsed, note and f"; {note}")

        watcher = threading.Thread(target=watch, daemon=True)
        watcher.start()
        stack.callback(watcher.join)
        stack.callback(over.set)
        yield advance


def counting(title: str, total: int) -> AbstractContextManager[Callable[[], None]]:
    return progress(title, 0, total)

"""Progress on stderr: a bar on a terminal, and a line now and then in a log file."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from datetime import timedelta

log = logging.getLogger(__name__)

LOOK_EVERY_S = 2.0
LINE_EVERY_S = 20.0


@contextmanager
def progress(
    title: str, done: int, total: int, look: Callable[[], str] = str
) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each item. Another thread calls `look` for a note on the work."""
    began, over = time.monotonic(), threading.Event()
    with ExitStack() as stack:
        bar = None
        if sys.stderr.isatty():
            from rich.console import Console
            from rich.markup import escape
            from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

            columns = (
                escape(title),
                BarColumn(),
                MofNCompleteColumn(),
                TimeElapsedColumn(),
                "{task.description}",
            )
            bar = stack.enter_context(Progress(*columns, console=Console(stderr=True), transient=True))
            row = bar.add_task("", total=total, completed=done)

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

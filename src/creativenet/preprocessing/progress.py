"""Progress on stderr, shown only once the work has proved slow."""

import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_PATIENCE_S = 1.5
_LINE_EVERY_S = 20.0  # where stderr is a log file


@contextmanager
def progress(title: str, total: int) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each of the `total` items."""
    if not sys.stderr.isatty():
        yield _lines(title, total)
        return

    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

    columns = (title, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn())
    # No redirection: the bar starts from another thread, perhaps while a step has swapped stdout.
    bar = Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False, redirect_stderr=False
    )
    task, timer = bar.add_task(title, total=total), threading.Timer(_PATIENCE_S, bar.start)
    timer.start()
    try:
        yield lambda: bar.advance(task)
    finally:
        timer.cancel()
        timer.join()
        bar.stop()


def _lines(title: str, total: int) -> Callable[[], None]:
    done, last = 0, time.monotonic()

    def advance() -> None:
        nonlocal done, last
        done += 1
        if time.monotonic() - last > _LINE_EVERY_S:
            last = time.monotonic()
            logging.getLogger(__name__).info("%s: %d of %d", title, done, total)

    return advance

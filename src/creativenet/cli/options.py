"""What the commands that fit models share."""

import argparse
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from creativenet.config.placement import HELP


def add_placement(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help=HELP)


@contextmanager
def stoppable() -> Iterator[None]:
    """SIGTERM stops a command as Ctrl-C does, so that its workers and its cluster jobs end with it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)

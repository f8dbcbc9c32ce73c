"""The `creativenet` command. Each subcommand is a module in `commands/` with `add_arguments` and `run`.

Those modules import the rest of the package inside `run`, so that help and mistyped keys answer at once.
"""

import argparse
import atexit
import errno
import gc
import importlib
import io
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType

from creativenet.errors import UserError

COMMANDS = {
    "train": "train and score a model",
    "pretrain": "learn network weights from unlabelled recordings",
    "inspect": "show what is in a file or a study folder",
    "download": "fetch a public data set",
    "simulate": "write a simulated study as ordinary files",
    "benchmark": "run several models on several studies",
    "compare": "rank runs and test their differences",
    "audit": "ask what a run's score is made of",
    "explain": "show which channels, bands and times carry a score",
    "curve": "decode over time, or draw a learning curve",
    "export": "save a run's model as a decoder",
    "predict": "apply a decoder to a recording",
    "score": "score a decoder on a labelled study",
    "stream": "apply a decoder to a live LSL stream",
    "runs": "list past runs with their scores",
    "cache": "show the cache, and free it",
    "doctor": "check this installation",
    "analyze": "source maps, ensemble and music-listening analyses",
}


def command_module(name: str) -> ModuleType:
    return importlib.import_module(f"creativenet.cli.commands.{name}")


def main(argv: Sequence[str] | None = None) -> int:
    _escape_what_cannot_be_printed()
    if argv is None:  # at its end, Python would search every module of every library for garbage
        atexit.register(gc.freeze)
    words = list(sys.argv[1:] if argv is None else argv)
    name = _overview().parse_args(words[:1] or ["--help"]).command
    command = command_module(name)
    parser = argparse.ArgumentParser(
        f"creativenet {name}",
        description=command.__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    command.add_arguments(parser)
    arguments = parser.parse_intermixed_args(words[1:])
    try:
        with _logging_to_terminal(), _stoppable():
            return int(command.run(arguments) or 0)
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        return 141
    except OSError as error:
        if error.errno not in _DISK_ADVICE:
            raise
        place = f"{error.filename}: " if error.filename else ""
        print(f"Error: {place}{os.strerror(error.errno)}. {_DISK_ADVICE[error.errno]}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interrupt:
        print(f"\nStopped. {interrupt}".rstrip(), file=sys.stderr)
        return 130


_DISK_ADVICE = {
    **dict.fromkeys(
        (errno.ENOSPC, errno.EDQUOT, errno.EFBIG),
        "Free some space and run the command again; finished work is kept.",
    ),
    errno.EACCES: "Close any program that has it open, choose another path, or change its permissions.",
    **dict.fromkeys(
        (errno.EROFS, errno.ENOTDIR, errno.EISDIR, errno.EEXIST),
        "Choose another path, or change this one's permissions.",
    ),
}


def _escape_what_cannot_be_printed() -> None:
    """Redirected output on Windows is in a code page such as cp1252, which lacks most letters."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.lower().startswith("utf"):
        sys.stdout.reconfigure(errors="backslashreplace")


def _overview() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("creativenet", description="Decode brain states from EEG.")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        commands.add_parser(name, help=summary)
    return parser


@contextmanager
def _stoppable() -> Iterator[None]:
    """SIGTERM stops a command as Ctrl-C does, so that its workers and its cluster jobs end with it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    except SystemExit:  # Lightning answers SIGTERM with an exit that looks like success
        raise KeyboardInterrupt from None
    finally:
        signal.signal(signal.SIGTERM, before)


class _Terminal(logging.Handler):
    """Looks up stderr for each line, because a progress bar replaces it while it is drawn."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr)


@contextmanager
def _logging_to_terminal() -> Iterator[None]:
    """A program that calls `main` gets its own logging back afterwards."""
    logger = logging.getLogger("creativenet")
    before, level = (logger.handlers, logger.propagate), logger.level
    logger.handlers, logger.propagate = [_Terminal()], False
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.handlers, logger.propagate = before
        logger.setLevel(level)

"""Options that several commands share: those that fit a run's model again, and those that use a decoder."""

import argparse
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from creativenet.config.stored import PLACEMENT_HELP
from creativenet.errors import UserError


def add_placement(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help=PLACEMENT_HELP)
    parser.add_argument("--root", type=Path, metavar="FOLDER", help="where the recordings are, if they moved")


def placement_of(arguments: argparse.Namespace) -> list[str]:
    """The overrides that `add_placement` has read, with `--root` as one of them."""
    return [*arguments.overrides, *([f"data.root={arguments.root.absolute()}"] if arguments.root else [])]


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


def add_decoder_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="data.read.KEY=VALUE",
        help="how to read the signal (default: as in training, but for the rate, channel names, unit and "
        "scale of a stream)",
    )
    parser.add_argument(
        "--step",
        type=float,
        metavar="SECONDS",
        help="between windows (default: as in training, or a window's length if that cut one for each event)",
    )
    parser.add_argument(
        "--smooth",
        type=float,
        metavar="SECONDS",
        help="time constant of an exponential moving average of the past probabilities",
    )
    parser.add_argument(
        "--trust",
        action="append",
        default=[],
        metavar="NAME",
        help="let the decoder run this class of yours; OLD=NEW finds one that has moved",
    )
    aligning = parser.add_argument_group("for a decoder trained with align=calibration or transductive")
    aligning.add_argument(
        "--calibrate",
        type=float,
        metavar="SECONDS",
        help="align on the opening stretch, which gets no predictions",
    )
    aligning.add_argument(
        "--calibration",
        type=Path,
        metavar="RECORDING",
        help="align on this other recording of the person; with --calibrate, on its opening stretch",
    )
    aligning.add_argument(
        "--subject", metavar="S", help="use the stored alignment of this subject of the run"
    )


def read_changes(words: list[str]) -> dict[str, Any]:
    """`data.read.KEY=VALUE` overrides, as KEY -> value."""
    from creativenet.config.overrides import Override

    changes = {}
    for word in words:
        if "=" not in word:
            raise UserError(f"'{word}' is one argument too many. Give one decoder and one signal at a time.")
        override = Override.parse(word)
        if not override.key.startswith("data.read."):
            raise UserError(
                f"{override.key} was fixed in training. Only data.read keys can be set here; for the time "
                "between windows, use --step."
            )
        changes[override.key.removeprefix("data.read.")] = override.value()
    return changes

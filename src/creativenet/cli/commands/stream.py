"""Apply a decoder to a live LSL stream, and publish its probabilities as another. Ctrl-C stops it.

examples:
  creativenet stream my.decoder --source MyAmplifier
  creativenet stream my.decoder --source MyAmplifier --step 0.1 --smooth 1 --out session.csv
"""

import argparse
import contextlib
import math
import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING

from creativenet.cli.decoder_options import add_decoder_options, read_changes
from creativenet.errors import UserError

if TYPE_CHECKING:
    from creativenet.inference.stream.streaming import Streaming

# How files were to be read. A stream states its own rate, names and units.
_OF_FILES = {"unit": None, "scale": 1.0, "rate_hz": None, "channels": None}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("decoder", type=Path, metavar="DECODER", help="a file from 'creativenet export'")
    parser.add_argument("--source", required=True, metavar="NAME", help="the EEG stream's name or source id")
    parser.add_argument(
        "--name", default="CreativeNet", help="of the published stream (default: %(default)s)"
    )
    parser.add_argument("--out", type=Path, metavar="CSV", help="also write each prediction to this new file")
    for flag, default, meaning in (
        ("--duration", math.inf, "stop after this long"),
        ("--wait", 30.0, "for the source to appear (default: %(default)g)"),
        ("--max-lag", 0.5, "skip to the newest data when this far behind (default: %(default)g)"),
        ("--gap", 0.5, "between time stamps that counts as lost signal (default: %(default)g)"),
    ):
        parser.add_argument(flag, type=_seconds, default=default, metavar="SECONDS", help=meaning)
    add_decoder_options(parser)


def run(arguments: argparse.Namespace) -> None:
    if not arguments.name or arguments.name == arguments.source:
        raise UserError("The published stream needs a name of its own. Choose another with --name.")
    if arguments.out and arguments.out.expanduser().exists():
        raise UserError(f"{arguments.out} exists, and a session cannot be repeated. Choose a new name.")
    streaming = prepare(arguments)

    from creativenet.cli.display import Display, session_log
    from creativenet.inference.stream import lsl

    card, source = streaming.windows.decoder.card, streaming.source
    outlet, clock = lsl.open_outlet(arguments.name, source.name, card), lsl.library().local_clock
    print(f"Publishing as '{arguments.name}'. Looking for '{source.name}'.", file=sys.stderr)
    with contextlib.closing(source):
        source.wait(arguments.wait)
        streaming.windows.connect(source.sfreq, source.channels)
        print(f"Reading {len(source.channels)} EEG channels at {source.sfreq:g} Hz.", file=sys.stderr)
        end = time.monotonic() + arguments.duration
        with (
            session_log(arguments.out, card) as log,
            Display(streaming) as display,
            contextlib.suppress(KeyboardInterrupt),
        ):
            for prediction in streaming:
                if prediction:
                    outlet.push_sample(prediction.probabilities, prediction.time_s)
                    latency_s = clock() - prediction.time_s
                    log(prediction, latency_s)
                    display.show(prediction, latency_s)
                if time.monotonic() > end:
                    break
    gaps = streaming.windows.gaps
    print(f"{streaming.predicted} predictions, {streaming.skipped} steps skipped, {gaps} gap(s).")


def prepare(arguments: argparse.Namespace) -> "Streaming":
    """Everything that can be refused before the source is looked for."""
    changes = read_changes(arguments.overrides)

    from creativenet.inference.calibration import Calibration
    from creativenet.inference.decoder import read_decoder
    from creativenet.inference.predict.prediction import given_reference
    from creativenet.inference.smoothing import Smoother
    from creativenet.inference.stream import lsl
    from creativenet.inference.stream.live import LiveWindows
    from creativenet.inference.stream.streaming import Streaming
    from creativenet.preprocessing.live import check_live

    decoder = read_decoder(arguments.decoder, arguments.trust)
    try:
        check_live(decoder.steps)
    except UserError as error:
        raise UserError(f"{arguments.decoder}: {error}") from None
    lsl.quieten()
    print(decoder.card.describe(), file=sys.stderr)
    if decoder.card.windows.step_s is None:
        print(
            "Warning (event_locked): the decoder was trained on one window per event, and its score does not "
            "hold for the sliding windows of a stream.",
            file=sys.stderr,
        )
    calibration = Calibration(arguments.subject, arguments.calibrate, arguments.calibration).settled(
        decoder.card
    )
    reference = given_reference(decoder, calibration, decoder.read_settings())
    windows = LiveWindows(
        decoder, arguments.step, arguments.gap, None if reference else calibration.seconds, reference
    )
    source = lsl.Source(arguments.source, decoder.read_settings(_OF_FILES | changes))
    return Streaming(source, windows, Smoother(arguments.smooth), arguments.max_lag)


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"'{text}' is not a number of seconds above 0")

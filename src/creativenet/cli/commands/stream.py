"""Apply a decoder to a live LSL stream or a replay, and give feedback. Ctrl-C stops it.

examples:
  creativenet stream my.decoder --source MyAmplifier
  creativenet stream my.decoder --source MyAmplifier --step 0.1 --smooth 1 --out session.csv
  creativenet stream my.decoder --replay rest.edf --target rest --page --osc --session-dir first
  creativenet stream my.decoder --source MyAmplifier --marker-source MyCues --page
"""

import argparse
import contextlib
import math
import signal
import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from creativenet.cli.options import add_decoder_options, read_changes
from creativenet.errors import UserError

if TYPE_CHECKING:
    from creativenet.inference.decoder import Decoder
    from creativenet.inference.feedback import Feedback
    from creativenet.inference.live import LiveWindows
    from creativenet.inference.outlets import Outlets
    from creativenet.inference.session import SessionLog
    from creativenet.inference.streaming import Streaming
    from creativenet.preprocessing.steps.amplitude import AmplitudeGate


# How files were to be read. A stream states its own rate, names and units.
_OF_FILES = {"unit": None, "scale": 1.0, "rate_hz": None, "channels": None}
_NAME = "CreativeNet"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("decoder", type=Path, metavar="DECODER", help="a file from 'creativenet export'")
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument(
        "--source",
        metavar="NAME",
        help="the EEG stream's name, or its source id where two streams share a name",
    )
    source.add_argument(
        "--replay",
        type=Path,
        metavar="RECORDING",
        help="play this file as the source; it publishes on LSL only with --name",
    )
    parser.add_argument("--speed", type=float, metavar="FACTOR", help="of a replay (default: 1)")
    parser.add_argument("--name", help=f"of the published stream (default: {_NAME}; for a replay, none)")
    parser.add_argument(
        "--out",
        type=Path,
        metavar="CSV",
        help="also write each prediction to this new file, with lsl_time_s and latency_s",
    )
    for flag, default, meaning in (
        ("--duration", math.inf, "stop after this long (default: at Ctrl-C)"),
        ("--wait", 30.0, "for the source to appear (default: %(default)g)"),
        ("--max-lag", 0.5, "skip to the newest data when this far behind (default: %(default)g)"),
        ("--gap", 0.5, "between time stamps that counts as lost signal (default: %(default)g)"),
    ):
        parser.add_argument(flag, type=_seconds, default=default, metavar="SECONDS", help=meaning)
    add_decoder_options(parser)
    cues = parser.add_argument_group("answering on cues")
    cues.add_argument("--marker-source", metavar="NAME", help="the LSL stream that gives the cues")
    cues.add_argument("--at-markers", action="store_true", help="take the cues from the replayed file")
    cues.add_argument("--markers", metavar="A,B", help="the cues (default: those of training)")
    add_feedback_options(parser)


def run(arguments: argparse.Namespace) -> None:
    _check(arguments)
    streaming = prepare(arguments)

    from creativenet.cli.display import Display, session_log
    from creativenet.inference import lsl
    from creativenet.inference.streaming import Replay

    windows, source, card = streaming.windows, streaming.source, streaming.windows.decoder.card
    feedback, outlet, session = make_feedback(arguments, windows), None, None
    with contextlib.ExitStack() as records, contextlib.ExitStack() as stack:
        outlets = open_outlets(arguments, feedback, stack)
        if arguments.source or arguments.name:
            name = arguments.name or _NAME
            outlet = lsl.open_outlet(name, source.name, card)
            print(f"Publishing as '{name}'. Looking for '{source.name}'.", file=sys.stderr)
        if arguments.marker_source:
            markers = stack.enter_context(contextlib.closing(lsl.MarkerSource(arguments.marker_source)))
            markers.wait(arguments.wait)
            streaming.cues = markers.cues
        stack.enter_context(contextlib.closing(source))
        source.wait(arguments.wait)
        windows.connect(source.sfreq, source.channels)
        print(f"Reading {len(source.channels)} EEG channels at {source.sfreq:g} Hz.", file=sys.stderr)
        stopped = records.enter_context(_stop_requests())
        if arguments.session_dir:  # closed last: the reward must not stay on while the report is drawn
            session = records.enter_context(contextlib.closing(open_session(arguments, feedback, windows)))
        log = stack.enter_context(session_log(arguments.out, card, bool(windows.cued)))
        end, replay = time.monotonic() + arguments.duration, source if isinstance(source, Replay) else None
        with Display(streaming) as display, contextlib.suppress(KeyboardInterrupt):
            for prediction in streaming:
                if prediction:
                    given, stamp = outlets.give(prediction), prediction.time_s
                    if outlet and not prediction.bad:
                        outlet.push_sample(prediction.probabilities, stamp)
                    latency_s = replay.latency_s(stamp) if replay else lsl.library().local_clock() - stamp
                    if not prediction.bad:
                        log(prediction, latency_s)
                    if session:
                        session.write(prediction, given, latency_s)
                    display.show(prediction, latency_s)
                else:
                    outlets.idle(streaming)
                if stopped or time.monotonic() > end:
                    break
    print(f"{streaming.predicted} predictions, {streaming.skipped} steps skipped, {windows.gaps} gap(s).")
    if feedback.goal or streaming.held:
        rewards = f"{feedback.count} reward(s). " if feedback.goal else ""
        print(f"{rewards}{streaming.held} window(s) held for artefacts or calibration.")
    if session:
        print(f"Report: {session.folder / 'report.html'}")


@contextlib.contextmanager
def _stop_requests() -> Iterator[list[int]]:
    """Collects the signals of `kill` and of a terminal that closes, which would end Python with no report."""
    received: list[int] = []
    names = ("SIGTERM", "SIGHUP", "SIGBREAK") if threading.current_thread() is threading.main_thread() else ()
    with contextlib.ExitStack() as stack:
        for number in (getattr(signal, name) for name in names if hasattr(signal, name)):
            if (before := signal.getsignal(number)) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, lambda number, _: received.append(number))
                stack.callback(signal.signal, number, before)
        yield received


def _check(arguments: argparse.Namespace) -> None:
    if arguments.name == "" or (_NAME if arguments.name is None else arguments.name) == arguments.source:
        raise UserError("The published stream needs a name of its own. Choose another with --name.")
    if arguments.out and arguments.out.expanduser().exists():
        raise UserError(f"{arguments.out} exists, and a session cannot be repeated. Choose a new name.")
    if arguments.replay and arguments.marker_source:
        raise UserError("A replay brings its own markers. Use --at-markers in place of --marker-source.")
    if arguments.speed is not None and not (arguments.replay and 0 < arguments.speed < math.inf):
        raise UserError("--speed is the pace of a --replay. Give both, and a factor above 0.")
    if not (arguments.replay or arguments.marker_source) and (arguments.at_markers or arguments.markers):
        raise UserError("Markers come from a stream of their own. Name it with --marker-source.")


def prepare(arguments: argparse.Namespace) -> "Streaming":
    """Everything that can be refused before the source is looked for."""
    changes = read_changes(arguments.overrides)

    from creativenet.inference import lsl
    from creativenet.inference.decoder import read_decoder
    from creativenet.inference.live import CuedGrid, LiveWindows
    from creativenet.inference.prediction import Calibration, Smoother, given_reference
    from creativenet.inference.streaming import Replay, Streaming
    from creativenet.preprocessing.pipeline import check_live

    decoder = read_decoder(arguments.decoder, arguments.trust)
    try:
        check_live(decoder.steps)
    except UserError as error:
        raise UserError(f"{arguments.decoder}: {error}") from None
    if arguments.source or arguments.name:
        lsl.quieten()
    print(decoder.card.describe(), file=sys.stderr)
    cued = None
    if arguments.marker_source or arguments.at_markers or arguments.markers:
        named = arguments.markers and [name.strip() for name in arguments.markers.split(",")]
        cued = CuedGrid(decoder.card, named or decoder.card.markers, arguments.step)
        if not cued.names:
            raise UserError("The decoder was trained on whole files. Name the cues with --markers.")
    elif decoder.card.windows.step_s is None:
        print(
            "Warning (event_locked): the decoder was trained on one window per event, and its score does not "
            "hold for the sliding windows of a stream. See --marker-source and --at-markers.",
            file=sys.stderr,
        )
    calibration = Calibration(arguments.subject, arguments.calibrate, arguments.calibration).settled(
        decoder.card
    )
    reference = given_reference(decoder, calibration, decoder.read_settings())
    seconds, gates = None if reference else calibration.seconds, extra_gates(arguments, decoder)
    windows = LiveWindows(decoder, arguments.step, arguments.gap, seconds, reference, cued, gates)
    smoother = Smoother(arguments.smooth)
    if not arguments.replay:
        source = lsl.Source(arguments.source, decoder.read_settings(_OF_FILES | changes))
        return Streaming(source, windows, smoother, arguments.max_lag)
    speed = arguments.speed or 1.0
    clock = lsl.library().local_clock if arguments.name else time.monotonic
    replay = Replay(arguments.replay.expanduser(), decoder.read_settings(changes), speed, clock)
    if cued and not any(map(cued.is_cue, replay.marker_names)):
        raise UserError(
            f"{replay.name} has none of the markers {', '.join(cued.names)}; it has "
            f"{', '.join(sorted(replay.marker_names)[:8]) or 'no markers'}. Name others with --markers."
        )
    return Streaming(
        replay, windows, smoother, math.inf if speed > 1 else arguments.max_lag, cues=replay.cues
    )


def _seconds(text: str) -> float:
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise argparse.ArgumentTypeError(f"'{text}' is not a number of seconds above 0")


LOOPBACK = "127.0.0.1"


def add_feedback_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("feedback")
    group.add_argument("--target", metavar="CLASS", help="the state (or the rating) to reward")
    for flag, kind, metavar, meaning in (
        (
            "--threshold",
            float,
            "VALUE",
            "that the target must reach, after --smooth (default: 0.7; for a rating, 70%% of the way up "
            "its range in training)",
        ),
        ("--hold", float, "SECONDS", "for which every window must stay there (default: 1)"),
        (
            "--hysteresis",
            float,
            "VALUE",
            "the reward ends this far below the threshold (default: 0.1; for a rating, a tenth of its range)",
        ),
        ("--blink-limit", _limit, "UV", "hold feedback above this at 1-6 Hz (default: 50; 0: never)"),
        ("--muscle-limit", _limit, "UV", "hold feedback above this at 20-35 Hz (default: 35; 0: never)"),
        ("--session-dir", _folder, "FOLDER", "write the session's log and report into this new folder"),
        ("--sham", _folder, "FOLDER", "give the feedback of this earlier session instead"),
    ):
        group.add_argument(flag, type=kind, metavar=metavar, help=meaning)
    for flag, port, meaning in (
        (
            "--page",
            8765,
            "serve the feedback page; it has no password, so another host lets that network watch",
        ),
        ("--osc", 9000, "send OSC over UDP"),
    ):
        meaning += f" (default: {LOOPBACK}:{port})"
        group.add_argument(
            flag, type=_address, nargs="?", const=(LOOPBACK, port), metavar="[HOST:]PORT", help=meaning
        )


def extra_gates(arguments: argparse.Namespace, decoder: "Decoder") -> "list[AmplitudeGate]":
    """Gates beside the decoder's own. Feedback from a decoder that has none gets the standard ones."""
    from creativenet.preprocessing.steps.amplitude import AmplitudeGate, standard_gates

    limits = {"blink_uv": arguments.blink_limit, "muscle_uv": arguments.muscle_limit}
    own = any(isinstance(step, AmplitudeGate) for step in decoder.steps.values())
    if own or not (arguments.target or arguments.page or arguments.osc):
        return standard_gates(**{name: uv or 0 for name, uv in limits.items()})
    return standard_gates(**{name: uv for name, uv in limits.items() if uv is not None})


def make_feedback(arguments: argparse.Namespace, windows: "LiveWindows") -> "Feedback":
    from creativenet.inference.feedback import Feedback, checked_goal

    card, rule = windows.decoder.card, (arguments.threshold, arguments.hold, arguments.hysteresis)
    single = bool(windows.cued) and not (arguments.step or card.windows.step_s)
    if arguments.target is None and (any(value is not None for value in rule) or arguments.sham):
        raise UserError(
            f"--threshold, --hold, --hysteresis and --sham need a --target: {', '.join(card.classes)}."
        )
    goal = None if arguments.target is None else checked_goal(card, arguments.target, *rule, single)
    step_s, sham = None if single else windows.step_s, None
    if arguments.sham or arguments.session_dir:
        from creativenet.inference.session import refuse_used, yoked

        sham = yoked(arguments.sham, card, step_s, goal) if arguments.sham else None
        if arguments.session_dir:
            refuse_used(arguments.session_dir)
    return Feedback(card, goal, step_s, sham)


def open_outlets(
    arguments: argparse.Namespace, feedback: "Feedback", stack: contextlib.ExitStack
) -> "Outlets":
    """OSC and the page, which `stack` closes."""
    from creativenet.inference.outlets import OscSender, Outlets, Page

    receivers: list[Any] = []
    if arguments.osc:
        receivers.append(stack.enter_context(contextlib.closing(OscSender(*arguments.osc))))
        print("Sending OSC to {}:{}.".format(*arguments.osc), file=sys.stderr)
    if arguments.page:
        host, port = arguments.page
        receivers.append(stack.enter_context(contextlib.closing(Page(host, port, feedback))))
        print(f"Feedback page: {receivers[-1].url}", file=sys.stderr)
    return stack.enter_context(contextlib.closing(Outlets(feedback, receivers)))


def open_session(arguments: argparse.Namespace, feedback: "Feedback", windows: "LiveWindows") -> "SessionLog":
    from creativenet.files import file_sha256
    from creativenet.inference.session import SessionLog
    from creativenet.preprocessing.steps.amplitude import AmplitudeGate

    steps = [*windows.decoder.steps.values(), *windows.gates]
    about = {
        "source": arguments.source
        or f"a replay of {arguments.replay.name} at speed {arguments.speed or 1:g}",
        "decoder": arguments.decoder.name,
        "decoder_sha256": file_sha256(arguments.decoder.expanduser()),
        "smooth_s": arguments.smooth,
        "gates": [step.describe() for step in steps if isinstance(step, AmplitudeGate)],
        "sham": arguments.sham and str(arguments.sham),
    }
    return SessionLog(arguments.session_dir, feedback, about)


def _address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isdecimal() and int(port) < 2**16):
        raise argparse.ArgumentTypeError(f"'{text}' is not PORT or HOST:PORT")
    return host or LOOPBACK, int(port)


def _folder(text: str) -> Path:
    return Path(text).expanduser()


def _limit(text: str) -> float:
    with contextlib.suppress(ValueError):
        if 0 <= float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"'{text}' is not a number of microvolts")

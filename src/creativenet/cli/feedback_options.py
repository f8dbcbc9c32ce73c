"""The options of `stream` that close the loop, and what they open."""

import argparse
import contextlib
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from creativenet.errors import UserError

if TYPE_CHECKING:
    from creativenet.inference.decoder import Decoder
    from creativenet.inference.feedback.outlets import Outlets
    from creativenet.inference.feedback.rule import Feedback
    from creativenet.inference.feedback.session import SessionLog
    from creativenet.inference.stream.live import LiveWindows
    from creativenet.preprocessing.steps.gate import AmplitudeGate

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
    from creativenet.preprocessing.steps.gate import AmplitudeGate, standard_gates

    limits = {"blink_uv": arguments.blink_limit, "muscle_uv": arguments.muscle_limit}
    own = any(isinstance(step, AmplitudeGate) for step in decoder.steps.values())
    if own or not (arguments.target or arguments.page or arguments.osc):
        return standard_gates(**{name: uv or 0 for name, uv in limits.items()})
    return standard_gates(**{name: uv for name, uv in limits.items() if uv is not None})


def make_feedback(arguments: argparse.Namespace, windows: "LiveWindows") -> "Feedback":
    from creativenet.inference.feedback.rule import Feedback, checked_goal

    card, rule = windows.decoder.card, (arguments.threshold, arguments.hold, arguments.hysteresis)
    single = bool(windows.cued) and not (arguments.step or card.windows.step_s)
    if arguments.target is None and (any(value is not None for value in rule) or arguments.sham):
        raise UserError(
            f"--threshold, --hold, --hysteresis and --sham need a --target: {', '.join(card.classes)}."
        )
    goal = None if arguments.target is None else checked_goal(card, arguments.target, *rule, single)
    step_s, sham = None if single else windows.step_s, None
    if arguments.sham or arguments.session_dir:
        from creativenet.inference.feedback.session import refuse_used, yoked

        sham = yoked(arguments.sham, card, step_s) if arguments.sham else None
        if arguments.session_dir:
            refuse_used(arguments.session_dir)
    return Feedback(card, goal, step_s, sham)


def open_outlets(
    arguments: argparse.Namespace, feedback: "Feedback", stack: contextlib.ExitStack
) -> "Outlets":
    """OSC and the page, which `stack` closes."""
    from creativenet.inference.feedback.osc import OscSender
    from creativenet.inference.feedback.outlets import Outlets
    from creativenet.inference.feedback.page import Page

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
    from creativenet.inference.feedback.session import SessionLog
    from creativenet.preprocessing.steps.gate import AmplitudeGate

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

"""Giving each signal to the page and to Open Sound Control, and ending the reward when windows stop."""

import contextlib
import ipaddress
import json
import logging
import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from typing import Any

from pythonosc.osc_message_builder import OscMessageBuilder

from creativenet.errors import UserError
from creativenet.inference.feedback import Feedback, Signal, value_range
from creativenet.inference.streaming import LivePrediction, Streaming

logger = logging.getLogger(__name__)


class OscSender:
    """Sends each signal as plain messages under /creativenet. `reward` comes last."""

    def __init__(self, host: str, port: int) -> None:
        try:
            if not port:
                raise OSError("port 0 takes no messages")
            self._address = socket.gethostbyname(host), port
        except (OSError, UnicodeError) as error:
            raise UserError(f"--osc {host}:{port} cannot be used ({error}). Check the address.") from None
        self._socket, self._failed = socket.socket(socket.AF_INET, socket.SOCK_DGRAM), False

    def __call__(self, signal: Signal) -> None:
        if signal.cue:
            self._send("cue", signal.cue)
        if signal.value is not None:
            self._send("probabilities", *signal.probabilities)
            self._send("predicted", signal.predicted)
            self._send("value", signal.value)
        self._send("state", signal.state)
        self._send("reward", int(signal.reward))

    def close(self) -> None:
        self._socket.close()

    def _send(self, name: str, *values: Any) -> None:
        message = OscMessageBuilder(f"/creativenet/{name}")
        for value in values:
            message.add_arg(value)
        try:
            self._socket.sendto(message.build().dgram, self._address)
        except OSError as error:  # the session goes on
            if not self._failed:
                logger.warning("OSC cannot be sent to %s:%d (%s).", *self._address, error)
            self._failed = True


_KEPT = 1200  # signals, from which a page that is opened late draws the recent course
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; connect-src 'self'; img-src data:"  # noqa: E501


class Page:
    """Serves the page from threads of its own, so that a slow browser never delays the decoder."""

    def __init__(self, host: str, port: int, feedback: Feedback) -> None:
        card, goal = feedback.card, feedback.goal
        self._setup = {
            "goal": goal and asdict(goal),
            "range": value_range(card),
            "rating": card.target is not None,
            "warned": bool(card.warnings),
        }
        self._signals: deque[Signal] = deque(maxlen=_KEPT)
        self._changed, self._count, self._closed = threading.Condition(), 0, False
        self._followers, self._sent_at = 0, 0.0
        page = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                with contextlib.suppress(ConnectionError):  # the tab was closed
                    page._answer(self)

            def log_message(self, *_: Any) -> None:
                """Requests stay off the terminal."""

        try:
            self._server = ThreadingHTTPServer((host, port), Handler)
        except (OSError, UnicodeError) as error:
            raise UserError(f"--page cannot listen on {host}:{port} ({error}). Give another port.") from None
        address, port = self._server.socket.getsockname()
        self.url = f"http://{host}:{port}/"
        # A web site can point its own name at this machine; then the request bears that name.
        self._names = {host, address, "localhost"} if ipaddress.ip_address(address).is_loopback else None
        threading.Thread(target=self._server.serve_forever, args=(0.1,), daemon=True).start()

    def __call__(self, signal: Signal) -> None:
        with self._changed:
            self._signals.append(signal)
            self._count, self._sent_at = self._count + 1, time.monotonic()
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: not self._followers, 1.0)  # or the end would look like a crash
        self._server.shutdown()
        self._server.server_close()

    def _answer(self, request: BaseHTTPRequestHandler) -> None:
        if self._names and request.headers.get("Host", "").partition(":")[0] not in self._names:
            return request.send_error(403)
        if request.path not in ("/", "/events"):
            return request.send_error(404)
        request.send_response(200)
        request.send_header("Content-Type", "text/html" if request.path == "/" else "text/event-stream")
        request.send_header("Cache-Control", "no-store")
        request.send_header("Content-Security-Policy", _POLICY)
        request.end_headers()
        if request.path == "/":
            request.wfile.write(resources.files(__package__).joinpath("feedback.html").read_bytes())
            return
        with self._changed:
            self._followers += 1
        try:
            self._follow(request)
        finally:
            with self._changed:
                self._followers -= 1
                self._changed.notify_all()

    def _follow(self, request: BaseHTTPRequestHandler) -> None:
        request.wfile.write(f"event: setup\ndata: {json.dumps(self._setup)}\n\n".encode())
        sent, closed = 0, False
        while not closed:
            with self._changed:
                while self._count == sent and not self._closed:
                    self._changed.wait()
                fresh = list(self._signals)[sent - self._count :] if self._count > sent else []
                sent, closed, age_s = self._count, self._closed, time.monotonic() - self._sent_at
            news = {"signals": [asdict(signal) for signal in fresh], "age_s": age_s, "ended": closed}
            request.wfile.write(f"data: {json.dumps(news)}\n\n".encode())


OVERDUE_S = 1.0  # after the next window was due
ANSWER_S = 3.0  # for which the answer to a single cue stays up


class Outlets:
    """`receivers` get every signal, the most urgent first."""

    def __init__(
        self,
        feedback: Feedback,
        receivers: Sequence[Callable[[Signal], None]],
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self._feedback, self._receivers, self._clock = feedback, receivers, clock
        self._latest: Signal | None = None
        self._expires = 0.0

    def give(self, prediction: LivePrediction) -> Signal:
        step_s = self._feedback.step_s
        lasts_s = step_s + OVERDUE_S if step_s else ANSWER_S
        self._expires = self._clock() + lasts_s
        return self._send(replace(self._feedback(prediction), lasts_s=lasts_s))

    def idle(self, streaming: Streaming) -> None:
        """Call it whenever no window is new. A light that stayed on would pass for feedback."""
        if self._latest and self._clock() < self._expires:
            return
        windows = streaming.windows
        reason = "Waiting for a cue" if windows.cued else "Waiting for the signal"
        reason = "Calibrating: sit still" if windows.calibration_left_s else reason
        signal = self._feedback.waiting("No signal" if streaming.source.silent else reason)
        if signal != self._latest:
            self._send(signal)

    def close(self) -> None:
        self._send(self._feedback.waiting("The session has ended"))

    def _send(self, signal: Signal) -> Signal:
        self._latest = signal
        for receiver in self._receivers:
            receiver(signal)
        return signal

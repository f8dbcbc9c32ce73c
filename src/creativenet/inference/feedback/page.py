"""The feedback page: one file, and a stream of server-sent events."""

import contextlib
import ipaddress
import json
import threading
from collections import deque
from dataclasses import asdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib import resources
from typing import Any

from creativenet.errors import UserError
from creativenet.inference.feedback.rule import Feedback, Signal, value_range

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
            "warnings": card.warning_codes,
        }
        self._signals: deque[Signal] = deque(maxlen=_KEPT)
        self._changed, self._count, self._closed = threading.Condition(), 0, False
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
            self._count += 1
            self._changed.notify_all()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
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
        if request.path == "/events":
            return self._follow(request)
        request.wfile.write(resources.files(__package__).joinpath("page.html").read_bytes())

    def _follow(self, request: BaseHTTPRequestHandler) -> None:
        request.wfile.write(f"event: setup\ndata: {json.dumps(self._setup)}\n\n".encode())
        sent, closed = 0, False
        while not closed:
            with self._changed:
                while self._count == sent and not self._closed:
                    self._changed.wait()
                fresh = list(self._signals)[sent - self._count :] if self._count > sent else []
                sent, closed = self._count, self._closed
            request.wfile.write(f"data: {json.dumps([asdict(signal) for signal in fresh])}\n\n".encode())

"""Open Sound Control over UDP, for Max, Pure Data and SuperCollider."""

import logging
import socket
from typing import Any

from pythonosc.osc_message_builder import OscMessageBuilder

from creativenet.errors import UserError
from creativenet.inference.feedback.rule import Signal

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

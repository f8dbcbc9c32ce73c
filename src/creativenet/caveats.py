"""Warnings that travel with a result into every output."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caveat:
    """`message` says what was found, what it means and what to do; programs match on `code`."""

    code: str
    message: str


SIMULATED = Caveat(
    "simulated",
    "These recordings are simulated. The result shows that the method finds what was planted, and says "
    "nothing about real brains. Set data.root to use your own recordings.",
)

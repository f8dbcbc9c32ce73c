"""Warnings that travel with a result into every output.

Warns
-----
simulated
    The recordings are simulated, so the result says nothing about real brains. Set `data.root`.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Caveat:
    """A warning about a result, repeated in its report, its comparisons and its decoders.

    Attributes
    ----------
    code : str
        A stable name for programs to match on, such as `simulated`.
    message : str
        What was found, what it means and what to do.
    """

    code: str
    message: str

    def __str__(self) -> str:
        return f"Warning ({self.code}): {self.message}"


SIMULATED = Caveat(
    "simulated",
    "These recordings are simulated. The result shows that the method finds what was planted, and says "
    "nothing about real brains. Set data.root to use your own recordings.",
)

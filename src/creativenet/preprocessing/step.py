"""What every cleaning step is.

A warm cache needs the steps' settings and nothing else, so a step's module imports MNE, SciPy and torch
only inside the functions that use them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from creativenet.errors import UserError
from creativenet.settings import Settings

if TYPE_CHECKING:
    from mne.io import BaseRaw as Raw
else:
    Raw = Any

# What a step found and did, as plain data. A sentence under "fallback" (the step could not run as set)
# becomes a note of the run, and one under "warning" (the result is in doubt) a caveat.
Log = dict[str, Any]
# Takes consecutive (channels, samples) chunks in volts, and remembers what it needs of the earlier ones.
Processor = Callable[[np.ndarray], np.ndarray]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


class Step(Settings, ABC):
    """Subclasses are frozen dataclasses. Their fields are their config keys and their cache key."""

    learns: ClassVar[bool] = False  # whether it fits something to the whole recording, without labels

    @abstractmethod
    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        """Clean a preloaded recording, in place if convenient. Mark spans as bad; never cut them out."""

    @abstractmethod
    def describe(self) -> str:
        """A clause that completes "The recordings were ..."."""

    @property
    def idle(self) -> bool:
        """Whether the settings ask for nothing."""
        return False

    @property
    def runs_live(self) -> bool:
        return False

    def live(self, sfreq: float, channels: Sequence[str]) -> Processor:
        """A fresh processor that gives what `apply` gives, however the signal is cut into chunks."""
        raise UserError(
            f"A signal that is {self.describe()} cannot be cleaned live: that needs samples which have "
            "not arrived yet. Train with preprocess=causal."
        )

    def output(self, sfreq: float, channels: Sequence[str]) -> tuple[float, Sequence[str]]:
        """The rate and the channels that `live`'s processor gives."""
        return sfreq, channels


def require_high_pass(signal: np.ndarray, good: np.ndarray) -> None:
    """Refuse a (channels, samples) signal whose offsets outweigh it, for steps that assume a mean of zero."""
    if good.any() and np.median([abs(row[good].mean()) > 2 * row[good].std() for row in signal]) > 0.5:
        raise UserError("The signal still has its offsets. Put a high-pass filter before this step.")

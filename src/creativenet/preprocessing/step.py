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
    """Base class of cleaning steps. A subclass is a frozen dataclass that defines `apply` and `describe`.

    Its fields are its config keys, and part of the key of the cache. A step sees one whole recording, before
    any split, so it must not use labels.

    Attributes
    ----------
    learns : bool
        Whether it fits something to the whole recording, as ICA does. The report then says so.
    """

    learns: ClassVar[bool] = False

    @abstractmethod
    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        """Clean one recording. Mark bad spans with `BAD_` annotations, and never cut them out.

        Parameters
        ----------
        raw : mne.io.Raw
            Preloaded, in volts, with all its channels. It may be changed in place.

        Returns
        -------
        raw : mne.io.Raw
            The cleaned recording, with the same channels in the same order.
        log : dict
            What the step found, as plain data; it may be empty. A sentence under `"fallback"` (it could not
            run as set) becomes a note of the run, and one under `"warning"` a warning.
        """

    @abstractmethod
    def describe(self) -> str:
        """Describe the step for the methods paragraph.

        Returns
        -------
        str
            A clause that completes "The recordings were ...".
        """

    @property
    def idle(self) -> bool:
        """Whether the settings ask for nothing."""
        return False

    @property
    def runs_live(self) -> bool:
        """Whether the step is causal and defines `live`, so that it can clean a stream."""
        return False

    def live(self, sfreq: float, channels: Sequence[str]) -> Processor:
        """Make a processor for a stream. It must give what `apply` gives, however the signal is chunked.

        Parameters
        ----------
        sfreq : float
            The sampling rate that reaches this step, in Hz.
        channels : sequence of str
            The names of the rows of each chunk.

        Returns
        -------
        callable
            It takes consecutive chunks (channels, samples) in volts and returns them cleaned, and keeps what
            it needs of earlier ones.
        """
        raise UserError(
            f"A signal that is {self.describe()} cannot be cleaned live: that needs samples which have "
            "not arrived yet. Train with preprocess=causal."
        )

    def output(self, sfreq: float, channels: Sequence[str]) -> tuple[float, Sequence[str]]:
        """Tell what the processor from `live` puts out. By default, what it takes in.

        Parameters
        ----------
        sfreq : float
        channels : sequence of str
            As for `live`.

        Returns
        -------
        sfreq : float
        channels : sequence of str
        """
        return sfreq, channels


def require_high_pass(signal: np.ndarray, good: np.ndarray) -> None:
    """Refuse a (channels, samples) signal whose offsets outweigh it, for steps that assume a mean of zero."""
    if good.any() and np.median([abs(row[good].mean()) > 2 * row[good].std() for row in signal]) > 0.5:
        raise UserError("The signal still has its offsets. Put a high-pass filter before this step.")

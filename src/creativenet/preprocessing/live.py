"""Cleaning a stream, chunk by chunk, exactly as a file is cleaned."""

from collections.abc import Mapping, Sequence

import numpy as np

from creativenet.errors import UserError
from creativenet.preprocessing.electrodes import find
from creativenet.preprocessing.harmonise import needs_new_average, require_channels
from creativenet.preprocessing.step import Processor, Step
from creativenet.preprocessing.steps.reference import Reference
from creativenet.preprocessing.steps.resampling import Resample


def check_live(steps: Mapping[str, Step]) -> None:
    """Refuse steps that need samples from the future."""
    if late := [f"preprocess.{name}" for name, step in steps.items() if not step.runs_live]:
        raise UserError(
            f"{', '.join(late)} cannot run live: {'they need' if len(late) > 1 else 'it needs'} samples "
            "that have not arrived yet. Train with preprocess=causal."
        )


class LiveCleaner:
    """The live counterpart of `clean_file`: call it with each (channels, samples) chunk, in volts.

    `sfreq` and `channels` are the stream's rate and all of its EEG channels; `to_sfreq` and `to_channels`
    are those of the training study. A call gives float32 (to_channels, samples), perhaps with no sample:
    resampling holds back `resampling.LOOK_AHEAD` of them. After a gap or a NaN, make a new cleaner, as
    offline cleaning starts afresh after a gap.
    """

    def __init__(
        self,
        steps: Mapping[str, Step],
        sfreq: float,
        channels: Sequence[str],
        to_sfreq: float,
        to_channels: Sequence[str],
    ) -> None:
        check_live(steps)
        self._processors: list[Processor] = []
        for step in steps.values():
            self._processors.append(step.live(sfreq, channels))
            sfreq, channels = step.output(sfreq, channels)
        require_channels("The stream", channels, to_channels)
        rows = find(to_channels, channels)
        self._processors += [lambda chunk: chunk[rows], Resample(to_sfreq).live(sfreq, to_channels)]
        if needs_new_average(steps, channels, to_channels):
            self._processors.append(Reference("average").live(to_sfreq, to_channels))

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        chunk = np.asarray(chunk, dtype=float)
        for process in self._processors:
            chunk = process(chunk)
        return chunk.astype(np.float32)

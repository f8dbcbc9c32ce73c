"""Artifact subspace reconstruction that is calibrated beforehand, and then needs only the past."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from creativenet.errors import UserError
from creativenet.preprocessing.electrodes import good_rows, names, samples
from creativenet.preprocessing.spans import mark, recorded_stretches
from creativenet.preprocessing.step import Log, Processor, Raw, Step, require_high_pass
from creativenet.preprocessing.steps.asr import LOWEST_RATE_HZ, SHORTEST_CALIBRATION_S, Asr, noisy_samples
from creativenet.preprocessing.steps.filters import CausalFilter
from creativenet.preprocessing.steps.gate import Marker
from creativenet.settings import Positive

REASON = "asr_calibration"
_BLOCKS_PER_WINDOW = 8


@dataclass(frozen=True)
class CausalAsr(Step):
    """`Asr` that learns from the first `calibration_s` of a recording or a stream.

    That stretch is marked BAD_asr_calibration. From then on, each eighth of `window_s` is repaired by the
    covariance of the window that ends with it, so up to that eighth is held back.
    """

    cutoff: Positive = 20.0
    """The threshold, in standard deviations above the calibration."""
    window_s: Positive = 0.5
    """The length of the windows that are judged."""
    calibration_s: Annotated[float, Field(ge=SHORTEST_CALIBRATION_S, le=600)] = 30.0
    """The opening stretch from which it learns. That is neither trained on nor predicted, so begin with rest.
    """

    @property
    def runs_live(self) -> bool:
        return True

    def describe(self) -> str:
        return (
            f"repaired by causal artifact subspace reconstruction (cutoff {self.cutoff:g}), calibrated on "
            f"their first {self.calibration_s:g} s, which were left out"
        )

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        rows, learnt, mask = good_rows(raw), Learnt(), np.zeros(raw.n_times, bool)
        for start, stop in recorded_stretches(raw):
            repairer = Repairer(self, raw.info["sfreq"], names(raw, rows))
            repairer.learnt = learnt
            samples(raw)[rows, start:stop] = repairer(samples(raw)[rows, start:stop], last=True)
            mask[start:stop] = repairer.mask(stop - start)
        if learnt.model is None:
            raise UserError(
                f"The recording is shorter than the {self.calibration_s:g} s on which ASR is calibrated. "
                "Lower calibration_s, or set this step to null."
            )
        return raw, {**mark(raw, mask, REASON), "clean_s": round(learnt.clean_s, 3)}

    def live(self, sfreq: float, channels: Sequence[str]) -> Processor:
        return Repairer(self, sfreq, channels)


@dataclass
class Learnt:
    """The calibration, which outlasts a gap: the signal collected so far, and then the model."""

    blocks: list[np.ndarray] = field(default_factory=list)
    model: tuple[dict[str, Any], np.ndarray, float] | None = None
    clean_s: float = 0.0


class Repairer(Marker):
    """A `CausalAsr` at work on one unbroken stretch. Its blocks do not depend on the chunks."""

    def __init__(self, step: CausalAsr, sfreq: float, channels: Sequence[str]) -> None:
        from meegkit.utils.asr import yulewalk
        from scipy.signal import tf2sos

        if len(channels) < 4 or sfreq < LOWEST_RATE_HZ:
            raise UserError(f"ASR needs 4 good channels and {LOWEST_RATE_HZ:g} Hz. Set this step to null.")
        super().__init__(sfreq, REASON)
        self.learnt, self.channels, self._step = Learnt(), sorted(channels), step
        self._order = np.argsort(list(channels))
        self._window = max(round(step.window_s * sfreq), round(1.5 * len(channels)))
        self._block = max(round(step.window_s * sfreq / _BLOCKS_PER_WINDOW), 1)
        # The weighting under which meegkit calibrates: it stresses the bands of blinks and of muscle.
        edges_hz = np.array([0, 2, 3, 13, 16, 40, min(80, sfreq / 2 - 1), sfreq / 2])
        gains = np.array([3, 0.75, 0.33, 0.33, 1, 1, 3, 3])
        self._weigh = CausalFilter(tf2sos(*yulewalk(8, edges_hz * 2 / sfreq, gains)))
        self._waiting = self._weighted = np.empty((len(channels), 0))
        self._seen, self._previous = 0, None

    def __call__(self, chunk: np.ndarray, last: bool = False) -> np.ndarray:
        signal = np.hstack([self._waiting, chunk[self._order]])
        ready = signal.shape[1] if last else signal.shape[1] // self._block * self._block
        self._waiting, repaired = signal[:, ready:], np.empty((len(signal), ready))
        for at in range(0, ready, self._block):
            part = slice(at, at + self._block)
            repaired[self._order, part] = self._repair(np.ascontiguousarray(signal[:, part]))
        return repaired

    def _repair(self, block: np.ndarray) -> np.ndarray:
        from meegkit.asr import asr_process

        self._weighted = np.hstack([self._weighted, self._weigh(block)])[:, -self._window :]
        start, self._seen = self._seen, self._seen + block.shape[1]
        if self.learnt.model is None:
            self.add(start, self._seen)
            self._learn(block)
            return block
        calibration, axes, scale = self.learnt.model
        before, window = axes.T @ block / scale, axes.T @ self._weighted / scale
        covariance = window @ window.T / self._window
        state = {**calibration, "R": self._previous}
        after, state = asr_process(before, None, state, covariance, method="euclid")
        self._previous = state["R"]
        return np.asarray(block + axes @ (after - before) * scale)

    def _learn(self, block: np.ndarray) -> None:
        learnt, step = self.learnt, self._step
        learnt.blocks.append(block)
        if sum(one.shape[1] for one in learnt.blocks) < step.calibration_s * self.sfreq:
            return
        signal, learnt.blocks = np.hstack(learnt.blocks), []
        everything = np.ones(signal.shape[1], bool)
        if np.linalg.matrix_rank(np.cov(signal)) < 2:
            raise UserError("The signal on which ASR is calibrated is flat. Check the electrodes.")
        require_high_pass(signal, everything)
        calm = ~noisy_samples(signal, self.sfreq, everything, 0.075, 5.5)
        learnt.clean_s = calm.sum() / self.sfreq
        calm = calm if calm.mean() >= 1 / 3 else everything
        learnt.model = Asr(step.cutoff, step.window_s).calibrate(signal, calm, self.sfreq)

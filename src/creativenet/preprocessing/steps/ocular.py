"""Autoregressive ocular correction, after Moretti et al. 2003 as Babiloni et al. 2011 used it."""

from dataclasses import dataclass
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from creativenet.errors import UserError
from creativenet.preprocessing.step import (
    Log,
    Raw,
    Step,
    good_rows,
    names,
    require_high_pass,
    samples,
    stretches,
    usable,
)

Order = Annotated[int, Field(ge=0, le=32)]
_MOST_SAMPLES = 100_000


@dataclass(frozen=True)
class OcularRegression(Step):
    """Fits y(t) = Σ a_i y(t-i) + Σ b_j eog(t-j) + e(t) to each channel by least squares, with i from 1 to
    `eeg_order` and j from 0 to `eog_order`, and subtracts the EOG filtered by B(z) / A(z).

    That fit weighs fast activity most, of which a blink has none, and can leave a blink as large as it
    was. So A is kept, and B is fitted again to what is really subtracted. With both orders 0 this is plain
    regression.
    """

    eeg_order: Order = 2
    """Lags of the channel itself in the autoregressive model."""
    eog_order: Order = 2
    """Lags of the EOG. With both orders 0 this is plain regression."""
    if_missing: Literal["error", "keep"] = "error"
    """`keep` goes on without EOG. Name EOG channels with `data.read.eog`."""
    learns: ClassVar[bool] = True

    def describe(self) -> str:
        where = ", where EOG was recorded" if self.if_missing == "keep" else ""
        return (
            f"corrected for eye movements by an autoregressive model (orders {self.eeg_order} and "
            f"{self.eog_order}{where})"
        )

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        data, good = samples(raw), usable(raw)
        eog = [
            row for row in good_rows(raw, "eog") if np.isfinite(data[row]).all() and np.ptp(data[row]) > 1e-12
        ]
        if not eog and self.if_missing == "error":
            raise UserError(
                "There is no good EOG channel. Name one with 'data.read.eog=[NAME]', or set if_missing=keep."
            )
        if not eog:
            return raw, {
                "fallback": (
                    "With no good EOG channel, eye movements were not corrected. Name one in data.read.eog."
                )
            }
        spans, times = stretches(raw), self._times(raw, good)
        if len(times) < 10 * (self.eeg_order + len(eog) * (self.eog_order + 1)):
            return raw, {
                "fallback": "Too little usable signal is left to fit the model, so nothing was corrected."
            }
        eyes, removed = data[eog], {}
        require_high_pass(eyes, good)
        for row in good_rows(raw):
            artefact = self._artefact(data[row], eyes, times, spans)
            before = data[row, good].var()
            data[row] -= artefact
            removed[raw.ch_names[row]] = round(1 - data[row, good].var() / before, 3) if before else 0.0
        return raw, {"eog": names(raw, eog), "variance_removed": removed}

    def _times(self, raw: Raw, good: np.ndarray) -> np.ndarray:
        """The samples whose past, as far as the model looks, is usable and unbroken."""
        past = max(self.eeg_order, self.eog_order)
        fit = np.convolve(~good, np.ones(past + 1))[: len(good)] == 0
        for start, _ in stretches(raw):
            fit[start : start + past] = False
        times = np.flatnonzero(fit)
        return times[:: len(times) // _MOST_SAMPLES + 1]

    def _artefact(
        self, channel: np.ndarray, eyes: np.ndarray, times: np.ndarray, spans: list[tuple[int, int]]
    ) -> np.ndarray:
        """(samples,): the EOG as it reaches `channel`."""
        from scipy.signal import lfilter

        lags = range(self.eog_order + 1)
        own = [channel[times - lag] for lag in range(1, self.eeg_order + 1)]
        weights = _regress(channel[times], own + [eye[times - lag] for eye in eyes for lag in lags])
        denominator = np.r_[1.0, -weights[: self.eeg_order]]
        if (np.abs(np.roots(denominator)) >= 1).any():  # the filter would blow up
            denominator = np.ones(1)
        inputs = np.empty((len(eyes), len(lags), len(channel)))
        for start, stop in spans:
            # Each stretch starts in its steady state.
            first, stretch = eyes[:, start : start + 1], eyes[:, start:stop]
            for lag in lags:
                delayed = lfilter(np.eye(lag + 1)[lag], denominator, stretch - first)
                inputs[:, lag, start:stop] = delayed + first / denominator.sum()
        flat = inputs.reshape(-1, len(channel))
        return np.asarray(_regress(channel[times], list(flat[:, times])) @ flat)


def _regress(target: np.ndarray, columns: list[np.ndarray]) -> np.ndarray:
    """Least-squares weights, with an intercept that is not returned."""
    design = np.column_stack(columns)
    return np.asarray(np.linalg.lstsq(design - design.mean(axis=0), target - target.mean())[0])

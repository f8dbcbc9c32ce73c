"""Artifact subspace reconstruction (Mullen et al. 2015) on meegkit, offline and live.

EEGLAB's window criterion is here too, since it judges amplitudes in the same way.
"""

import contextlib
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import Field

from creativenet.errors import UserError
from creativenet.preprocessing.step import (
    Log,
    Processor,
    Raw,
    Step,
    good_rows,
    mark,
    names,
    principal_axes,
    recorded_stretches,
    require_high_pass,
    samples,
    stretches,
    usable,
)
from creativenet.preprocessing.steps.amplitude import Marker
from creativenet.preprocessing.steps.filters import CausalFilter
from creativenet.settings import Fraction, Positive

SHORTEST_CALIBRATION_S = 15.0
_LONGEST_CALIBRATION_S = 180.0  # bounds the block covariances that meegkit holds at once
LOWEST_RATE_HZ = 83.0  # the filter that weights ASR's statistics is specified up to 41 Hz
# EEGLAB's values. Calibration windows overlap by 66%. The clean part of a channel's RMS values is sought
# between two quantiles, which may shift up by 10% and narrow to a quarter, as a generalised Gaussian.
_OVERLAP = 0.66
_QUANTILES, _DROPOUT, _NARROWEST, _GRID_STEP = np.array([0.022, 0.6]), 0.1, 0.25, 0.01
_SHAPES = np.linspace(1.7, 3.5, 13)
_VALUES_AT_ONCE = 2**13


@dataclass(frozen=True)
class Asr(Step):
    """Rebuilds, from the other directions, each direction whose amplitude in a window lies more than
    `cutoff` standard deviations above that of the recording's own clean part.

    With `window_criterion`, spans where more than that share of the channels is still too large are marked.
    """

    cutoff: Positive = 20.0
    """The threshold, in standard deviations above the recording's clean stretches. ASR (by meegkit) needs a
    high-pass before it, 4 channels, a rate of 83 Hz and 15 s.
    """
    window_s: Positive = 0.5
    """The length of the windows that are judged."""
    window_criterion: Fraction | None = None
    """Mark `BAD_asr` where over this fraction of the channels is still 7 standard deviations too large.
    `null` marks nothing.
    """
    learns: ClassVar[bool] = True

    def describe(self) -> str:
        rest = f", rejecting what still failed a window criterion of {self.window_criterion}"
        return (
            "repaired by artifact subspace reconstruction (cutoff "
            f"{self.cutoff:g}{rest if self.window_criterion else ''})"
        )

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        sfreq, rows, good = raw.info["sfreq"], good_rows(raw), usable(raw)
        if len(rows) < 4 or sfreq < LOWEST_RATE_HZ:
            return raw, {
                "fallback": f"ASR needs 4 good channels and {LOWEST_RATE_HZ:g} Hz, so nothing was repaired."
            }
        signal = samples(raw)[rows]
        require_high_pass(signal, good)
        shortest = max(SHORTEST_CALIBRATION_S, 4 * self.window_s)
        if good.sum() < shortest * sfreq:
            return raw, {"fallback": f"ASR needs {shortest:g} s of usable signal, so nothing was repaired."}
        calm = good & ~noisy_samples(signal, sfreq, good, 0.075, 5.5)  # EEGLAB's values
        log: Log = {"clean_s": round(calm.sum() / sfreq, 3)}
        if calm.sum() < shortest * sfreq:
            calm = good
            log["fallback"] = (
                f"Under {shortest:g} s are free of artefacts, so ASR learnt from all of the signal."
            )
        state, axes, scale = self.calibrate(signal, calm, sfreq)
        repaired = 0
        for start, stop in stretches(raw):
            before = axes.T @ signal[:, start:stop] / scale
            change = self._repair(before, sfreq, state) - before
            signal[:, start:stop] += axes @ change * scale
            repaired += int((np.abs(change).max(axis=0) > 1e-9).sum())
        samples(raw)[rows] = signal
        log["repaired_s"] = round(repaired / sfreq, 3)
        if self.window_criterion:
            log |= mark(raw, noisy_samples(signal, sfreq, good, self.window_criterion) & good, "asr")
        return raw, log

    def calibrate(
        self, signal: np.ndarray, calm: np.ndarray, sfreq: float
    ) -> tuple[dict[str, Any], np.ndarray, float]:
        """meegkit's matrices from the `calm` samples, and the axes and the scale in which they hold."""
        # Stretches of 10 s from the whole recording: its first minutes may hold one class only.
        clean, length = np.flatnonzero(calm), round(10 * sfreq)
        skip = int(np.ceil(len(clean) / sfreq / _LONGEST_CALIBRATION_S))
        reference = signal[:, clean[np.arange(len(clean)) // length % skip == 0]]
        # ASR inverts matrices, so it must not see the direction that an average reference empties.
        axes, scale = principal_axes(reference), float(reference.std())
        return self._thresholds(axes.T @ reference / scale, sfreq), axes, scale

    def _thresholds(self, reference: np.ndarray, sfreq: float) -> dict[str, Any]:
        """What meegkit's `asr_calibrate` gives, with `clean_levels` in place of its loop over channels."""
        from meegkit.utils import block_covariance
        from meegkit.utils.asr import geometric_median, yulewalk_filter
        from scipy.linalg import eigh

        weighted, count = yulewalk_filter(reference, sfreq)[0], len(reference)
        blocks = block_covariance(weighted, round(0.4 * sfreq), _OVERLAP, estimator="scm")
        with contextlib.redirect_stdout(io.StringIO()):  # meegkit prints when its median converges slowly
            typical = geometric_median(blocks.reshape(len(blocks), -1)).reshape(count, count)
        variances, directions = eigh((typical + typical.T) / 2)
        length = int(max(self.window_s * sfreq, 4) + 0.5)
        starts = np.arange(0, weighted.shape[1] - length, length * (1 - _OVERLAP)).round().astype(int)
        mean, deviation = clean_levels(_rms(directions.T @ weighted, starts, length))
        return {
            "M": directions * np.sqrt(np.maximum(variances, 0)) @ directions.T,
            "T": (mean + self.cutoff * deviation)[:, None] * directions.T,
        }

    def _repair(self, stretch: np.ndarray, sfreq: float, calibration: dict[str, Any]) -> np.ndarray:
        """meegkit's own `transform` looks only backwards, and so lets the start of each burst through."""
        from meegkit.asr import asr_process
        from meegkit.utils.asr import yulewalk_filter
        from scipy.linalg.lapack import dpotrf

        weighted = yulewalk_filter(stretch, sfreq)[0]
        half = max(round(self.window_s * sfreq / 2), round(0.75 * len(stretch)))
        state, repaired = {**calibration, "R": None}, np.empty_like(stretch)
        limits = calibration["T"].T @ calibration["T"]
        for centre in range(0, stretch.shape[1] + half, half):
            window = weighted[:, max(centre - half, 0) : centre + half]
            part = slice(max(centre - half, 0), centre)
            covariance = window @ window.T / window.shape[1]
            # If a Cholesky factor exists, every direction is within its limit, as in silence, whose
            # eigenvectors cost nothing to find.
            if dpotrf(limits - covariance)[1] == 0:
                covariance[:] = 0
            repaired[:, part], state = asr_process(stretch[:, part], None, state, covariance, method="euclid")
        return repaired


def noisy_samples(
    signal: np.ndarray, sfreq: float, good: np.ndarray, max_share: float, max_z: float = 7.0
) -> np.ndarray:
    """(samples,): true in each 1 s window where over `max_share` of the channels have an RMS more than
    `max_z` standard deviations above that of their clean part. `good` marks the samples to learn from.
    """
    length = round(sfreq)
    starts = np.arange(0, signal.shape[1] - length + 1, max(length // 3, 1))
    noisy = np.zeros(signal.shape[1], dtype=bool)
    fitted = _window_sums(~good, starts, length) == 0
    if fitted.sum() < 10:  # as between short epochs: too few to fit a distribution
        return noisy
    rms = _rms(signal, starts, length)
    rms = rms[np.ptp(np.percentile(rms[:, fitted], [15, 25], axis=1), axis=0) > 0]
    mean, deviation = clean_levels(rms[:, fitted])
    too_large = (rms > (mean + max_z * deviation)[:, None]).sum(axis=0)
    for start in starts[too_large > round(max_share * len(signal))]:
        noisy[start : start + length] = True
    return noisy


def clean_levels(rms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation that each channel's RMS has where it is free of artefacts.

    A truncated generalised Gaussian is fitted to the lower values, by a grid search for the least
    Kullback-Leibler divergence. It is meegkit's `fit_eeg_distribution`, for many channels at once.

    Parameters
    ----------
    rms : ndarray, shape (channels, windows)

    Returns
    -------
    mean, deviation : ndarray, shape (channels,)
    """
    from scipy.special import gamma, gammaincinv

    sides = 2 * _QUANTILES - 1
    bounds = np.sign(sides) * gammaincinv(1 / _SHAPES[:, None], np.abs(sides)) ** (1 / _SHAPES[:, None])
    ordered, least, best = np.sort(rms), np.full(len(rms), np.inf), np.zeros((3, len(rms)))
    for rows, lows, widths, divergence in _grid(ordered, bounds):
        each = np.arange(len(lows))
        shape, shift = np.divmod(divergence.reshape(len(lows), -1).argmin(axis=1), lows.shape[1])
        better = divergence[each, shape, shift] < least[rows]
        least[rows][better] = divergence[each, shape, shift][better]
        best[:, rows][:, better] = np.array([lows[each, shift], widths[each, shift], shape])[:, better]
    low, width, shape = best[0], best[1], best[2].astype(int)
    scale = width / np.ptp(bounds, axis=1)[shape]
    return low - bounds[shape, 0] * scale, scale * np.sqrt(gamma(3 / _SHAPES) / gamma(1 / _SHAPES))[shape]


def _grid(
    ordered: np.ndarray, bounds: np.ndarray
) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
    """For each size of interval and each group of channels: those rows, the intervals' lowest values and
    widths (channels, shifts), and the divergences (channels, shapes, shifts).
    """
    count, widest, slack = ordered.shape[1], np.ptp(_QUANTILES), 1e-9 * _GRID_STEP
    shifts = np.round(count * np.arange(_QUANTILES[0], _QUANTILES[0] + _DROPOUT + slack, _GRID_STEP))
    sizes = np.round(count * np.arange(widest, _NARROWEST * widest - slack, -_GRID_STEP))
    for size in np.unique(np.maximum(sizes, 1))[::-1].astype(int):
        bins, at_once = int(np.round(3 * np.log2(1 + size / 2))), max(_VALUES_AT_ONCE // size, 1)
        centres = bounds[:, :1] + (np.arange(bins) + 0.5) / bins * np.diff(bounds)
        expected = np.exp(-(np.abs(centres) ** _SHAPES[:, None]))
        expected /= expected.sum(axis=1, keepdims=True)
        offset = (expected * np.log(expected)).sum(axis=1, keepdims=True) + np.log(size)
        for first in range(0, len(ordered), at_once):
            rows = slice(first, first + at_once)
            intervals = np.lib.stride_tricks.sliding_window_view(ordered[rows], size, 1)[
                :, shifts.astype(int)
            ]
            lows, widths = intervals[..., 0], intervals[..., -1] - intervals[..., 0]
            stretch = bins / np.where(widths > 0, widths, np.inf)
            places = np.minimum(((intervals - lows[..., None]) * stretch[..., None]).astype(int), bins - 1)
            places += bins * np.arange(lows.size).reshape(*lows.shape, 1)
            counts = np.bincount(places.ravel(), minlength=lows.size * bins).reshape(*lows.shape, bins)
            # No matrix product: equal histograms must tie exactly, so that the first of them wins.
            found = np.einsum("cib,sb->csi", np.log(counts * (widths > 0)[..., None] + 0.01), expected)
            yield rows, lows, widths, offset - found


def _rms(signal: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    """(channels, windows)."""
    return np.sqrt(np.maximum([_window_sums(channel**2, starts, length) for channel in signal], 0) / length)


def _window_sums(values: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    total = np.concatenate([[0], np.cumsum(values)])
    return np.asarray(total[starts + length] - total[starts])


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

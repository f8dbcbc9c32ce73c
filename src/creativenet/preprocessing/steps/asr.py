"""Artifact subspace reconstruction (Mullen et al. 2015), on meegkit, and EEGLAB's window criterion."""

import contextlib
import io
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from creativenet.preprocessing.electrodes import good_rows, principal_axes, samples
from creativenet.preprocessing.spans import mark, stretches, usable
from creativenet.preprocessing.step import Log, Raw, Step, require_high_pass
from creativenet.settings import Fraction, Positive

SHORTEST_CALIBRATION_S = 15.0
_LONGEST_CALIBRATION_S = 180.0  # bounds the block covariances that meegkit holds at once
LOWEST_RATE_HZ = 83.0  # the filter that weights ASR's statistics is specified up to 41 Hz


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
        from meegkit.asr import asr_calibrate

        # Stretches of 10 s from the whole recording: its first minutes may hold one class only.
        clean, length = np.flatnonzero(calm), round(10 * sfreq)
        skip = int(np.ceil(len(clean) / sfreq / _LONGEST_CALIBRATION_S))
        reference = signal[:, clean[np.arange(len(clean)) // length % skip == 0]]
        # ASR inverts matrices, so it must not see the direction that an average reference empties.
        axes, scale = principal_axes(reference), float(reference.std())
        with contextlib.redirect_stdout(io.StringIO()):  # meegkit prints when its median converges slowly
            mixing, thresholds = asr_calibrate(
                axes.T @ reference / scale,
                sfreq,
                self.cutoff,
                round(0.4 * sfreq),
                max(self.window_s, 4 / sfreq),
            )
        return {"M": mixing, "T": thresholds}, axes, scale

    def _repair(self, stretch: np.ndarray, sfreq: float, calibration: dict[str, Any]) -> np.ndarray:
        """meegkit's own `transform` looks only backwards, and so lets the start of each burst through."""
        from meegkit.asr import asr_process
        from meegkit.utils.asr import yulewalk_filter

        weighted = yulewalk_filter(stretch, sfreq)[0]
        half = max(round(self.window_s * sfreq / 2), round(0.75 * len(stretch)))
        state, repaired = {**calibration, "R": None}, np.empty_like(stretch)
        for centre in range(0, stretch.shape[1] + half, half):
            window = weighted[:, max(centre - half, 0) : centre + half]
            part = slice(max(centre - half, 0), centre)
            covariance = window @ window.T / window.shape[1]
            repaired[:, part], state = asr_process(stretch[:, part], None, state, covariance, method="euclid")
        return repaired


def noisy_samples(
    signal: np.ndarray, sfreq: float, good: np.ndarray, max_share: float, max_z: float = 7.0
) -> np.ndarray:
    """(samples,): true in each 1 s window where over `max_share` of the channels have an RMS more than
    `max_z` standard deviations above that of their clean part. `good` marks the samples to learn from.
    """
    from meegkit.utils.asr import fit_eeg_distribution

    length = round(sfreq)
    starts = np.arange(0, signal.shape[1] - length + 1, max(length // 3, 1))
    noisy = np.zeros(signal.shape[1], dtype=bool)
    fitted = _window_sums(~good, starts, length) == 0
    if fitted.sum() < 10:  # as between short epochs: too few to fit a distribution
        return noisy
    too_large = np.zeros(len(starts))
    for channel in signal:
        rms = np.sqrt(np.maximum(_window_sums(channel**2, starts, length), 0) / length)
        if np.ptp(np.percentile(rms[fitted], [15, 25])) > 0:
            with np.errstate(divide="ignore", invalid="ignore"):
                mean, deviation, *_ = fit_eeg_distribution(rms[fitted])
            too_large += rms > mean + max_z * deviation
    for start in starts[too_large > round(max_share * len(signal))]:
        noisy[start : start + length] = True
    return noisy


def _window_sums(values: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    total = np.concatenate([[0], np.cumsum(values)])
    return np.asarray(total[starts + length] - total[starts])

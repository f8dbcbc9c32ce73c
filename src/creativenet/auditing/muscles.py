"""Muscle activity that follows the label. It raises the power at all high frequencies alike.

A brain rhythm, or the response to a flicker, raises it in narrow bands. Those are left out of the muscles'
sign, and left standing by the control.

Warns
-----
muscles
    The audit found that the EMG or high frequencies alone predict the labels. It refits without them: see
    whether that score holds.
"""

from functools import partial

import numpy as np
from scipy import fft, ndimage

from creativenet.auditing.artefacts import (
    LEVEL,
    Artefact,
    class_effects,
    filtered,
    over_files,
    over_windows,
    shared_channels,
    slow_waves,
)
from creativenet.auditing.case import Case
from creativenet.auditing.check import Check
from creativenet.errors import UserError
from creativenet.windows import Windows

_MUSCLE_HZ, _TOP_HZ, _NARROWEST_HZ = 30, 100, 5  # the band of the sign
_BRAIN_HZ, _SLOW_HZ = (
    20,
    4,
)  # muscles have little power below the first; evoked responses lie below the second
_PEAKS_HZ = 45  # up to which narrow bands are kept
_USABLE = 0.47  # of the sampling rate
_FILTERED_OUT = 1e-4  # of the strongest power from 4 to 20 Hz
_PEAK, _AROUND_HZ = 2.0, 25  # a peak is this many times the median effect in so wide a band


def artefact(case: Case) -> Artefact | Check:
    """The signs are the EMG, and each channel's power at high frequencies."""
    windows, signs = case.windows, {}
    if emg := shared_channels(windows, "emg"):
        signs["emg"] = [over_files(windows, case.data, emg, lambda x: np.log(np.diff(x).var(axis=2) + 1e-30))]
    powers, low_hz = _powers(case)
    if powers is not None:
        signs["high_frequencies"] = [powers[:, :, -1]]
    if not signs:
        message = f"There is no EMG channel, and no signal above {_BRAIN_HZ + _NARROWEST_HZ} Hz."
        return Check(
            "muscles", "not_checked", message, "Record an EMG, or start from files that keep 30 to 45 Hz."
        )
    advice = "Remove it with ICA (see preprocess), or match the trials in movement, speech and effort."
    specific = bool(emg) or low_hz == _MUSCLE_HZ
    return Artefact(
        "muscles", "muscle activity", signs, partial(_without, case=case, powers=powers), advice, specific
    )


def _power(signals: np.ndarray) -> np.ndarray:
    """Volts (windows, channels, samples) -> µV² (windows, channels, frequencies)."""
    tapered = signals - signals.mean(axis=2, keepdims=True)
    tapered *= (1e6 * np.hanning(signals.shape[2])).astype(np.float32)
    return np.asarray(np.abs(fft.rfft(tapered)) ** 2 + 1e-20)


def _powers(case: Case) -> tuple[np.ndarray | None, int]:
    """(windows, channels, n): log power at 0, 1, 2... Hz, and last at high frequencies; and where they begin.

    They come from the files where cleaning has left nothing above 30 Hz.
    """
    windows, study = case.windows, case.windows.study
    usual = np.median(_power(windows.read(np.arange(min(len(windows), 128)))), axis=(0, 1))
    hz, top_hz = (
        fft.rfftfreq(windows.geometry.n_samples, 1 / study.sfreq),
        min(_TOP_HZ, _USABLE * study.sfreq),
    )
    high, middle = usual[(hz >= _MUSCLE_HZ) & (hz <= top_hz)], usual[(hz >= _SLOW_HZ) & (hz <= _BRAIN_HZ)]
    lost = top_hz < _MUSCLE_HZ + _NARROWEST_HZ or high.max(initial=0) < _FILTERED_OUT * middle.max(initial=0)
    if from_files := lost and set(study.channels) <= set(shared_channels(windows, "eeg")):
        about = [one.provenance for one in study.recordings]
        top_hz = min(
            _TOP_HZ, *(min(_USABLE * one["rate_hz"], one.get("bandwidth_hz", np.inf)) for one in about)
        )
        hz = np.arange(top_hz * windows.settings.length_s) / windows.settings.length_s
        usual = np.ones(len(hz))
    low_hz = _MUSCLE_HZ if top_hz >= _MUSCLE_HZ + _NARROWEST_HZ else _BRAIN_HZ
    band = (hz >= low_hz) & (hz <= top_hz)
    if top_hz < low_hz + _NARROWEST_HZ or not band.any():
        return None, low_hz
    band &= usual >= 0.01 * usual[band].max()  # what a filter has removed is left out
    distances = np.abs(np.arange(min(_PEAKS_HZ, top_hz))[:, None] - hz)
    nearest = distances <= np.maximum(distances.min(axis=1, keepdims=True), 0.5)
    weights = (nearest / nearest.sum(axis=1, keepdims=True)).T.astype(np.float32)

    def describe(signals: np.ndarray) -> np.ndarray:
        power = _power(signals)[:, :, : len(hz)]
        # The median gives a line, such as hum or a flicker's harmonic, no weight.
        high = np.median(power[:, :, band] / usual[band], axis=2)
        return np.log(np.dstack([power @ weights, high])).astype(np.float32)

    found = (
        over_files(windows, case.data, study.channels, describe)
        if from_files
        else over_windows(windows, describe)
    )
    return found, low_hz


def _without(windows: Windows, case: Case, powers: np.ndarray | None) -> tuple[Windows, str]:
    """All above 20 Hz goes, and so do the channels whose classes differ most at high frequencies.

    What no muscle gives remains: narrow bands in which the classes differ in another way or far more, and
    slow waves whose mean course differs.
    """
    if powers is None:
        raise UserError("The EEG has no high frequencies, which would show where the muscles are.")
    spectrum, (high, p_high) = powers[:, :, :-1], class_effects(powers[:, :, -1], case.windows)
    low = class_effects(spectrum[:, :, _SLOW_HZ:_BRAIN_HZ].mean(axis=2), case.windows)[0]
    tense = (p_high < LEVEL) & (high > 1.25 * low) & (high > 0.25 * high.max())
    size, p = class_effects(spectrum, case.windows, beyond=powers[:, :, -1:])
    peaks = (p < LEVEL / p.size) & (
        size > _PEAK * ndimage.median_filter(size, (1, _AROUND_HZ), mode="mirror")
    )
    peaks = ndimage.binary_dilation(peaks, np.ones((1, 3), bool))
    slow = over_windows(case.windows, partial(slow_waves, seconds=case.windows.settings.length_s))
    p_slow = class_effects(slow, case.windows)[1]
    peaks[:, : _SLOW_HZ + 1] |= (p_slow < LEVEL / p_slow.size).any(axis=1, keepdims=True)
    broad = (np.arange(peaks.shape[1]) <= _BRAIN_HZ) & ~tense[:, None]
    kept = broad | peaks
    removed = f"all above {_BRAIN_HZ} Hz" + f" and the {tense.sum()} channel(s) that show it most" * bool(
        tense.any()
    )
    removed += ", except for rhythms and evoked responses" * bool((kept & ~broad).any())
    return filtered(windows, np.pad(kept, ((0, 0), (0, 1))).astype(float)), removed

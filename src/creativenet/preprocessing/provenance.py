"""How a recording was made, as far as its header and its uncleaned signal tell."""

from pathlib import Path
from typing import Any

import numpy as np

from creativenet.preprocessing.step import Raw, good_rows, names, pieces, rows_of, samples

_PIECES, _PIECE_S = 8, 2.0
_MOST_CHANNELS = 16  # for the spectrum
_STOP_BAND = 1e-4  # of the power at 8 to 20 Hz; without a low-pass, an amplifier's own noise lies above this
_DEPENDENT = 1e-5  # of the median eigenvalue


def provenance(raw: Raw, path: Path) -> dict[str, Any]:
    """Facts about a recording that have nothing to do with the brain, as plain data.

    Parameters
    ----------
    raw : mne.io.BaseRaw
        The recording as it was read, before any cleaning.
    path : Path
        Its file.

    Returns
    -------
    dict
        What the header states, and what was measured on up to 16 s of the signal. A measure is left out
        where the recording is too short or flat for it.
    """
    info, device = raw.info, raw.info.get("device_info") or {}
    stated = {
        "format": path.suffix.lower(),
        "rate_hz": float(info["sfreq"]),
        "started": info["meas_date"].timestamp() if info["meas_date"] else None,
        "highpass_hz": float(info["highpass"] or 0),
        "lowpass_hz": float(info["lowpass"]) if info["lowpass"] < info["sfreq"] / 2 else None,
        "device": " ".join(str(device[key]) for key in ("type", "model", "serial") if device.get(key)),
        **{kind: names(raw, rows_of(raw, kind)) for kind in ("eeg", "eog", "emg")},
    }
    rows, spans = good_rows(raw), pieces(raw, _PIECE_S, _PIECES) or pieces(raw, _PIECE_S / 4, _PIECES)
    if not rows or not spans:
        return stated
    excerpt = np.stack([samples(raw)[rows, span] for span in spans], axis=1)
    flat = np.ptp(excerpt, axis=2).max(axis=1) == 0
    stated["flat"] = names(raw, np.array(rows)[flat])
    excerpt = excerpt[np.isfinite(excerpt).all(axis=(1, 2)) & ~flat]
    if not len(excerpt) or excerpt.shape[2] < 8:
        return stated
    return stated | _levels(excerpt) | _spectrum(excerpt, info["sfreq"])


def _levels(excerpt: np.ndarray) -> dict[str, Any]:
    """`excerpt` is (channels, pieces, samples)."""
    size = np.median(excerpt.std(axis=2))
    if not size > 0:
        return {}
    slopes = np.diff(excerpt).reshape(len(excerpt), -1)
    variances = np.linalg.eigvalsh(slopes @ slopes.T)
    averaged = bool(len(slopes) > 2 and slopes.mean(axis=0).std() < 0.01 * np.median(slopes.std(axis=1)))
    dependent = int((variances < _DEPENDENT * np.median(variances)).sum())
    return {
        "amplitude_uv": float(size * 1e6),
        "offset": float(np.median(np.abs(excerpt.mean(axis=(1, 2)))) / size),
        "average_reference": averaged,
        # Interpolation and ICA leave channels that are weighted sums of the others.
        "dependent_channels": max(dependent - averaged, 0),
    }


def _spectrum(excerpt: np.ndarray, sfreq: float) -> dict[str, float]:
    some = excerpt[:: -(-len(excerpt) // _MOST_CHANNELS)]
    tapered = (some - some.mean(axis=2, keepdims=True)) * np.blackman(some.shape[2])
    power = np.median((np.abs(np.fft.rfft(tapered)) ** 2).mean(axis=1), axis=0)
    hz = np.fft.rfftfreq(some.shape[2], 1 / sfreq)
    middle = power[(hz >= 8) & (hz <= 20)]
    if not len(middle) or not power.min() > 0:
        return {}
    found = {"bandwidth_hz": float(np.sum(power > _STOP_BAND * np.median(middle)) * hz[1])}
    for mains in (50, 60):
        away = np.abs(hz - mains)
        if mains + 1 < sfreq / 2:
            found[f"hum_{mains}"] = float(power[away.argmin()] / np.median(power[away < 6]))
    return found

"""Welch cross-spectra, summed within bands."""

from collections.abc import Mapping

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from creativenet.errors import UserError

Bands = Mapping[str, tuple[float, float]]


def check_bands(bands: Bands, key: str) -> None:
    if not bands:
        raise UserError(f"{key} is empty. Name at least one, as in '{key}={{alpha:[8,12]}}'.")
    for name, (low_hz, high_hz) in bands.items():
        if not 0 < low_hz < high_hz:
            raise UserError(
                f"{key}.{name}=[{low_hz:g},{high_hz:g}] is no band. Give [LOW,HIGH] in Hz, above 0."
            )


def band_weights(bands: Bands, length: int, sfreq: float, key: str) -> np.ndarray:
    """(bands, frequencies): 1 for each bin of a `length`-sample FFT inside the band, edges included."""
    hz = fft.rfftfreq(length, 1 / sfreq)
    weights = np.array([(hz > low - 1e-6) & (hz < high + 1e-6) for low, high in bands.values()], dtype=float)
    for (name, (_, high_hz)), row in zip(bands.items(), weights, strict=True):
        if high_hz > sfreq / 2:
            raise UserError(
                f"{key}.{name} reaches {high_hz:g} Hz, and recordings at {sfreq:g} Hz hold nothing above "
                f"{sfreq / 2:g} Hz. Choose lower bands, as in '{key}={{alpha:[8,12]}}'."
            )
        if not row.any():
            raise UserError(
                f"{key}.{name} falls between the frequencies that {length / sfreq:g} s of signal resolve, "
                f"which are {sfreq / length:.2g} Hz apart. Widen the band, or use longer windows."
            )
    return weights


def segment_spectra(windows: np.ndarray, length: int, sfreq: float) -> np.ndarray:
    """(windows, channels, samples) -> complex (segments, channels, frequencies).

    Hann segments of `length` samples that overlap by half. The squared magnitude is a power density.
    """
    segments = sliding_window_view(windows, length, axis=-1)[:, :, :: length - length // 2].swapaxes(1, 2)
    segments = segments.reshape(-1, windows.shape[1], length)
    taper = np.hanning(length + 1)[:-1]
    taper *= np.sqrt(2 / (sfreq * np.sum(taper**2)))
    return fft.rfft((segments - segments.mean(axis=-1, keepdims=True)) * taper)


def band_covariances(spectra: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(bands, channels, channels): the real part of the cross-spectrum, weighted over frequencies."""
    used = weights.any(axis=0)
    bins = spectra[..., used].transpose(2, 1, 0)
    parts = np.concatenate([bins.real, bins.imag], axis=-1)
    return np.tensordot(weights[:, used], parts @ parts.swapaxes(1, 2), axes=1) / len(spectra)

"""Frequency bands."""

import numpy as np

from creativenet.errors import UserError

Bands = dict[str, tuple[float, float]]  # name -> low and high edge in Hz


def band_masks(bands: Bands, n_fft: int, sfreq: float, key: str) -> np.ndarray:
    """(bands, bins of a real FFT). Both edges belong to a band; one between two bins gets the nearer."""
    frequencies = np.fft.rfftfreq(n_fft, 1 / sfreq)
    masks = np.zeros((len(bands), len(frequencies)), bool)
    if not bands:
        raise UserError(f"{key} is empty. Name a band, as in '{key}={{alpha:[8,13]}}'.")
    for mask, (name, (low_hz, high_hz)) in zip(masks, bands.items(), strict=True):
        if not 0 <= low_hz < min(high_hz, sfreq / 2):
            raise UserError(
                f"{key}: '{name}' is {low_hz:g} to {high_hz:g} Hz. A band must rise, and start below half "
                f"the sampling rate ({sfreq / 2:g} Hz)."
            )
        mask[:] = (frequencies >= low_hz - 1e-9) & (frequencies <= high_hz + 1e-9)
        mask[np.abs(frequencies - (low_hz + high_hz) / 2).argmin()] = True
    return masks

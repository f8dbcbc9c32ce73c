"""The power of each band in each frame, at the electrodes or in components."""

from collections.abc import Mapping

import numpy as np
from scipy import fft, signal

from creativenet.analyses.listening.listeners import Listener
from creativenet.errors import UserError

Bands = Mapping[str, tuple[float, float]]


def frame_spectra(frames: np.ndarray, sfreq: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies, and the Hamming-windowed transform of `frames` (..., samples).

    The squared magnitudes add up to the signal's variance. Frames are padded by a third, which gives the
    paper's 1,024 points for 3 s at 256 Hz and the same 0.25 Hz grid at any other rate.
    """
    window = signal.windows.hamming(frames.shape[-1], sym=False)
    size = round(frames.shape[-1] * 4 / 3)
    window *= np.sqrt(2 / size / np.sum(window**2))
    centred = frames - frames.mean(axis=-1, keepdims=True)
    return fft.rfftfreq(size, 1 / sfreq), fft.rfft(centred * window.astype(frames.dtype), size)


def listener_spectra(listener: Listener, sfreq: float, top_hz: float) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies up to `top_hz`, and (frames, channels, frequencies) in µV.

    They are complex, so an unmixing matrix turns them into the spectra of components.
    """
    spectra = []
    for hearing in listener.hearings:
        signal_uv = 1e6 * hearing.recording.signal()
        for start in hearing.starts:
            hz, spectrum = frame_spectra(signal_uv[:, start : start + hearing.size], sfreq)
            spectra.append(spectrum[:, hz <= top_hz])
    return hz[hz <= top_hz], np.array(spectra)


def band_power(hz: np.ndarray, spectra: np.ndarray, bands: Bands) -> np.ndarray:
    """(bands, channels, frames). A band includes its lower edge and not its upper one."""
    power = np.abs(spectra).astype(float) ** 2
    return np.array([power[..., (hz >= low) & (hz < high)].sum(axis=-1).T for low, high in bands.values()])


def check_bands(bands: Bands, sfreq: float, frame_s: float) -> None:
    for name, (low_hz, high_hz) in bands.items():
        if high_hz > sfreq / 2:
            raise UserError(
                f"analysis.bands.{name} reaches {high_hz:g} Hz, but the cleaned EEG at {sfreq:g} Hz holds "
                f"nothing above {sfreq / 2:g} Hz. Lower the band."
            )
        if high_hz - low_hz < 1 / frame_s:
            raise UserError(
                f"analysis.bands.{name}=[{low_hz:g},{high_hz:g}] must be [low,high], and at least "
                f"{1 / frame_s:.2g} Hz wide for frames of {frame_s:g} s."
            )

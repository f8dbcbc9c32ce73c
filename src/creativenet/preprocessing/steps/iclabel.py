"""ICLabel (Pion-Tonachini et al. 2019): the three features of each component, and the network's ratings.

The network is mne-icalabel's. Its features are computed here for all components at once, because
mne-icalabel interpolates each map pixel by pixel. The tests hold the two to the same values.
"""

import numpy as np

from creativenet.engines.call import limited_threads

_PIXELS = 32
_HEAD_RADIUS = 0.5  # in EEGLAB's flat maps, where the ears are
_BINS = 100  # 1 to 100 Hz of the spectrum, and 10 to 1000 ms of the autocorrelation
_NOTCH_DB = 5
_PEAK = 0.99


def ratings(maps: np.ndarray, points: np.ndarray, sources: np.ndarray, sfreq: float) -> np.ndarray:
    """The probabilities of ICLabel's seven classes, (components, 7). The arguments are `features`'s."""
    import torch
    from mne_icalabel.iclabel import run_iclabel

    with torch.no_grad(), limited_threads(1):
        return np.asarray(run_iclabel(*features(maps, points, sources, sfreq), backend="torch"))


def features(
    maps: np.ndarray, points: np.ndarray, sources: np.ndarray, sfreq: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The inputs of ICLabel's network.

    Parameters
    ----------
    maps : ndarray, shape (channels, components)
        The mixing matrix.
    points : ndarray, shape (channels, 3)
        The electrodes, from the centre of the head: x to the right, y to the nose.
    sources : ndarray, shape (components, samples)
        The components' activity, unmixed from a signal in µV.
    sfreq : float
        Its sampling rate, in Hz.

    Returns
    -------
    images : ndarray, shape (32, 32, 1, components)
    spectra, autocorrelations : ndarray, shape (1, 100, 1, components)
    """
    images, spectra, lags = (
        (_PEAK * feature).astype(np.float32)
        for feature in (_images(maps, points), _spectra(sources, sfreq), _autocorrelations(sources, sfreq))
    )
    return images[:, :, None], spectra.T[None, :, None], lags.T[None, :, None]


def _images(maps: np.ndarray, points: np.ndarray) -> np.ndarray:
    """(32, 32, components): biharmonic splines (Sandwell 1987) through the flattened electrodes."""
    right, front, up = points.T
    radius = np.arctan2(np.hypot(right, front), up) / np.pi
    radius *= _HEAD_RADIUS / np.clip(1.02 * radius.max(), _HEAD_RADIUS, 1)
    electrodes = radius * np.exp(1j * np.arctan2(right, front))
    line = np.linspace(-_HEAD_RADIUS, _HEAD_RADIUS, _PIXELS)
    pixels = line[:, None] + 1j * line

    def green(places: np.ndarray) -> np.ndarray:
        distance = np.abs(places[..., None] - electrodes)
        return np.asarray(distance**2 * (np.log(np.where(distance > 0, distance, 1)) - 1))

    images = green(pixels) @ np.linalg.lstsq(green(electrodes), maps)[0]
    images[np.abs(pixels) > _HEAD_RADIUS] = 0
    return np.asarray(images / np.abs(images).max(axis=(0, 1)))


def _half_overlapping(n_samples: int, length: int) -> np.ndarray:
    """(segments, length): indices of samples."""
    starts = np.ceil(np.arange(2 * (n_samples // length) - 1) * length / 2).astype(int)
    return starts[:, None] + np.arange(length)


def _spectra(sources: np.ndarray, sfreq: float) -> np.ndarray:
    """(components, 100): the median power of the seconds, on a logarithmic scale, with notches filled."""
    length, highest = min(sources.shape[1], int(sfreq)), min(int(sfreq / 2), _BINS)
    seconds, taper = _half_overlapping(sources.shape[1], length), np.hamming(length)
    power = np.array(
        [np.median(np.abs(np.fft.fft(source[seconds] * taper)[:, 1 : highest + 1]), 0) for source in sources]
    )
    power = 2 * power**2 / (sfreq * taper @ taper)
    if highest == int(sfreq / 2):
        power[:, -1] /= 2
    levels = np.pad(20 * np.log10(power), ((0, 0), (0, _BINS - power.shape[1])), mode="edge")
    for mains_hz in (50, 60):
        line, beside = levels[:, mains_hz - 1], levels[:, [mains_hz - 2, mains_hz]]
        notched = beside.min(axis=1) > line + _NOTCH_DB
        line[notched] = beside[notched].mean(axis=1)
    return np.asarray(levels / np.abs(levels).max(axis=1, keepdims=True))


def _autocorrelations(sources: np.ndarray, sfreq: float) -> np.ndarray:
    """(components, 100): by Welch's method in segments of 3 s, or of the whole if that is 5 s or less."""
    from scipy import fft
    from scipy.signal import resample_poly

    n_samples, lags = sources.shape[1], np.arange(int(sfreq) + 1)
    segmented = n_samples > 5 * sfreq
    length = int(3 * sfreq) if segmented else n_samples
    segments, size = _half_overlapping(n_samples, length), fft.next_fast_len(length + len(lags), real=True)
    power = [(np.abs(fft.rfft(source[segments], size)) ** 2).mean(axis=0) for source in sources]
    products = fft.irfft(power, size)[:, lags]
    correlations = products / products[:, :1] / (1 - lags / length if segmented else 1)
    return np.asarray(resample_poly(correlations, _BINS, int(sfreq) + (sfreq < _BINS), axis=1)[:, 1:])

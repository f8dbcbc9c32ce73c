"""Coupling between players at like-named electrodes, against the same signals shifted in time."""

import itertools
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import fft

from creativenet.analyses.sources.spectra import Bands, band_weights

MEASURES = ("phase_locking", "envelope_correlation")
MIN_EPOCHS = 5


def coupling(epochs: Mapping[str, np.ndarray], sfreq: float, bands: Bands) -> pd.DataFrame:
    """One row for each pair of players, band and measure. `epochs`: player -> (epochs, channels, samples).

    Each measure is taken within an epoch, then averaged over epochs and channels. The surrogates rotate one
    player's epochs by every possible step. `p_corrected` allows for all rows, through their largest z.
    """
    length = next(iter(epochs.values())).shape[-1]
    spectra = {player: fft.rfft(signals) for player, signals in epochs.items()}
    names, by_shift = [], []
    for band, weights in zip(bands, band_weights(bands, length, sfreq, "analysis.bands"), strict=True):
        courses = {player: _courses(spectrum[..., weights > 0]) for player, spectrum in spectra.items()}
        for first, second in itertools.combinations(epochs, 2):
            for measure, ours, theirs in zip(MEASURES, courses[first], courses[second], strict=True):
                names.append((first, second, band, measure))
                by_shift.append(_by_shift(ours, theirs))
    values = np.array(by_shift)  # (rows, shifts); shift 0 is what happened
    # Shift 0 counts in the mean and spread too: only then are all shifts exchangeable.
    z = (values - values.mean(axis=1, keepdims=True)) / np.maximum(values.std(axis=1, keepdims=True), 1e-12)
    return pd.DataFrame(names, columns=["player", "partner", "band", "measure"]).assign(
        epochs=values.shape[1],
        value=values[:, 0],
        surrogate_mean=values[:, 1:].mean(axis=1),
        surrogate_sd=values[:, 1:].std(axis=1, ddof=1),
        p=np.mean(values >= values[:, :1], axis=1),
        p_corrected=np.mean(z.max(axis=0) >= z[:, :1], axis=1),
    )


def _courses(bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Phases and envelopes as unit vectors, (channels, epochs, times), so that a product is the measure.

    Inverting only a band's bins gives its analytic signal at a low rate. It also shifts the frequency,
    but equally for everyone, which leaves phase differences as they are.
    """
    analytic = fft.ifft(bins, 4 * bins.shape[-1]).swapaxes(0, 1)
    size = np.abs(analytic)
    return _unit(analytic / np.maximum(size, 1e-30)), _unit(size - size.mean(axis=-1, keepdims=True))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def _by_shift(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """(shifts,): the measure between our epoch i and their epoch i + shift, averaged."""
    products = (one @ other.conj().T for one, other in zip(ours, theirs, strict=True))
    pairs = np.asarray(sum(np.abs(each) if np.iscomplexobj(each) else each for each in products)) / len(ours)
    index = np.arange(len(pairs))
    return pairs[index, (index + index[:, None]) % len(index)].mean(axis=1)

"""The conventional analysis: band power at each electrode against each feature."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from creativenet.analyses.listening.links import Courses, Links, MusicTest
from creativenet.analyses.listening.listeners import Listener
from creativenet.analyses.listening.power import Bands, band_power, listener_spectra
from creativenet.preprocessing.cleaned import CleanStudy


@dataclass(frozen=True)
class Electrodes:
    links: Links
    hz: np.ndarray
    spectrogram: (
        np.ndarray
    )  # (frames, channels, frequencies): mean power in µV², NaN where nobody has the frame


def link_electrodes(
    study: CleanStudy, listeners: Sequence[Listener], bands: Bands, test: MusicTest, n_frames: int
) -> Electrodes:
    family, total = [], None
    for listener in listeners:
        hz, spectra = listener_spectra(listener, study.sfreq, max(high for _, high in bands.values()) + 2)
        family.append(
            Courses(listener.subject, study.channels, listener.frames, band_power(hz, spectra, bands))
        )
        if total is None:
            total = np.zeros((n_frames, *spectra.shape[1:]))
        np.add.at(total, listener.frames, np.abs(spectra) ** 2)
    heard = np.bincount(np.concatenate([listener.frames for listener in listeners]), minlength=n_frames)
    return Electrodes(test.link(family, "channel"), hz, total / np.where(heard, heard, np.nan)[:, None, None])

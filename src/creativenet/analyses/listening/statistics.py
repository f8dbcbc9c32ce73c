"""Correlations of power courses with the music, judged against music that nobody heard.

Arrays of correlations have the real music in row 0 and a surrogate in every other row. Under the null
hypothesis the rows are exchangeable, so thresholds and p-values count row 0 among them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import fft

from creativenet.analyses.listening.listeners import Bands, Listener, band_power, listener_spectra
from creativenet.analyses.listening.music import Music
from creativenet.errors import UserError
from creativenet.preprocessing.cache import CleanStudy
from creativenet.settings import Count, Fraction, Settings

_ADJUSTMENTS = 6


@dataclass(frozen=True)
class SurrogateSettings(Settings):
    count: Count = 2000
    """The number of phase-randomised copies of the features."""
    alpha: Fraction = 0.05
    """The significance level, for thresholds and for clusters."""
    keep_values: bool = True
    """Give each copy the feature's own values. With `false` the copies are Gaussian."""

    def __post_init__(self) -> None:
        if (self.count + 1) * self.alpha < 1:
            raise UserError(
                f"analysis.surrogates.count={self.count} is too few for anything to reach "
                f"p = {self.alpha:g}. Use at least {round(10 / self.alpha)}."
            )


def with_surrogates(
    values: np.ndarray, count: int, rng: np.random.Generator, keep_values: bool
) -> np.ndarray:
    """(1 + count, features, frames): `values`, then copies with random phases.

    All features turn by the same phases, which keeps their autocorrelations and their correlations with each
    other (Prichard and Theiler 1994). Random phases also make a series Gaussian, so no outlying frame can
    meet an EEG artefact by chance, as a real one can. `keep_values` restores the real values and the real
    spectrum in turn (Schreiber and Schmitz 1996). That loosens the features' ties a little, which gives the
    surrogates more separate chances than the music has, and so errs on the safe side.
    """
    frames = values.shape[-1]
    turns = np.exp(2j * np.pi * rng.random((count, 1, frames // 2 + 1)))
    turns[..., 0] = 1
    if frames % 2 == 0:
        turns[..., -1] = np.sign(turns[..., -1].real)
    spectrum = fft.rfft(values)
    surrogates = fft.irfft(spectrum * turns, frames)
    for adjustment in range(_ADJUSTMENTS if keep_values else 0):
        if adjustment:
            surrogates = fft.irfft(np.abs(spectrum) * np.exp(1j * np.angle(fft.rfft(surrogates))), frames)
        np.put_along_axis(surrogates, surrogates.argsort(axis=-1), np.sort(values)[None], axis=-1)
    return np.concatenate([values[None], surrogates])


def correlate(music: np.ndarray, courses: np.ndarray) -> np.ndarray:
    """Pearson's r, (rows, features, bands, courses), and 0 where either side is flat.

    `music` is (rows, features, frames) and `courses` (bands, courses, frames).
    """
    return np.tensordot(_unit(music), _unit(courses), axes=(-1, -1))


def thresholds(peaks: np.ndarray, alpha: float) -> np.ndarray:
    """The |r| that at most a share `alpha` of the rows exceed, from each row's highest |r| (rows, ...)."""
    return np.sort(peaks, axis=0)[-1 - int(alpha * len(peaks) + 1e-9)]


def p_value(observed: float, rows: np.ndarray) -> float:
    return float(np.mean(rows >= observed))


def count_contributors(peaks: Sequence[np.ndarray], alpha: float) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds (features, bands), and for each row how many subjects pass any of them.

    `peaks` holds, for each subject, the highest |r| of that subject's courses: (rows, features, bands).
    """
    limits = thresholds(np.max(peaks, axis=0), alpha)
    return limits, (np.array(peaks) > limits).any(axis=(2, 3)).sum(axis=0)


def _unit(series: np.ndarray) -> np.ndarray:
    centred = series - series.mean(axis=-1, keepdims=True)
    norms = np.linalg.norm(centred, axis=-1, keepdims=True)
    varies = norms > 1e-9 * np.abs(series).max(axis=-1, keepdims=True)
    return (centred / np.where(varies, norms, np.inf)).astype(np.float32)


@dataclass(frozen=True)
class Courses:
    """One subject's electrodes or components."""

    subject: str
    names: Sequence[str] | Sequence[int]
    frames: np.ndarray  # which of the music's frames they cover
    power: np.ndarray  # (bands, courses, frames)


@dataclass(frozen=True)
class Links:
    table: pd.DataFrame  # subject, the course's name, feature, band, r, threshold, significant
    contributors: np.ndarray  # (1 + surrogates,): subjects with any significant r, for the real music first


class MusicTest:
    """Every family meets the same surrogates, as every subject heard the same music."""

    def __init__(self, music: Music, bands: Sequence[str], settings: SurrogateSettings, seed: int) -> None:
        self._features, self._bands, self.alpha = music.names, list(bands), settings.alpha
        rng = np.random.default_rng(seed)
        self._rows = with_surrogates(music.values, settings.count, rng, settings.keep_values)

    def link(self, family: Sequence[Courses], kind: str) -> Links:
        """Each feature and band has one threshold for all of `family`. `kind` heads the courses' names."""
        peaks, tables = [], []
        for courses in family:
            r = correlate(self._rows[..., courses.frames], courses.power)
            peaks.append(np.abs(r).max(axis=-1))
            levels = {
                "subject": [courses.subject],
                kind: courses.names,
                "feature": self._features,
                "band": self._bands,
            }
            table = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(
                index=False
            )
            tables.append(table.assign(r=r[0].transpose(2, 0, 1).ravel()))
        limits, contributors = count_contributors(peaks, self.alpha)
        table = pd.concat(tables, ignore_index=True)
        table["threshold"] = np.resize(limits, len(table))
        table["significant"] = table["r"].abs() > table["threshold"]
        return Links(table.astype({"r": float, "threshold": float}).round(5), contributors)

    def between_features(self) -> pd.DataFrame:
        """The r of each pair of features, and how often a surrogate of the first reaches it."""
        r = correlate(self._rows, self._rows[:1])[:, :, 0]
        p = (np.abs(r) >= np.abs(r[0])).mean(axis=0)
        pairs = zip(*np.triu_indices(len(self._features), 1), strict=True)
        rows = [(self._features[a], self._features[b], float(r[0, a, b]), p[a, b]) for a, b in pairs]
        return pd.DataFrame(rows, columns=["feature", "other", "r", "p"])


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

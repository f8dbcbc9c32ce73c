"""A family of power courses, tested against the music's features."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from creativenet.analyses.listening.music import Music
from creativenet.analyses.listening.settings import SurrogateSettings
from creativenet.analyses.listening.surrogates import correlate, count_contributors, with_surrogates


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

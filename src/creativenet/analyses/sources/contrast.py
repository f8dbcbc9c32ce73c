"""The contrast in source power between two classes: in one subject, tested over all, and at its peaks.

The tests are two-tailed permutation tests on the largest |T| (Nichols and Holmes 2002). Where the
relabellings are no more than the randomisations asked for, all of them are tried.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from creativenet.analyses.sources.inverse import (
    Bands,
    Inverse,
    band_covariances,
    region_names,
    segment_spectra,
)
from creativenet.errors import UserError
from creativenet.windows import Windows

_AT_ONCE = 100
_TIE = 1e-5


@dataclass(frozen=True, eq=False)
class MaxTest:
    t: np.ndarray
    p: np.ndarray  # corrected over every element of `t`
    null: np.ndarray  # (relabellings,): the largest |T| of each, the observed labelling among them
    exact: bool

    @property
    def smallest_p(self) -> float:
        return float(np.mean(self.null >= self.null.max() * (1 - _TIE))) if self.exact else 1 / len(self.null)

    def critical_t(self, significance: float) -> float:
        """p is at most `significance` where |T| is above this."""
        return float(np.sort(self.null)[::-1][int(significance * len(self.null))])


def sign_flip_test(contrasts: np.ndarray, randomisations: int, rng: np.random.Generator) -> MaxTest:
    """One-sample T over the first axis of (subjects, ...), against random signs for whole subjects."""
    count = len(contrasts)
    exact = 2 ** (count - 1) <= randomisations
    if exact:  # flipping everyone changes no |T|, so the first subject keeps their sign
        signs = np.array([(1, *rest) for rest in itertools.product((1, -1), repeat=count - 1)])
    else:
        signs = np.vstack([np.ones(count), rng.choice([1, -1], (randomisations, count))])
    return _test(signs, contrasts, lambda r: r * np.sqrt((count - 1) / np.maximum(1 - r**2, 1e-12)), exact)


def label_shuffle_test(
    trials: np.ndarray, in_first: np.ndarray, randomisations: int, rng: np.random.Generator
) -> MaxTest:
    """Two-sample T over the first axis of (trials, ...), against shuffled labels."""
    count, first = len(trials), int(in_first.sum())
    exact = math.comb(count, first) <= randomisations
    if exact:
        every = (np.isin(np.arange(count), chosen) for chosen in itertools.combinations(range(count), first))
        others = np.array([labels for labels in every if (labels != in_first).any()])
    else:
        others = rng.permuted(np.tile(in_first, (randomisations, 1)), axis=1)
    design = np.vstack([in_first, others]) - first / count
    centred = trials - trials.mean(axis=0, dtype=float)
    return _test(design, centred, lambda r: r * np.sqrt((count - 2) / np.maximum(1 - r**2, 1e-12)), exact)


def _test(
    design: np.ndarray, data: np.ndarray, to_t: Callable[[np.ndarray], np.ndarray], exact: bool
) -> MaxTest:
    """Both T's grow with the cosine between a row of `design` and the data, so a test is one product."""
    flat = data.reshape(len(data), -1).astype(float)
    flat /= np.maximum(np.linalg.norm(flat, axis=0), np.finfo(float).tiny)
    rows = design / np.linalg.norm(design, axis=1, keepdims=True)
    products = (rows[start : start + _AT_ONCE] @ flat for start in range(0, len(rows), _AT_ONCE))
    null = to_t(np.concatenate([np.maximum(part.max(axis=1), -part.min(axis=1)) for part in products]))
    t = to_t(rows[0] @ flat).reshape(data.shape[1:])
    p = 1 - np.searchsorted(np.sort(null), np.abs(t) * (1 - _TIE)) / len(null)
    return MaxTest(t, p, null, exact)


SEGMENT_S = 2.0  # resolves the half-hertz edges of the paper's bands
_WINDOWS_AT_ONCE = 32


@dataclass(frozen=True, eq=False)
class SubjectTask:
    subject: str
    windows: Windows  # this subject's, of the two classes
    first: str  # the class that the other is subtracted from
    weights: np.ndarray  # (bands, frequencies)
    inverse: Inverse
    keep_trials: bool


@dataclass(frozen=True, eq=False)
class Contrast:
    """Maps are (bands, sources)."""

    subject: str
    change_db: np.ndarray  # mean log power of the first class, less that of the second
    # The difference in power, as a share of the band's mean power over all sources. A ratio is flat
    # wherever one source outshines the rest; it is the difference that peaks at the source.
    difference: np.ndarray
    in_first: np.ndarray  # (trials,)
    trials_db: np.ndarray | None  # (trials, bands, sources)


def segment_length(windows: Windows) -> int:
    return min(windows.geometry.n_samples, round(SEGMENT_S * windows.study.sfreq))


def subject_contrast(task: SubjectTask) -> Contrast:
    """A trial is one block. Its windows are pooled, because they are not independent of each other."""
    table = task.windows.table
    trials = list(table.groupby("block").indices.values())
    in_first = np.array([table["label"].iloc[rows[0]] == task.first for rows in trials])
    trials_db = np.array([_trial_db(task, rows) for rows in trials])
    first_db, second_db = (trials_db[side].mean(axis=0, dtype=float) for side in (in_first, ~in_first))
    first, second = 10 ** (first_db / 10), 10 ** (second_db / 10)
    difference = 2 * (first - second) / (first + second).mean(axis=1, keepdims=True)
    return Contrast(
        task.subject, first_db - second_db, difference, in_first, trials_db if task.keep_trials else None
    )


def _trial_db(task: SubjectTask, rows: np.ndarray) -> np.ndarray:
    windows, length = task.windows, segment_length(task.windows)
    covariances = sum(
        len(part)
        * band_covariances(segment_spectra(windows.read(part), length, windows.study.sfreq), task.weights)
        for part in np.array_split(rows, -(-len(rows) // _WINDOWS_AT_ONCE))
    )
    power = task.inverse.power(np.asarray(covariances) / len(rows))
    if not (power > 0).all():
        first = windows.table.iloc[rows[0]]
        raise UserError(
            f"{first['recording']} holds no signal in the trial at "
            f"{first['start'] / windows.study.sfreq:.1f} s. Cover it with a BAD_ event, or leave the "
            "subject out with data.subjects."
        )
    return (10 * np.log10(power)).astype(np.float32)


LESSER_PEAK = 0.25  # a peak below this share of its band's largest is a side lobe more often than a source


@dataclass(frozen=True, eq=False)
class Maps:
    """(bands, sources): the subjects' mean `change_db`, and their median `difference`. See `Contrast`."""

    classes: tuple[str, str]
    bands: Bands
    mni_mm: np.ndarray
    change_db: np.ndarray
    difference: np.ndarray
    test: MaxTest | None
    significance: float

    @property
    def significant(self) -> np.ndarray:
        return self.test.p <= self.significance if self.test else np.zeros(self.change_db.shape, bool)

    def table(self) -> pd.DataFrame:
        """One row for each band and source."""
        bands, sources = self.change_db.shape
        x_mm, y_mm, z_mm = np.tile(self.mni_mm, (bands, 1)).round(1).T
        return pd.DataFrame(
            {
                "band": np.repeat(list(self.bands), sources),
                "x_mm": x_mm,
                "y_mm": y_mm,
                "z_mm": z_mm,
                "change_db": self.change_db.ravel().round(3),
                "difference": self.difference.ravel().round(4),
                "t": self.test.t.ravel().round(3) if self.test else np.nan,
                "p_corrected": self.test.p.ravel().round(6) if self.test else np.nan,
            }
        )


def find_peaks(maps: Maps, distance_mm: float, per_band: int, min_share: float) -> pd.DataFrame:
    """The significant peaks by the size of their change, lesser ones last, then one row for each other band.

    A significant peak is a local extreme of the power difference among the significant sources. Any other
    band gets its largest |T| or, without a test, its largest difference.

    Parameters
    ----------
    distance_mm : float
        The least distance between two peaks of one sign.
    per_band, min_share : int, float
        List at most this many peaks of a band, and none below this share of its largest. The column
        `peaks_in_band` counts them before either limit.
    """
    rows, counts = [], []
    shares: list[float] = []
    signed = np.abs(maps.difference) * np.sign(maps.change_db)
    for band, (values, significant) in enumerate(zip(signed, maps.significant, strict=True)):
        if significant.any():
            every = list(_extremes(np.where(significant, values, 0), maps.mni_mm, distance_mm))
            sizes = {source: abs(values[source] / values[every[0]]) for source in every[:per_band]}
            found = {source: share for source, share in sizes.items() if share >= min_share}
        else:
            every, found = [], {int(np.abs(maps.test.t[band] if maps.test else values).argmax()): np.nan}
        rows += [band * len(values) + source for source in found]
        shares += found.values()
        counts += [len(every)] * len(found)
    peaks = maps.table().iloc[rows].copy()
    peaks.insert(1, "higher_in", np.where(peaks["change_db"] > 0, *maps.classes))
    peaks.insert(5, "region", region_names(peaks[["x_mm", "y_mm", "z_mm"]].to_numpy()))
    peaks["significant"] = maps.significant.ravel()[rows]
    peaks["share_of_largest"], peaks["peaks_in_band"] = np.round(shares, 3), counts
    lesser = np.array(shares) < LESSER_PEAK
    failed_p = peaks["p_corrected"].mask(peaks["significant"]).fillna(0)
    return peaks.iloc[np.lexsort((-peaks["change_db"].abs(), lesser, failed_p))].reset_index(drop=True)


def _extremes(values: np.ndarray, places_mm: np.ndarray, distance_mm: float) -> Iterator[int]:
    """Sources that nothing of their sign exceeds within `distance_mm`, the largest first."""
    size = np.abs(values)
    beaten = size == 0
    for source in np.argsort(-size)[: np.sum(~beaten)]:
        if not beaten[source]:
            yield int(source)
        near = np.sum((places_mm - places_mm[source]) ** 2, axis=1) <= distance_mm**2
        beaten |= near & (np.sign(values) == np.sign(values[source]))

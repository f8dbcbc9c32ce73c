"""A study's source maps, and their peaks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from creativenet.analyses.sources.cortex import region_names
from creativenet.analyses.sources.spectra import Bands
from creativenet.analyses.sources.statistics import MaxTest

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


def find_peaks(maps: Maps, distance_mm: float, per_band: int, min_share: float = LESSER_PEAK) -> pd.DataFrame:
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

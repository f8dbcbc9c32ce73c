"""Blink removal by zeroing independent components (Jung et al. 2000)."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from creativenet.preprocessing.electrodes import find, good_rows, names
from creativenet.preprocessing.filters import BandPass, check_band
from creativenet.preprocessing.ica import FEWEST_COMPONENTS, decompose, training_signal
from creativenet.preprocessing.spans import usable
from creativenet.preprocessing.step import Log, Raw, Seed, Step
from creativenet.settings import Count, Fraction, Positive

_FOREHEAD = ("Fp1", "Fp2", "Fpz", "AF7", "AF8", "AF3", "AF4", "AFz")


@dataclass(frozen=True)
class BlinkIca(Step):
    """A blink component follows an EOG channel, or follows the forehead and is largest there. It is also
    spiky, which keeps a frontal rhythm from being taken for one.
    """

    min_correlation: Fraction = 0.5
    min_kurtosis: float = 2.0
    low_hz: Positive = 1.0
    high_hz: Positive = 30.0
    max_components: Count | None = 20
    max_iterations: Count = 200
    seed: Seed = 0
    learns: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_band(self.low_hz, self.high_hz)

    def describe(self) -> str:
        return "freed of the independent components that held blinks (extended Infomax)"

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        from scipy.stats import kurtosis

        rows, eog = good_rows(raw), good_rows(raw, "eog")
        forehead = find(_FOREHEAD, names(raw, rows))
        if not eog and not forehead:
            return raw, {
                "fallback": "With no good EOG or forehead channel to know blinks by, none was removed."
            }
        signal, good, _ = training_signal(raw, rows + eog, BandPass(self.low_hz, self.high_hz), usable(raw))
        signal, eyes = signal[: len(rows), good], signal[len(rows) :, good]
        found = decompose(raw, rows, signal, self.max_components, self.max_iterations, self.seed)
        if found is None:
            return raw, {
                "fallback": (
                    f"The channels or the length allow under {FEWEST_COMPONENTS} components, so no "
                    "blink was removed."
                )
            }
        sources = found.unmixing @ signal
        likeness = np.zeros(len(sources))
        if forehead:
            is_frontal = np.isin(np.abs(found.mixing).argmax(axis=0), forehead)
            likeness = is_frontal * _likeness(sources, signal[forehead])
        if eog:
            likeness = np.maximum(likeness, _likeness(sources, eyes))
        blinks = np.flatnonzero(
            (likeness >= self.min_correlation) & (kurtosis(sources, axis=1) >= self.min_kurtosis)
        )
        found.transform(raw, np.eye(len(rows)) - found.part(blinks))
        return raw, found.log | {"removed": len(blinks), "correlations": likeness[blinks].round(3)}


def _likeness(sources: np.ndarray, witnesses: np.ndarray) -> np.ndarray:
    """(sources,): the largest absolute correlation with any of `witnesses`."""
    with np.errstate(invalid="ignore", divide="ignore"):  # an EOG channel may be flat
        correlations = np.corrcoef(sources, witnesses)[: len(sources), len(sources) :]
    return np.asarray(np.nan_to_num(np.abs(correlations)).max(axis=1))

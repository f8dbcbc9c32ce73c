"""Keeping the components that ICLabel (Pion-Tonachini et al. 2019) calls brain, as Sasaki et al. 2019 did."""

from collections import Counter
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from creativenet.preprocessing.asr import noisy_samples
from creativenet.preprocessing.electrodes import good_rows, names, placed, samples, set_aside
from creativenet.preprocessing.filters import BandPass, check_band
from creativenet.preprocessing.ica import Decomposition, decompose, training_signal
from creativenet.preprocessing.spans import pieces, usable
from creativenet.preprocessing.step import Log, Raw, Seed, Step, require_high_pass
from creativenet.settings import Count, Fraction, Positive

CLASSES = ("brain", "muscle", "eye", "heart", "line_noise", "channel_noise", "other")
_ARTEFACTS = slice(1, 6)
_FEWEST_CHANNELS = 16


@dataclass(frozen=True)
class BrainIca(Step):
    """Fits ICA between `low_hz` and `high_hz`, without the windows that fail `window_criterion`, and
    applies it to the signal as it stands. ICLabel expects 1 to 100 Hz and an average reference.
    """

    min_brain: Fraction = 0.6
    max_artefact: Fraction = 0.2
    min_kept: Count = 4
    low_hz: Positive = 2.0
    high_hz: Positive = 30.0
    window_criterion: Fraction | None = 0.25
    max_components: Count | None = None
    max_iterations: Count = 200
    seed: Seed = 0
    learns: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_band(self.low_hz, self.high_hz)

    def describe(self) -> str:
        return (
            f"reduced to the independent components (extended Infomax, fitted at {self.low_hz:g} to "
            f"{self.high_hz:g} Hz) that ICLabel rated over {self.min_brain:.0%} brain and under "
            f"{self.max_artefact:.0%} artefact"
        )

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        rows = placed(raw, good_rows(raw))
        if len(rows) < _FEWEST_CHANNELS:
            return raw, {
                "fallback": (
                    f"ICLabel needs {_FEWEST_CHANNELS} good channels with positions, so no component "
                    "was removed."
                )
            }
        require_high_pass(samples(raw)[rows], usable(raw))
        signal, good, sfreq = training_signal(raw, rows, BandPass(self.low_hz, self.high_hz), usable(raw))
        if self.window_criterion:
            good = good & ~noisy_samples(signal, sfreq, good, self.window_criterion)
        found = decompose(raw, rows, signal[:, good], self.max_components, self.max_iterations, self.seed)
        seconds = pieces(raw, 3.0, 40) or pieces(raw, 0.5, 240)
        if found is None or not seconds:
            return raw, {
                "fallback": (
                    "The recording is too short for ICA, or of too low a rank, so no component was removed."
                )
            }
        ratings = _rate(raw, found, seconds)
        log = found.log | {
            "fitted_s": round(good.sum() / sfreq, 3),
            "classes": dict(Counter(CLASSES[best] for best in ratings.argmax(axis=1))),
        }
        kept = self.passing(ratings)
        if len(kept) >= self.min_kept:
            found.transform(raw, found.part(kept))
        else:
            artefacts = np.flatnonzero(ratings[:, _ARTEFACTS].sum(axis=1) > 0.8)
            found.transform(raw, np.eye(len(rows)) - found.part(artefacts))
            log["warning"] = (
                f"Fewer than min_kept={self.min_kept} components passed as brain, too few to decode from. "
                "Only those rated over 80% artefact were removed."
            )
            kept = np.setdiff1d(np.arange(len(ratings)), artefacts)
        if unplaced := names(raw, [row for row in good_rows(raw) if row not in rows]):
            set_aside(raw, unplaced)
            log["fallback"] = (
                f"Channels without positions cannot be cleaned, and were dropped: {', '.join(unplaced)}."
            )
        return raw, log | {"passed": len(self.passing(ratings)), "removed": len(ratings) - len(kept)}

    def passing(self, ratings: np.ndarray) -> np.ndarray:
        """The components to keep, from (components, `CLASSES`) probabilities."""
        artefact = ratings[:, _ARTEFACTS].sum(axis=1)
        return np.flatnonzero((ratings[:, 0] > self.min_brain) & (artefact < self.max_artefact))


def _rate(raw: Raw, found: Decomposition, parts: list[slice]) -> np.ndarray:
    """(components, `CLASSES`). ICLabel's features are averages, for which two minutes are plenty."""
    import mne
    from mne_icalabel.iclabel import iclabel_label_components

    signal = np.hstack([samples(raw)[found.rows, part] for part in parts])
    excerpt = mne.io.RawArray(signal, mne.pick_info(raw.info, found.rows))
    return np.asarray(iclabel_label_components(excerpt, found.ica, inplace=False, backend="torch"))

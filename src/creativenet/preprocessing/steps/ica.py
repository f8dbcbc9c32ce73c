"""Cleaning by independent components, which are fitted on a filtered and thinned copy.

`BlinkIca` zeroes the blinks (Jung et al. 2000). `BrainIca` keeps what ICLabel (Pion-Tonachini et al. 2019)
calls brain, as Sasaki et al. 2019 did.
"""

from collections import Counter
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from creativenet.errors import UserError
from creativenet.preprocessing.step import (
    Log,
    Raw,
    Seed,
    Step,
    find,
    good_rows,
    names,
    pieces,
    placed,
    positions,
    principal_axes,
    require_high_pass,
    samples,
    usable,
)
from creativenet.preprocessing.steps import iclabel
from creativenet.preprocessing.steps.asr import noisy_samples
from creativenet.preprocessing.steps.filters import BandPass, check_band
from creativenet.preprocessing.steps.infomax import extended_infomax
from creativenet.recordings.channels import set_aside
from creativenet.recordings.head_model import centred
from creativenet.settings import Count, Fraction, Positive

FEWEST_COMPONENTS = 6
_SAMPLES_PER_WEIGHT = 10  # below this, ICA starts to fit single events
_MOST_SAMPLES = 100_000
_TOLERANCE = 1e-4


@dataclass(frozen=True)
class Decomposition:
    rows: list[int]
    unmixing: np.ndarray  # (components, rows)
    log: Log

    @property
    def mixing(self) -> np.ndarray:
        """(rows, components): each component's scalp map."""
        return np.asarray(np.linalg.pinv(self.unmixing))

    def part(self, components: np.ndarray) -> np.ndarray:
        """(rows, rows): gives what these components contribute to the channels."""
        return np.asarray(self.mixing[:, components] @ self.unmixing[components])

    def maps(self, raw: Raw, components: np.ndarray) -> Log:
        """The scalp maps of these components, each as a share of its peak, for the report."""
        maps = self.mixing[:, components].T
        peaks = np.take_along_axis(maps, np.abs(maps).argmax(axis=1, keepdims=True), axis=1)
        return {"channels": names(raw, self.rows), "values": (maps / peaks).round(3)}

    def transform(self, raw: Raw, matrix: np.ndarray) -> None:
        for start in range(0, raw.n_times, _MOST_SAMPLES):
            block = samples(raw)[:, start : start + _MOST_SAMPLES]
            block[self.rows] = matrix @ block[self.rows]


def training_signal(
    raw: Raw, rows: list[int], band: BandPass, good: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The (rows, samples) signal in `band`, which of its samples are `good`, and its rate."""
    every = band.thinning(raw.info["sfreq"])
    return band.filtered(raw, rows, every), good[::every], raw.info["sfreq"] / every


def decompose(
    rows: list[int], signal: np.ndarray, max_components: int | None, max_iterations: int, seed: int
) -> Decomposition | None:
    """Extended Infomax. None if `signal` supports fewer than `FEWEST_COMPONENTS`."""
    from threadpoolctl import threadpool_limits

    signal = signal[:, :: max(-(-signal.shape[1] // _MOST_SAMPLES), 1)]
    supported = int(np.sqrt(signal.shape[1] / _SAMPLES_PER_WEIGHT))
    # Each interpolated channel, and an average reference, takes one from the rank.
    rank = principal_axes(signal).shape[1] if supported else 0
    wanted = min(rank, max_components or rank)
    if min(wanted, supported) < FEWEST_COMPONENTS:
        return None
    # The number of threads changes the rounding, and the iterations would amplify that.
    with threadpool_limits(1):
        unmixing, converged = _unmixing(signal, min(wanted, supported), max_iterations, seed)
    log: Log = {"rank": rank, "components": len(unmixing), "converged": converged}
    if supported < wanted:
        log["fallback"] = (
            "The recording is too short for as many components as it has dimensions, so fewer were fitted."
        )
    return Decomposition(rows, unmixing, log)


def _unmixing(signal: np.ndarray, count: int, max_iterations: int, seed: int) -> tuple[np.ndarray, bool]:
    """(components, rows), by falling variance, and whether the solver converged. Scaled as MNE's ICA is."""
    from scipy.linalg import svd

    root = np.sqrt(signal.shape[1] - 1)
    white, sizes, axes = svd((signal.T - signal.mean(axis=1)) / signal.std(), full_matrices=False)
    # The SVD leaves signs open, and they decide where the solver starts.
    signs = np.sign(white[np.abs(white).argmax(axis=0), np.arange(len(axes))])
    solution = extended_infomax((white * signs)[:, :count] * root, seed, _TOLERANCE, max_iterations)
    unmixing = solution.unmixing * root / sizes[:count]
    variances = (np.linalg.pinv(unmixing) ** 2).sum(axis=0) * (solution.unmixing**2).sum(axis=1)
    return unmixing[np.argsort(variances)[::-1]] @ (axes * signs[:, None])[:count], solution.converged


_FOREHEAD = ("Fp1", "Fp2", "Fpz", "AF7", "AF8", "AF3", "AF4", "AFz")


@dataclass(frozen=True)
class BlinkIca(Step):
    """Removes blinks by ICA (extended Infomax).

    A blink component follows an EOG channel, or follows the forehead and is largest there. It is also spiky,
    which keeps a frontal rhythm from being taken for one.
    """

    min_correlation: Fraction = 0.5
    """A blink component correlates at least this well with an EOG channel, or with the forehead."""
    min_kurtosis: float = 2.0
    """A blink component has at least this excess kurtosis."""
    low_hz: Positive = 1.0
    """The lower edge of the band in which ICA is fitted."""
    high_hz: Positive = 30.0
    """The upper edge of that band."""
    max_components: Count | None = 20
    """The most components. They are also limited by the rank, and by 10 samples for each weight. The step
    needs 6.
    """
    max_iterations: Count = 200
    """The most iterations of ICA."""
    seed: Seed = 0
    """Seeds ICA's start."""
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
        signal, good, _ = training_signal(
            raw, rows + eog, BandPass(self.low_hz, self.high_hz, "fir"), usable(raw)
        )
        signal, eyes = signal[: len(rows), good], signal[len(rows) :, good]
        found = decompose(rows, signal, self.max_components, self.max_iterations, self.seed)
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
        log = found.log | {"removed": len(blinks), "correlations": likeness[blinks].round(3)}
        return raw, log | {"removed_maps": found.maps(raw, blinks) | {"titles": ["blink"] * len(blinks)}}


def _likeness(sources: np.ndarray, witnesses: np.ndarray) -> np.ndarray:
    """(sources,): the largest absolute correlation with any of `witnesses`."""
    with np.errstate(invalid="ignore", divide="ignore"):  # an EOG channel may be flat
        correlations = np.corrcoef(sources, witnesses)[: len(sources), len(sources) :]
    return np.asarray(np.nan_to_num(np.abs(correlations)).max(axis=1))


CLASSES = ("brain", "muscle", "eye", "heart", "line_noise", "channel_noise", "other")
_ARTEFACTS = slice(1, 6)
_FEWEST_CHANNELS = 16
_SURE_ARTEFACT = 0.8


@dataclass(frozen=True)
class BrainIca(Step):
    """Fits ICA between `low_hz` and `high_hz`, without the windows that fail `window_criterion`, and
    applies it to the signal as it stands. ICLabel expects 1 to 100 Hz and an average reference.

    Where fewer than `min_kept` components pass, `if_too_few` either refuses the recording, or keeps all
    but the clear artefacts. The log's `maps` and `removed_maps` are the components' scalp maps.
    """

    min_brain: Fraction = 0.6
    """Keep a component only if ICLabel rates it above this as brain. The step needs 16 channels with
    positions.
    """
    max_artefact: Fraction = 0.2
    """Keep it only if muscle, eye, heart, line and channel noise together are rated below this."""
    min_kept: Count = 1
    """The fewest components that must pass."""
    low_hz: Positive = 2.0
    """The lower edge of the band in which ICA is fitted."""
    high_hz: Positive = 30.0
    """The upper edge of that band."""
    window_criterion: Fraction | None = 0.25
    """ICA is fitted without the windows in which over this fraction of the channels is too large. `null` uses
    all.
    """
    max_components: Count | None = None
    """The most components. Each interpolated channel, and an average reference, lowers the rank by one."""
    max_iterations: Count = 200
    """The most iterations of ICA."""
    seed: Seed = 0
    """Seeds ICA's start."""
    if_too_few: Literal["remove_artefacts", "error"] = "error"
    """If fewer than `min_kept` pass, `remove_artefacts` removes only the components rated over 80% artefact,
    and warns; `error` refuses the file.
    """
    centre_maps: bool = True
    """Project the maps that ICLabel sees from the centre of the head, as EEGLAB does. With `false` they are
    projected from between the ears, as by mne-icalabel, which crowds the electrodes towards the vertex.
    """
    learns: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_band(self.low_hz, self.high_hz)

    def describe(self) -> str:
        otherwise = (
            f" (where fewer than {self.min_kept} passed, only those over {_SURE_ARTEFACT:.0%} artefact were "
            "removed)"
        )
        return (
            f"reduced to the independent components (extended Infomax, fitted at {self.low_hz:g} to "
            f"{self.high_hz:g} Hz) that ICLabel rated over {self.min_brain:.0%} brain and under "
            f"{self.max_artefact:.0%} artefact{otherwise * (self.if_too_few != 'error')}"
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
        signal, good, sfreq = training_signal(
            raw, rows, BandPass(self.low_hz, self.high_hz, "fir"), usable(raw)
        )
        if self.window_criterion:
            good = good & ~noisy_samples(signal, sfreq, good, self.window_criterion)
        found = decompose(rows, signal[:, good], self.max_components, self.max_iterations, self.seed)
        seconds = pieces(raw, 3.0, 40) or pieces(raw, 0.5, 240)
        if found is None or not seconds:
            return raw, {
                "fallback": (
                    "The recording is too short for ICA, or of too low a rank, so no component was removed."
                )
            }
        ratings = self._ratings(raw, found, seconds)
        log = found.log | {
            "fitted_s": round(good.sum() / sfreq, 3),
            "classes": dict(Counter(CLASSES[best] for best in ratings.argmax(axis=1))),
        }
        kept = self.passing(ratings)
        if len(kept) >= self.min_kept:
            found.transform(raw, found.part(kept))
        elif self.if_too_few == "error":
            raise UserError(
                f"ICLabel passed {len(kept)} of {len(ratings)} components as brain, and min_kept is "
                f"{self.min_kept}; the best was rated {ratings[:, 0].max():.0%} brain. Check the channels' "
                "positions, or set the step's if_too_few=remove_artefacts to remove only clear artefacts."
            )
        else:
            artefacts = np.flatnonzero(ratings[:, _ARTEFACTS].sum(axis=1) > _SURE_ARTEFACT)
            found.transform(raw, np.eye(len(rows)) - found.part(artefacts))
            log["warning"] = (
                f"Fewer than min_kept={self.min_kept} components passed as brain, too few to decode from. "
                "Only those rated over 80% artefact were removed."
            )
            kept = np.setdiff1d(np.arange(len(ratings)), artefacts)
        removed = np.setdiff1d(np.arange(len(ratings)), kept)
        titles = [f"{CLASSES[own.argmax()].replace('_', ' ')} {own.max():.0%}" for own in ratings[removed]]
        log["maps"] = found.maps(raw, kept) | {"brain": ratings[kept, 0].astype(float).round(3)}
        log["removed_maps"] = found.maps(raw, removed) | {"titles": titles}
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

    def _ratings(self, raw: Raw, found: Decomposition, parts: list[slice]) -> np.ndarray:
        """(components, `CLASSES`). ICLabel's features are averages, for which two minutes are plenty."""
        sources = np.hstack([found.unmixing @ samples(raw)[found.rows, part] for part in parts]) * 1e6
        points = positions(raw, found.rows)
        points = centred(points) if self.centre_maps else points
        return iclabel.ratings(found.mixing, points, sources, raw.info["sfreq"])

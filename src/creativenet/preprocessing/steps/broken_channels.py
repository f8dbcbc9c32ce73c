"""Finding flat, noisy, bridged and humming channels without labels, and replacing them, offline and live.

Each channel is measured against the others of its recording, over many frequencies at once, so that neither
the unit nor a strong rhythm at one electrode decides. The manual gives the rates of false alarms and misses.
"""

import logging
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from creativenet.errors import UserError
from creativenet.preprocessing.step import (
    Log,
    Processor,
    Raw,
    Step,
    find,
    good_rows,
    names,
    pieces,
    positions,
    samples,
)
from creativenet.preprocessing.steps.amplitude import Marker
from creativenet.preprocessing.steps.bad_channels import spline_weights
from creativenet.recordings.head_model import centred

FAULTS = ("flat", "noisy", "bridged", "humming")
_BAND_HZ = (2, 30)  # above drift, and below mains and most low-pass filters
_FEWEST_S, _PART_S, _PARTS = 8, 20, 3  # a fault counts if it lasts for most of one part
_FLAT = 1e-3  # of the median channel's amplitude
_LOUD = 5.0  # times the others' amplitude, at most frequencies. Gel electrodes differ by up to 2.5
_RELATED = 0.25  # the least correlation among the others by which a channel can be called unlike them
_SMALL_CAP = 6  # channels; a headband's lie too far apart to be alike, or for splines
_BRIDGED = 0.08  # of the median difference between two channels. Sound neighbours differ by over 0.15
_HUM_FACTOR, _HUM_V = 2.5, 30e-6  # above the others' hum: by this factor, and then by this amplitude
_DENSE_CAP = 16  # channels; with fewer, a channel's own EEG is better than any estimate
_REFERENCE = 0.8  # of the median channel's amplitude: what its neighbours estimate for a reference site
_REFERENCE_SITES = ("Cz", "FCz", "CPz", "Fz", "AFz", "Fpz", "Pz", "A1", "A2", "M1", "M2")
_SETTLING_S = 4  # the longest shipped filter's memory of a step

logger = logging.getLogger(__name__)


def broken_channels(raw: Raw) -> dict[str, str]:
    """Name -> one of `FAULTS`, for the EEG channels that are not marked as bad already."""
    rows, spans = good_rows(raw), pieces(raw, 1.0, _PARTS * _PART_S)
    if not rows or not spans:
        return {}
    seconds = np.stack([samples(raw)[rows, span] for span in spans])
    parts = np.array_split(seconds, max(len(seconds) // _PART_S, 1))
    return worst(_faults(part, names(raw, rows), positions(raw, rows)) for part in parts)


def worst(findings: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """Each channel that any of `findings` names, with the first of `FAULTS` that it was given."""
    pairs = sorted((name, -FAULTS.index(fault)) for found in findings for name, fault in found.items())
    return {name: FAULTS[-rank] for name, rank in pairs}


def in_words(found: Mapping[str, str]) -> str:
    """As in "C3 noisy; C2, C4 bridged"."""
    by_fault = {fault: [name for name in found if found[name] == fault] for fault in FAULTS}
    return "; ".join(f"{', '.join(own)} {fault}" for fault, own in by_fault.items() if own)


def _faults(seconds: np.ndarray, channels: Sequence[str], points: np.ndarray) -> dict[str, str]:
    """`seconds` is (seconds, channels, samples) in volts, so that bin k of its spectra lies at k Hz."""
    from scipy.signal import detrend

    length, faults = seconds.shape[2], np.full(len(channels), "", object)
    if length < 2 * _BAND_HZ[1] or not np.isfinite(seconds).all():
        return {}
    spectra = np.fft.rfft(detrend(seconds - seconds[..., :1]) * np.hanning(length + 1)[:-1]) * 4 / length
    band = spectra[..., _BAND_HZ[0] : _BAND_HZ[1] + 1]
    sizes = np.median(np.linalg.norm(band, axis=2), axis=0)
    faults[sizes <= _FLAT * np.median(sizes)] = "flat"
    if len(seconds) >= _FEWEST_S:
        for fault, test, values in (
            ("noisy", _noisy, band),
            ("bridged", _bridged, band),
            ("humming", _humming, spectra),
        ):
            if len(rows := np.flatnonzero(faults == "")) > 2:
                faults[rows[test(values[:, rows])]] = fault
    sound = np.flatnonzero(faults == "")
    for row in find(_REFERENCE_SITES, channels):
        if len(sound) and not seconds[:, row].any():
            estimate = _weights(points, sound, [row]) @ band[:, sound]
            if np.median(np.linalg.norm(estimate, axis=2)) < _REFERENCE * np.median(sizes):
                faults[row] = ""  # zero is the true signal of the reference
    return {name: fault for name, fault in zip(channels, faults, strict=True) if fault}


def _noisy(band: np.ndarray) -> np.ndarray:
    """Far larger than the others, or unlike all of them. The larger it is, the more alike it must be."""
    amplitudes = np.median(np.abs(band), axis=0) + 1e-30
    size = np.median(amplitudes / _median_of_others(amplitudes), axis=1)
    white = band / amplitudes  # every frequency gets the same weight
    white /= np.linalg.norm(white, axis=2, keepdims=True) + 1e-30
    correlations = np.abs(np.median((white @ white.conj().mT).real, axis=0))
    best = np.where(correlations < 0.99, correlations, 0).max(axis=1)  # not with itself, or with a copy
    usual = _median_of_others(best)
    least = usual * (0.1 * size if len(best) < _SMALL_CAP else np.maximum(0.25 * size, 0.3))
    return np.asarray((size > _LOUD) | ((best < least) & (usual >= _RELATED)))


def _bridged(band: np.ndarray) -> np.ndarray:
    """By the electrical distance of Tenke and Kayser (2001), which no reference changes."""
    products = (band @ band.conj().mT).real
    powers = products.diagonal(axis1=1, axis2=2)
    distances = np.median(powers[:, :, None] + powers[:, None] - 2 * products, axis=0)
    usual = np.median(distances[np.triu_indices(len(distances), 1)])
    np.fill_diagonal(distances, np.inf)
    return np.asarray(distances.min(axis=1) < _BRIDGED**2 * usual)


def _humming(spectra: np.ndarray) -> np.ndarray:
    """Hum that all channels share is the room's or the reference's fault, and no channel's."""
    mains = [hz for hz in (50, 60) if hz < spectra.shape[2]]
    hum_v = np.median(np.abs(spectra[..., mains]), axis=0).max(axis=1, initial=0)
    return np.asarray(hum_v > _HUM_FACTOR * _median_of_others(hum_v) + _HUM_V)


def _median_of_others(values: np.ndarray) -> np.ndarray:
    return np.array([np.median(np.delete(values, row, axis=0), axis=0) for row in range(len(values))])


def _weights(points: np.ndarray, sources: Sequence[int] | np.ndarray, targets: Sequence[int]) -> np.ndarray:
    """(targets, sources): spherical splines where the positions allow, and else the mean of the sources."""
    placed = np.isfinite(points).all(axis=1) & points.any(axis=1)
    weights = np.full((len(targets), len(sources)), 1 / len(sources))
    known, wanted = placed[sources], placed[targets]
    if known.sum() >= _SMALL_CAP and wanted.any():
        cap = np.zeros_like(points)
        cap[placed] = centred(points[placed])
        weights[wanted] = 0
        weights[np.ix_(wanted, known)] = spline_weights(cap[sources][known], cap[targets][wanted])
    return weights


@dataclass(frozen=True)
class BrokenChannels(Step):
    """Replaces flat, noisy, bridged and humming channels by spherical splines; on a headband, or without
    positions, by the mean of the others. Put it first. A stream is judged by its last 20 s.
    """

    faults: tuple[str, ...] = FAULTS
    """Which of `flat`, `noisy`, `bridged` and `humming` are replaced. Bridged and humming channels still hold
    EEG, so they stay where they are over a quarter of the cap, and humming ones on a cap of under 16.
    """
    also: tuple[str, ...] = ()
    """Channels to replace however they look. A study adds those that are broken in the person's other
    recordings.
    """

    def __post_init__(self) -> None:
        if unknown := set(self.faults) - set(FAULTS):
            raise UserError(f"faults holds '{min(unknown)}', and may hold only {', '.join(FAULTS)}.")

    @property
    def idle(self) -> bool:
        return not self.faults and not self.also

    @property
    def runs_live(self) -> bool:
        return True

    def describe(self) -> str:
        which = [*self.faults, *self.also]
        return f"freed of broken channels ({', '.join(which)}) by interpolation"

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        rows, found = np.array(good_rows(raw)), broken_channels(raw)
        sources, targets = self.choose(found, names(raw, rows))
        if targets:
            weights = _weights(positions(raw, rows.tolist()), sources, targets)
            samples(raw)[rows[targets]] = weights @ samples(raw)[rows[sources]]
        return raw, {"interpolated": names(raw, rows[targets])} if targets else {}

    def choose(self, found: Mapping[str, str], channels: Sequence[str]) -> tuple[list[int], list[int]]:
        """The rows to interpolate from, and the rows to replace."""
        chosen = list(self.also)
        for fault in self.faults:
            own = [name for name in found if found[name] == fault]
            few = len(own) <= max(len(channels) / 4, 2)
            if fault in ("flat", "noisy") or (few and (fault == "bridged" or len(channels) >= _DENSE_CAP)):
                chosen += own
        targets = sorted(set(find(chosen, channels)))
        rest = [row for row in range(len(channels)) if row not in targets]
        sources = [row for row in rest if found.get(channels[row], "bridged") == "bridged"] or rest
        return sources, targets if sources else []

    def live(self, sfreq: float, channels: Sequence[str]) -> Processor:
        return Watch(self, sfreq, channels)


class Watch(Marker):
    """`BrokenChannels` on a stream. It judges once a second, and trusts a channel again after `_PART_S`.

    Each change makes a step in the signal, so it is a bad span until the filters have settled.
    """

    def __init__(self, step: BrokenChannels, sfreq: float, channels: Sequence[str]) -> None:
        from creativenet.recordings.positions import template_positions

        super().__init__(sfreq, "broken_channel")
        self._step, self._channels, self._points = step, channels, template_positions(channels)
        self._seconds: deque[np.ndarray] = deque(maxlen=_PART_S)
        self._pending, self._seen = np.empty((len(channels), 0)), 0
        self._verdicts: deque[dict[str, str]] = deque(maxlen=_PART_S)
        self._use(*step.choose({}, channels))

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        length, repaired = round(self.sfreq), chunk.copy()
        cuts = range(length - self._pending.shape[1], chunk.shape[1], length)
        for piece in np.split(repaired, cuts, axis=1):
            self._pending, self._seen = np.hstack([self._pending, piece]), self._seen + piece.shape[1]
            piece[self._targets] = self._weights @ piece[self._sources]
            if self._pending.shape[1] == length:
                self._seconds.append(self._pending)
                self._pending = self._pending[:, :0]
                self._judge()
        return repaired

    def _judge(self) -> None:
        self._verdicts.append(_faults(np.stack(self._seconds), self._channels, self._points))
        found = worst(self._verdicts)
        sources, targets = self._step.choose(found, self._channels)
        if targets != self._targets:
            self._use(sources, targets)
            self.add(self._seen, self._seen + round(_SETTLING_S * self.sfreq))
            replaced = ", ".join(self._channels[row] for row in targets) or "no channel"
            logger.warning(
                "Warning (broken_channel): %s. Interpolating %s.", in_words(found) or "None is left", replaced
            )

    def _use(self, sources: list[int], targets: list[int]) -> None:
        self._sources, self._targets = sources, targets
        self._weights = _weights(self._points, sources, targets) if targets else np.empty((0, len(sources)))

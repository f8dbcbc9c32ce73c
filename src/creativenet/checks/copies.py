"""One signal in two places, though filtered, cropped, re-referenced, resampled, epoched or short of channels.

As in audio fingerprinting, each peak of a band's envelope is a landmark, described by the waveform around it.
Sorting all landmarks by a hash of that waveform brings twins side by side, in time n log n. The few pairs of
recordings that share landmarks are then compared on the signal itself.

Warns
-----
near_duplicate
    One signal is in two files, though filtered, cleaned, cropped, re-referenced, resampled, epoched or short
    of channels. The run is refused unless `split.allow_leakage=true`; a repeat within one file only warns.
    Remove the copies.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft

from creativenet.checks.finding import Check
from creativenet.checks.remixes import find_remixes
from creativenet.engines.threads import map_threads
from creativenet.preprocessing.cache import CleanRecording, CleanStudy, cached
from creativenet.preprocessing.harmonise import some
from creativenet.windows.cutting import repeated_samples

_VERSION = 2  # of the cached result
# A copy must keep most of one of these. The broad one also fits into short epochs.
_BANDS_HZ = ((6.0, 22.0), (1.5, 8.5), (7.5, 13.5), (14.0, 30.0))
_SLOW_BANDS_HZ = ((0.8, 4.4), (3.7, 7.7))  # on one or two channels, any two blinks would match in these
_LAGS = np.arange(-2, 3) * 1.5  # where a landmark's waveform is sampled, in units of 1 / bandwidth
_GROUP = 4  # channels to a landmark. There are two groups, in case a channel of one was interpolated.
_HASHES, _BITS = 3, 32
_AT_ONCE = 4096  # landmarks in float32; a hundred hours have millions
_ALIKE = 0.93  # cosine between two landmarks
_FEWEST, _MOST = 4, 16  # shared landmarks that are compared on the signal
_PARTNERS = 4  # other recordings that each is compared with
_MOST_CHANNELS = 16
_COHERENT = 0.75  # copies come near 1, unrelated stretches near 0.2
_DISTINCT = 0.2  # by this much a stretch must resemble its twin more than any other, which no tone does


def check_copies(study: CleanStudy) -> Check:
    """Look for stretches of signal that occur twice, in two recordings or in one.

    Returns
    -------
    Check
        `details["pairs"]` holds the names of the two recordings, which are equal for a repeat within one.
    """
    keys = [(recording.key, recording.rows) for recording in study.recordings]
    found = cached(["copies", _VERSION, keys], lambda: (np.empty((0, 0)), {"twins": find_twins(study)}))
    names, twins = [recording.name for recording in study.recordings], found.facts["twins"]
    if not twins:
        return Check("near_duplicate", "passed")
    places = [
        f"{names[one]} at {one_s:.1f} s and {'again' if one == other else names[other]} at {other_s:.1f} s"
        for one, other, one_s, other_s in twins
    ]
    pairs = [[names[one], names[other]] for one, other, *_ in twins]
    return Check(
        "near_duplicate",
        "found",
        f"The same signal occurs twice, perhaps filtered, cleaned, cropped or epoched: {some(places, 2)}. "
        "A model could be tested on what it was trained on.",
        "Move the copies out of the study's folder, or list only one of each pair in the manifest."
        if any(one != other for one, other in pairs)
        else "Export the recording again, with each stretch or trial once.",
        {"pairs": pairs},
    )


def find_twins(study: CleanStudy) -> list[list[Any]]:
    """For each two recordings that share a signal: their indices, and a time in each at which they do."""
    twins = {(twin[0], twin[1]): twin for twin in (*find_remixes(study), *_by_landmarks(study))}
    return sorted(twins.values())


def _by_landmarks(study: CleanStudy) -> list[list[Any]]:
    picks = np.unique(np.linspace(0, len(study.channels) - 1, _MOST_CHANNELS).round().astype(int))
    spread = picks[np.unique(np.linspace(0, len(picks) - 1, 2 * _GROUP).round().astype(int))]
    groups = [spread[::2], spread[1::2]] if len(spread) >= 6 else [spread]
    bands = [band for band in _BANDS_HZ + _SLOW_BANDS_HZ * (len(picks) > 2) if band[1] < study.sfreq / 2]
    if not bands:
        return []

    def of_recording(one: CleanRecording) -> list[tuple[np.ndarray, np.ndarray]]:
        return [found for signal in _read(one, groups) for found in _landmarks(signal, study.sfreq, bands)]

    kinds = list(zip(*map_threads(of_recording, study.recordings), strict=True))
    matches = pd.concat(
        [found.assign(band=kind % len(bands)) for kind, found in enumerate(map_threads(_matches, kinds))]
    )
    twins = []
    for one, other, shared in _candidates(study, matches):
        band = shared["band"].mode()[0]
        times = shared.loc[shared["band"] == band, ["one_s", "other_s"]].to_numpy()
        times = times[np.unique(np.linspace(0, len(times) - 1, _MOST).round().astype(int))]
        same = _confirmed(study, (one, other), times, picks, bands[band])
        if same.sum() >= _FEWEST:
            twins.append([one, other, *times[same.argmax()]])
    return twins


def _read(recording: CleanRecording, groups: list[np.ndarray]) -> list[np.ndarray]:
    stored = np.asarray(np.load(recording.path, mmap_mode="r"))
    return [_unreferenced(stored[[recording.rows[pick] for pick in group]]) for group in groups]


def _unreferenced(signal: np.ndarray) -> np.ndarray:
    """Less the mean over the first axis, the channels, so that the recording's reference drops out."""
    return np.asarray(signal - signal.mean(axis=0) if len(signal) > 1 else signal)


def _landmarks(
    signal: np.ndarray, sfreq: float, bands: list[tuple[float, float]]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each band: the times of its envelope's peaks, and unit vectors that describe the waveform there.

    The waveform is the analytic signal, turned to a phase of zero at the peak. So it does not depend on the
    signal's scale, its sign, or the phase that a causal filter adds.
    """
    length = fft.next_fast_len(max(signal.shape[1], round(24 * sfreq)), real=True)
    spectrum = fft.rfft(1e6 * (signal - signal.mean(axis=1, keepdims=True)), length)
    hz = fft.rfftfreq(length, 1 / sfreq)
    for low, high in bands:
        bins = np.flatnonzero((hz > low) & (hz < high))
        # The rising weights flatten the spectrum of EEG, so that all of the band has a say.
        weights = (np.sin(np.pi * (hz[bins] - low) / (high - low)) * hz[bins] / high).astype(np.float32)
        shifted = np.zeros((len(signal), fft.next_fast_len(3 * len(bins))), np.complex64)
        shifted[:, np.arange(len(bins)) - len(bins) // 2] = spectrum[:, bins] * weights
        analytic, rate = fft.ifft(shifted), shifted.shape[1] * sfreq / length
        power = (analytic.real**2 + analytic.imag**2).sum(axis=0)[: int(signal.shape[1] / sfreq * rate)]
        lags = _LAGS * rate / (high - low)
        at = np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:])) + 1
        at = at[
            (at > lags[-1] + 1)
            & (at < len(power) - lags[-1] - 2)
            & (power[at] > 1e-6 * power.sum() / (len(power) + 1))
        ]
        if len(at):
            at = at[power[at] >= np.sort(power[at])[len(at) // 2]]
        before, here, after = (power[at + step].astype(float) for step in (-1, 0, 1))
        peaks = at + (before - after) / (2 * (before - 2 * here + after))
        whole, part = np.divmod(peaks[:, None] + lags, 1)
        whole, part = whole.astype(int), part.astype(np.float32)
        waves = analytic[:, whole] * (1 - part) + analytic[:, whole + 1] * part  # (channels, peaks, lags)
        centre = waves[:, :, len(lags) // 2]
        waves *= centre[np.abs(centre).argmax(axis=0), np.arange(len(at))].conj()[:, None]
        # Each lag counts equally, or the peak itself, which is much the same everywhere, would decide.
        waves /= np.linalg.norm(waves, axis=0 if len(signal) > 2 else (0, 2), keepdims=True) + 1e-30
        flat = waves.transpose(1, 0, 2).reshape(len(at), len(signal) * len(lags))
        vectors = np.hstack([flat.real, flat.imag])
        vectors /= np.linalg.norm(vectors, axis=1, keepdims=True) + 1e-30
        yield peaks / rate, vectors.astype(np.float16)


def _matches(landmarks: Sequence[tuple[np.ndarray, np.ndarray]]) -> pd.DataFrame:
    """Pairs of like landmarks. Each is compared only with its neighbours in the order of a few hashes."""
    owners = np.repeat(np.arange(len(landmarks)), [len(times) for times, _ in landmarks])
    times = np.concatenate([times for times, _ in landmarks])
    vectors = np.concatenate([vectors for _, vectors in landmarks])
    mean = vectors.sum(axis=0, dtype=np.float32) / max(len(vectors), 1)
    planes = np.random.default_rng(0).standard_normal((_HASHES, vectors.shape[1], _BITS), np.float32)
    hashes, pairs = np.empty((_HASHES, len(vectors)), np.uint32), [np.empty((2, 0), int)]
    for start in range(0, len(vectors), _AT_ONCE):
        signs = (vectors[start : start + _AT_ONCE] - mean) @ planes > 0
        hashes[:, start : start + _AT_ONCE] = np.packbits(signs, axis=2).view(">u4")[:, :, 0]
    for order in np.argsort(hashes, kind="stable"):
        for start in range(0, len(order), _AT_ONCE):
            ordered = vectors[order[start : start + _AT_ONCE + 2]].astype(np.float32)
            for step in (1, 2):
                at = start + np.flatnonzero(np.einsum("ij,ij->i", ordered[:-step], ordered[step:]) > _ALIKE)
                pairs.append(np.sort([order[at], order[at + step]], axis=0))
    one, other = np.unique(np.hstack(pairs), axis=1)
    likeness = np.einsum("ij,ij->i", vectors[one], vectors[other], dtype=np.float32)
    ends = {"one": owners[one], "other": owners[other], "one_s": times[one], "other_s": times[other]}
    return pd.DataFrame({**ends, "likeness": likeness})


def _candidates(study: CleanStudy, matches: pd.DataFrame) -> Iterator[tuple[int, int, pd.DataFrame]]:
    """The pairs of recordings with the most matches, a few for each recording, and their matches."""
    keep = (matches["one"] != matches["other"]).to_numpy(copy=True)
    for index, rows in matches.groupby("one").indices.items():
        own = rows[~keep[rows]]
        # Overlapping epochs repeat samples, and the splits know it.
        ends = matches[["one_s", "other_s"]].to_numpy()[own].T * study.sfreq
        first, second = ends - repeated_samples(study.recordings[index], study.sfreq, ends)
        keep[own] = np.abs(first - second) > study.sfreq
    matches = matches[keep].sort_values("likeness", ascending=False)
    # Matches in one second of one recording are one piece of evidence.
    for end in ("one_s", "other_s"):
        matches = matches[~matches.assign(at=matches[end].round()).duplicated(["one", "other", "band", "at"])]
    pairs = matches.groupby(["one", "other"]).indices
    compared: Counter[int] = Counter()
    for (one, other), rows in sorted(pairs.items(), key=lambda item: -len(item[1])):
        if len(rows) >= _FEWEST and min(compared[one], compared[other]) < _PARTNERS:
            compared.update({one, other})
            yield int(one), int(other), matches.iloc[rows[: 4 * _MOST]].sort_values("one_s")


def _confirmed(
    study: CleanStudy, pair: tuple[int, int], times: np.ndarray, picks: np.ndarray, band: tuple[float, float]
) -> np.ndarray:
    """Whether the two recordings hold the same signal at each of `times`, (matches, 2).

    The signals are whitened over channels and frequencies first. A response or an artefact that recurs
    fills few of these dimensions, and a copy all of them.
    """
    half = round(1.3 * _LAGS[-1] / (band[1] - band[0]) * study.sfreq)
    hz = fft.rfftfreq(2 * half, 1 / study.sfreq)
    inside, spectra = (hz >= band[0]) & (hz <= band[1]), []
    for index, centres in zip(pair, times.T * study.sfreq, strict=True):
        recording = study.recordings[index]
        at = (centres.astype(int)[:, None] + np.arange(-half, half)).clip(0, recording.n_samples - 1)
        rows = np.array(recording.rows)[picks, None, None]
        pieces = _unreferenced(np.load(recording.path, mmap_mode="r")[rows, at].astype(float))
        pieces -= pieces.mean(axis=2, keepdims=True)
        spectrum = fft.rfft(pieces * np.hanning(2 * half))[:, :, inside]
        spectrum *= np.exp(2j * np.pi * hz[inside] * (centres % 1)[:, None] / study.sfreq)
        spectra.append(spectrum / (np.linalg.norm(spectrum) or 1))
    both = np.stack(spectra, axis=1)  # (channels, 2, matches, frequencies)
    flat = both.reshape(len(both), -1)
    variances, axes = np.linalg.eigh((flat @ flat.conj().T).real)
    both = np.tensordot(axes / np.sqrt(variances + 0.002 * variances[-1] + 1e-30), both, (0, 0))
    both /= np.linalg.norm(both, axis=0) + 1e-30
    coherence = np.abs(np.einsum("cif,cjf->ij", both[:, 0], both[:, 1].conj())) / inside.sum()
    own = np.diag(coherence)
    return np.asarray((own > _COHERENT) & (own > (coherence - np.diag(own)).max(axis=1) + _DISTINCT))

"""One signal in two places, though filtered, cropped, re-referenced, resampled, epoched or short of channels.

As in audio fingerprinting, each peak of a band's envelope is a landmark, described by the waveform around it.
Sorting all landmarks by a hash of that waveform brings twins side by side, in time n log n. The few pairs of
recordings that share landmarks are then compared on the signal itself.

ICA and interpolation mix the channels anew, and change those waveforms. Such a copy keeps the original's
length or its sequence of events. Recordings that agree in either are laid side by side, and are copies if
half of their canonical coherences are near 1.

Warns
-----
near_duplicate
    One signal is in two files, though filtered, cleaned, cropped, re-referenced, resampled, epoched or short
    of channels. The run is refused unless `split.allow_leakage=true`; a repeat within one file only warns.
    Remove the copies.
"""

import zlib
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from itertools import combinations, pairwise
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import pandas as pd
from scipy import fft

from creativenet.auditing.case import Case
from creativenet.auditing.check import Check
from creativenet.engines.threads import map_threads
from creativenet.errors import UserError, some
from creativenet.preprocessing.cache import CleanRecording, CleanStudy, cached
from creativenet.splits.split import Split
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

# For copies whose channels were mixed anew.
_SEGMENT_S, _HOP_S = 0.5, 0.25
_FEWEST_SEGMENTS, _MOST_SEGMENTS = 24, 72
_SEGMENTS_PER_CHANNEL, _MOST_SOURCES = 6, 10
_RUN, _RUNS = 12, 8  # events in a sequence that is compared, and such sequences of each recording
_AFTER_EVENT_S = 2.25
_FEW, _ALIGNED_PARTNERS = (
    4,
    3,
)  # recordings of which all pairs are compared; comparisons that each may ask for
_HZ = np.array([6, 10, 14, 22, 26, 34, 38])
_SAME_SOURCES, _FEWEST_BINS = 0.9, 2  # unrelated recordings reach about 0.4
_ABOVE_SHIFTED = 0.3  # above the coherence half a second apart, at which a steady rhythm is no less coherent

Starts = np.ndarray  # the first sample of each segment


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


def refuse_copies(checks: Sequence[Check], split: Split) -> None:
    """Raise a `UserError` if two recordings share a signal, unless the split allows leakage."""
    for check in checks:
        pairs = check.details.get("pairs", ()) if check.code == "near_duplicate" else ()
        if any(one != other for one, other in pairs) and not split.allow_leakage:
            raise UserError(
                f"{check.message} {check.advice} To go on with a warning on every output, set "
                "split.allow_leakage=true."
            )


def control(check: Check, case: Case) -> Check:
    """A model that may have been tested on its training data cannot be trusted."""
    return check.as_decisive() if check.status == "found" else check


def find_twins(study: CleanStudy) -> list[list[Any]]:
    """For each two recordings that share a signal: their indices, and a time in each at which they do."""
    twins = {(twin[0], twin[1]): twin for twin in (*_by_coherence(study), *_by_landmarks(study))}
    return sorted(twins.values())


def landmarks(study: CleanStudy, recording: CleanRecording) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each group of channels and each band: the landmarks' times in seconds, and their unit vectors."""
    picks = _picks(study)
    few = picks[np.unique(np.linspace(0, len(picks) - 1, 2 * _GROUP).round().astype(int))]
    signals = _read(recording, [few[::2], few[1::2]] if len(few) >= 6 else [few])
    return [found for signal in signals for found in _landmarks(signal, study.sfreq, _bands(study))]


def _picks(study: CleanStudy) -> np.ndarray:
    return np.unique(np.linspace(0, len(study.channels) - 1, _MOST_CHANNELS).round().astype(int))


def _bands(study: CleanStudy) -> list[tuple[float, float]]:
    bands = _BANDS_HZ + _SLOW_BANDS_HZ * (len(study.channels) > 2)
    return [band for band in bands if band[1] < study.sfreq / 2]


def _by_landmarks(study: CleanStudy) -> list[list[Any]]:
    if not (bands := _bands(study)):
        return []
    kinds = list(zip(*map_threads(partial(landmarks, study), study.recordings), strict=True))
    matches = pd.concat(
        [found.assign(band=kind % len(bands)) for kind, found in enumerate(map_threads(_matches, kinds))]
    )
    twins = []
    for one, other, shared in _candidates(study, matches):
        band = shared["band"].mode()[0]
        times = shared.loc[shared["band"] == band, ["one_s", "other_s"]].to_numpy()
        times = times[np.unique(np.linspace(0, len(times) - 1, _MOST).round().astype(int))]
        same = _confirmed(study, (one, other), times, _picks(study), bands[band])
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


def _matches(found: Sequence[tuple[np.ndarray, np.ndarray]]) -> pd.DataFrame:
    """Pairs of like landmarks. Each is compared only with its neighbours in the order of a few hashes."""
    owners = np.repeat(np.arange(len(found)), [len(times) for times, _ in found])
    times = np.concatenate([times for times, _ in found])
    vectors = np.concatenate([vectors for _, vectors in found])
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


def _by_coherence(study: CleanStudy) -> list[list[float]]:
    """For each two recordings with the same sources: their indices, and a time in each that shows it."""
    found = []
    for (one, other), ways in _aligned_pairs(study):
        for first, second in ways:
            if _same_sources(study, study.recordings[one], study.recordings[other], first, second):
                found.append([one, other, first[0] / study.sfreq, second[0] / study.sfreq])
                break
    return found


def _aligned_pairs(study: CleanStudy) -> Iterator[tuple[tuple[int, int], list[tuple[Starts, Starts]]]]:
    """A few partners for each recording, and one or two ways to align each pair."""
    recordings = study.recordings
    epochs = [one for one in recordings if one.epoch_s]
    # Files of epochs hold only some kinds of event, and only so much time around each.
    kinds = {event.name for one in epochs for event in one.events}
    spans = [(one.epoch_s[0], sum(one.epoch_s)) for one in epochs if one.epoch_s] or [(0.0, _AFTER_EVENT_S)]
    begin, end = max(span[0] for span in spans), min(span[1] for span in spans)
    offsets = np.arange(begin, min(end, begin + _AFTER_EVENT_S) - _SEGMENT_S + 1e-6, _HOP_S)
    alike: dict[Hashable, dict[int, Starts]] = {}
    for index, one in enumerate(recordings):
        for key, starts in _marks(one, study.sfreq, kinds, offsets):
            alike.setdefault(key, {})[index] = starts
    ways: dict[tuple[int, int], list[tuple[Starts, Starts]]] = {}
    for members in alike.values():
        order = sorted(
            members, key=lambda at: (recordings[at].subject, PurePosixPath(recordings[at].name).name)
        )
        neighbours = [pair for pair in pairwise(order) if len({recordings[at].subject for at in pair}) == 1]
        for one_at, other_at in map(sorted, combinations(order, 2) if len(order) <= _FEW else neighbours):
            ways.setdefault((one_at, other_at), []).append((members[one_at], members[other_at]))
    asked: Counter[int] = Counter()
    for pair in sorted(ways, key=lambda pair: -len(ways[pair])):
        if min(asked[at] for at in pair) < _ALIGNED_PARTNERS:
            asked.update(pair)
            yield pair, ways[pair][:2]


def _marks(
    recording: CleanRecording, sfreq: float, kinds: set[str], offsets: np.ndarray
) -> Iterator[tuple[Hashable, Starts]]:
    """What a copy would share with `recording`, each with segments that would then hold the same time.

    The sequences of events are those with the lowest hashes, so a cropped copy picks some of the same.
    """
    events = sorted(event for event in recording.events if not kinds or event.name in kinds)
    names = [event.name for event in events]
    onsets = np.array([event.onset_s for event in events]) - (recording.epoch_s or (0.0,))[0]
    runs = {zlib.crc32("\n".join(names[at : at + _RUN]).encode()): at for at in range(len(names) - _RUN + 1)}
    for key in sorted(runs)[:_RUNS]:
        yield key, np.round((onsets[runs[key] :][:_RUN, None] + offsets).ravel() * sfreq).astype(int)
    seconds = recording.n_samples / sfreq
    starts = np.arange(0, round(seconds, 1) - 2 * _SEGMENT_S, _HOP_S)
    middle = max(len(starts) - _MOST_SEGMENTS, 0) // 2
    key_of_length = round(seconds, 1), recording.label, tuple(names[:_RUN])
    yield key_of_length, np.round(starts[middle:][:_MOST_SEGMENTS] * sfreq).astype(int)


def _same_sources(
    study: CleanStudy, one: CleanRecording, other: CleanRecording, first: Starts, second: Starts
) -> bool:
    length = round(_SEGMENT_S * study.sfreq)
    keep = np.ones(len(first), bool)
    for recording, starts in ((one, first), (other, second)):
        # Events in quick succession would give the same samples many times.
        fresh = np.unique(np.round(starts / (_HOP_S * study.sfreq) + 0.01), return_index=True)[1]
        keep &= (
            np.isin(np.arange(len(starts)), fresh) & (starts >= 0) & (starts + length <= recording.n_samples)
        )
    count = min(len(study.channels), _MOST_SOURCES, keep.sum() // _SEGMENTS_PER_CHANNEL)
    if keep.sum() < _FEWEST_SEGMENTS or count < 2:
        return False
    picks = np.linspace(0, len(study.channels) - 1, count).round().astype(int)
    bins = np.round(_HZ[study.sfreq / 2 > _HZ] * length / study.sfreq).astype(int)
    spectra = []
    for recording, starts in ((one, first[keep]), (other, second[keep])):
        rows = np.array(recording.rows)[picks, None, None]
        pieces = np.load(recording.path, mmap_mode="r")[rows, starts[:, None] + np.arange(length)].astype(
            float
        )
        pieces -= pieces.mean(axis=2, keepdims=True)
        spectrum = fft.rfft(pieces * np.hanning(length))[:, :, bins]
        spectra.append(spectrum.transpose(2, 0, 1))
    together = _coherence(*spectra)
    if (high := together > _SAME_SOURCES).sum() < _FEWEST_BINS:
        return False
    apart = _coherence(spectra[0][high][:, :, 2:], spectra[1][high][:, :, :-2])
    return bool((together[high] > apart + _ABOVE_SHIFTED).sum() >= _FEWEST_BINS)


def _coherence(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """The canonical coherence that half of the channels reach, from two (frequencies, channels, segments).

    A response or an artefact that both hold fills few dimensions, and a loud segment counts only once.
    """
    powers = [np.square(np.abs(part)).sum(axis=1, keepdims=True) for part in (one, other)]
    loudness = sum(power / (np.sort(power)[:, :, [power.shape[2] // 2]] + 1e-60) for power in powers)
    bases = []
    for part in (one, other):
        part = part / np.sqrt(loudness + 1e-9)
        variances, axes = np.linalg.eigh(part @ part.conj().mT)
        scale = np.sqrt(variances.clip(0) + 1e-9 * variances[:, -1:] + 1e-60)
        bases.append((axes / scale[:, None]).conj().mT @ part)
    coherences = np.linalg.svd(bases[0] @ bases[1].conj().mT, compute_uv=False)
    return np.asarray(coherences[:, max(one.shape[1] // 2 - 1, 1)])

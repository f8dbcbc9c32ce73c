"""Copies whose channels were mixed anew, as ICA and interpolation do, or that keep only a narrow band.

Their waveforms differ from the original's, but they keep its length or its sequence of events. Recordings
that agree in either are laid side by side, and are copies if half of their canonical coherences are near 1.
"""

import zlib
from collections import Counter
from collections.abc import Hashable, Iterator
from itertools import combinations, pairwise
from pathlib import PurePosixPath

import numpy as np
from scipy import fft

from creativenet.preprocessing.cache import CleanRecording, CleanStudy

_SEGMENT_S, _HOP_S = 0.5, 0.25
_FEWEST_SEGMENTS, _MOST_SEGMENTS = 24, 72
_SEGMENTS_PER_CHANNEL, _MOST_CHANNELS = 6, 10
_RUN, _RUNS = 12, 8  # events in a sequence that is compared, and such sequences of each recording
_AFTER_EVENT_S = 2.25
_FEW, _PARTNERS = 4, 3  # recordings of which all pairs are compared; comparisons that each may ask for
_HZ = np.array([6, 10, 14, 22, 26, 34, 38])
_COHERENT, _FEWEST_BINS = 0.9, 2  # unrelated recordings reach about 0.4
_DISTINCT = 0.3  # above the coherence half a second apart, at which a steady rhythm is no less coherent

Starts = np.ndarray  # the first sample of each segment


def find_remixes(study: CleanStudy) -> list[list[float]]:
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
        if min(asked[at] for at in pair) < _PARTNERS:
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
    count = min(len(study.channels), _MOST_CHANNELS, keep.sum() // _SEGMENTS_PER_CHANNEL)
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
    if (high := together > _COHERENT).sum() < _FEWEST_BINS:
        return False
    apart = _coherence(spectra[0][high][:, :, 2:], spectra[1][high][:, :, :-2])
    return bool((together[high] > apart + _DISTINCT).sum() >= _FEWEST_BINS)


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

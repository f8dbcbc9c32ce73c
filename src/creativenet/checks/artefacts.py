"""What eyes and muscles alone say about the class, and the signal with their share taken out.

Eyes show in EOG channels and as slow waves at the forehead. Muscles show as power above 30 Hz.

Warns
-----
eyes
    The audit found that the EOG or frontal slow waves alone predict the labels. It refits without them: see
    whether that score holds.
muscles
    The audit found that the EMG or high frequencies alone predict the labels. It refits without them: see
    whether that score holds.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy import fft

from creativenet.checks.foretelling import classes_or_halves, joint_codes
from creativenet.engines.threads import map_threads
from creativenet.errors import UserError
from creativenet.preprocessing.cache import CleanRecording, CleanStudy, Facts, cached
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

SIGNS = {
    "eog": "EOG",
    "frontal_slow_waves": "frontal slow waves",
    "emg": "EMG",
    "high_frequencies": "power above 30 Hz",
    "onset": "the first 30 ms",
}
MUSCLE_HZ, _TOP_HZ = 30.0, 100.0
BRAIN_HZ = (7.0, 20.0)  # eyes have little power above the first, muscles little below the second
_BIN_S, _MOST_BINS = 0.125, 16  # means over 0.125 s keep what is slower than 4 Hz
_FOREHEAD = re.compile(r"(fp|af).*|f(7|8|9|10)|nz", re.IGNORECASE)
_FOREHEAD_M = 0.075  # in front of the ears
_BATCH = 128


def frontal_channels(study: CleanStudy) -> list[int]:
    """The channels nearest the eyes, by name or else by position."""
    named = [row for row, name in enumerate(study.channels) if _FOREHEAD.fullmatch(name)]
    return named or [row for row, at in enumerate(study.positions) if at and at[1] > _FOREHEAD_M]


def slow_waves(signals: np.ndarray, sfreq: float) -> np.ndarray:
    """(windows, channels, bins): means over eighths of a second."""
    bins = max(round(signals.shape[2] / sfreq / _BIN_S), 1)
    return _binned(signals, bins)


def _binned(signals: np.ndarray, bins: int) -> np.ndarray:
    edges = np.linspace(0, signals.shape[2], min(bins, signals.shape[2]) + 1).astype(int)
    return np.asarray(np.add.reduceat(signals, edges[:-1], axis=2, dtype=float) / np.diff(edges))


def eye_features(slow: np.ndarray) -> list[np.ndarray]:
    """Two sets of features, each (windows, n), from `slow_waves`: their course in time, and their power.

    Both are taken along the three strongest directions, among which blinks and glances are.
    """
    flat = slow.transpose(1, 0, 2).reshape(slow.shape[1], -1)
    axes = np.linalg.eigh(flat @ flat.T)[1][:, ::-1][:, :3]
    strongest = np.einsum("ck,wct->wkt", axes, slow)
    power = np.log(np.mean(np.concatenate([strongest, slow], axis=1) ** 2, axis=2) + 1e-30)
    return [_binned(strongest, _MOST_BINS).reshape(len(slow), -1), power]


class Traces:
    """The parts of each window in which artefacts show.

    Attributes
    ----------
    slow : ndarray, shape (windows, channels, bins)
        See `slow_waves`.
    high, low : ndarray, shape (windows, channels)
        Mean log power above 30 Hz, and from 4 to 20 Hz. None where the windows hold no such frequencies.
    """

    high: np.ndarray | None
    low: np.ndarray | None

    def __init__(self, windows: Windows) -> None:
        sfreq, length = windows.study.sfreq, windows.geometry.n_samples
        hz = fft.rfftfreq(length, 1 / sfreq)
        batches = [np.arange(at, min(at + _BATCH, len(windows))) for at in range(0, len(windows), _BATCH)]
        # What a filter has removed is left out, unless that is all there is above 30 Hz.
        total = np.median(_power(windows.read(batches[0])), axis=(0, 1))
        above = (hz >= MUSCLE_HZ) & (hz <= min(_TOP_HZ, 0.47 * sfreq))
        bands = above & (total >= 0.01 * total[above].max(initial=0)), (hz >= 4) & (hz <= BRAIN_HZ[1])

        def of_batch(rows: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
            power = _power(signals := windows.read(rows))
            # The mean of logarithms gives a line, such as hum or a flicker's harmonic, little weight.
            means = [np.log(power[:, :, band]).sum(axis=2) / max(band.sum(), 1) for band in bands]
            return slow_waves(signals, sfreq).astype(np.float32), means

        slow, powers = zip(*map_threads(of_batch, batches), strict=True)
        self.slow = np.concatenate(slow)
        both: np.ndarray = np.concatenate(powers, axis=1).astype(float)
        self.high, self.low = (both[0], both[1]) if bands[0].any() else (None, None)


def _power(signals: np.ndarray) -> np.ndarray:
    """Volts (windows, channels, samples) -> µV² (windows, channels, frequencies)."""
    tapered = signals - signals.mean(axis=2, keepdims=True)
    tapered *= (1e6 * np.hanning(signals.shape[2])).astype(np.float32)
    return np.asarray(np.abs(fft.rfft(tapered)) ** 2 + 1e-20)


def predict_linearly(features: np.ndarray, windows: Windows, folds: Sequence[Fold]) -> pd.DataFrame:
    """The predictions table of a regularised linear discriminant on `features`, (windows, n).

    Subjects who have several classes are centred first, on all their windows. That favours the artefact,
    and so errs on the side of doubt.
    """
    labels, n_classes = windows.labels, len(windows.classes)
    features = features.copy()
    for rows in windows.by_subject(np.arange(len(windows))).values():
        if np.ptp(labels[rows]):
            features[rows] -= features[rows].mean(axis=0)
    predicted = []
    for fold in folds:
        x, y = features[fold.taught], labels[fold.taught]
        present = np.unique(y)
        means = np.zeros((n_classes, x.shape[1]))
        means[present] = [x[y == label].mean(axis=0) for label in present]
        scale = x.std(axis=0) + 1e-30
        residuals, centres = (x - means[y]) / scale, means[present] / scale
        ridge = 0.02 + x.shape[1] / len(x)
        covariance = residuals.T @ residuals / len(x) + ridge * np.eye(x.shape[1])
        weights = np.linalg.solve(covariance, centres.T)
        odds = features[fold.test] / scale @ weights - 0.5 * np.diag(centres @ weights)
        predicted.append(present[odds.argmax(axis=1)])
    table = windows.table.iloc[np.concatenate([fold.test for fold in folds])].reset_index(drop=True)
    return table.assign(
        onset_s=table["start"] / windows.study.sfreq,
        predicted=np.array(windows.classes, object)[np.concatenate(predicted)],
    )


def rate_linearly(features: np.ndarray, windows: Windows, folds: Sequence[Fold]) -> np.ndarray:
    """As `predict_linearly`, by ridge regression: how far each tested rating lies from the training mean."""
    assert windows.targets is not None
    features, ratings = features.copy(), windows.targets.copy()
    people = windows.by_subject(np.arange(len(windows))).values()
    within = any(np.ptp(ratings[rows]) for rows in people)
    for rows in people if within else ():
        features[rows] -= features[rows].mean(axis=0)
        ratings[rows] -= ratings[rows].mean()
    predicted = []
    for fold in folds:
        x, y = features[fold.taught], ratings[fold.taught]
        centre, scale = x.mean(axis=0), x.std(axis=0) + 1e-30
        x = (x - centre) / scale
        ridge = (0.02 * len(x) + x.shape[1]) * np.eye(x.shape[1])
        predicted.append((features[fold.test] - centre) / scale @ np.linalg.solve(x.T @ x + ridge, x.T @ y))
    return np.concatenate(predicted)


def without_eyes(windows: Windows, traces: Traces) -> tuple[Windows, str]:
    """The same windows with nothing left of the eyes, and a phrase that says what was removed.

    The frontal channels are regressed out of the others, and then silenced. Where the classes' slow waves
    differ most at the forehead, or no channel lies there, all slow waves go too.
    """
    frontal = frontal_channels(windows.study)
    effects = _effects(traces.slow, windows).mean(axis=1) + _effects(traces.slow.std(axis=2), windows)
    ocular = not frontal or int(effects.argmax()) in frontal
    parts = ["the frontal channels"] * bool(frontal) + [f"all below {BRAIN_HZ[0]:g} Hz"] * ocular
    band = (BRAIN_HZ[0] * ocular, np.inf)
    return _changed(windows, band, frontal, regress=True), " and ".join(parts)


def without_muscles(windows: Windows, traces: Traces) -> tuple[Windows, str]:
    """The same windows with nothing left of the muscles, and a phrase that says what was removed.

    Muscle reaches below 20 Hz too, so the channels on which the classes differ more at high frequencies than
    at low ones are silenced.
    """
    if traces.high is None or traces.low is None:
        raise UserError("The EEG holds nothing above 30 Hz, which would show where the muscles are.")
    high, low = (np.sqrt(_effects(power, windows).clip(0)) for power in (traces.high, traces.low))
    tense = np.flatnonzero((high > 1.25 * low) & (high > 0.25 * high.max())).tolist()
    channels = f" and the {len(tense)} channel(s) on which it shows most" * bool(tense)
    return _changed(windows, (0, BRAIN_HZ[1]), tense), f"all above {BRAIN_HZ[1]:g} Hz{channels}"


def _effects(values: np.ndarray, windows: Windows) -> np.ndarray:
    """The variance between the classes' means of `values`, (windows, ...), less what noise adds to it."""
    labels, subjects = classes_or_halves(windows), pd.factorize(windows.table["subject"])[0]
    within = joint_codes(subjects, labels).max() > subjects.max()

    def each() -> Iterator[np.ndarray]:
        for owner in np.unique(subjects * within):
            own = subjects * within == owner
            parts = [values[own & (labels == label)].astype(float) for label in np.unique(labels[own])]
            if len(parts) > 1:
                noise = np.mean([part.var(axis=0) / max(len(part) - 1, 1) for part in parts], axis=0)
                yield np.var([part.mean(axis=0) for part in parts], axis=0, ddof=1) - noise

    return np.asarray(np.mean(list(each()), axis=0))


def _changed(
    windows: Windows, band_hz: tuple[float, float], silenced: list[int], regress: bool = False
) -> Windows:
    """The windows of a second, cached study. It keeps every channel, so that any model takes it."""
    study = windows.study
    # Faint noise covers what is left of the removed parts, which a model would otherwise scale up again.
    noise_v = 0.02 * float(np.median(study.recordings[0].signal().std(axis=1))) or 1e-7

    def build(recording: CleanRecording) -> tuple[np.ndarray, Facts]:
        signal = recording.signal()
        signal = signal - signal.mean(axis=1, keepdims=True)
        if regress and silenced:
            sources = signal[silenced].astype(float)
            weights = signal @ sources.T @ np.linalg.pinv(sources @ sources.T, 1e-8, hermitian=True)
            signal = signal - (weights @ sources).astype(np.float32)
        length = fft.next_fast_len(recording.n_samples + round(study.sfreq), real=True)
        hz = fft.rfftfreq(length, 1 / study.sfreq)
        gain = np.clip((band_hz[1] - hz) / 2 + 0.5, 0, 1) * (
            np.clip(hz - band_hz[0] + 1, 0, 2) / 2 if band_hz[0] else 1
        )
        signal = fft.irfft(fft.rfft(signal, length) * gain.astype(np.float32), length)[
            :, : recording.n_samples
        ]
        signal[silenced] = 0
        rng = np.random.default_rng(list(recording.key.encode()))
        return signal + noise_v * rng.standard_normal(signal.shape, np.float32), {}

    recordings = []
    for one in study.recordings:
        entry = cached(
            ["control", one.key, one.rows, band_hz, silenced, regress, noise_v], partial(build, one)
        )
        recordings.append(replace(one, key=entry.key, path=entry.path, rows=tuple(range(len(one.rows)))))
    return replace(windows, study=replace(study, recordings=tuple(recordings)))


# A recording and the names of some of its channels -> their signals (channels, samples), and their rate.
ReadChannels = Callable[[CleanRecording, Sequence[str]], tuple[np.ndarray, float]]


def other_channels(
    windows: Windows, kind: str, read: ReadChannels, baseline_s: float = 1.0, names: Sequence[str] = ()
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each recording, its rows of the table and their signals on the `kind` channels that all have.

    The signals are (rows, channels, samples), at the rate of the file. Nothing comes if there are none.
    `names` chooses the channels instead.
    """
    study, places = windows.study, windows.table.groupby("recording").indices
    used = [one for one in study.recordings if one.name in places]
    shared = names or sorted(set.intersection(*(set(one.provenance.get(kind, ())) for one in used)))
    for one in used * bool(shared):
        signal, sfreq = read(one, shared)
        rows = places[one.name]
        starts = (windows.table["start"].to_numpy()[rows] * sfreq / study.sfreq).round().astype(int)
        at = (starts[:, None] + np.arange(round(windows.settings.length_s * sfreq))).clip(
            0, signal.shape[1] - 1
        )
        pieces = signal[:, at].transpose(1, 0, 2)
        # The second before a window is its baseline, so that a steady gaze counts and drift does not.
        before = signal[
            :, (starts[:, None] - np.arange(max(round(baseline_s * sfreq), 1))).clip(0, signal.shape[1] - 1)
        ]
        yield rows, pieces - np.median(before, axis=2).T[:, :, None]


def uncleaned_powers(
    windows: Windows, read: ReadChannels
) -> tuple[np.ndarray, np.ndarray] | tuple[None, None]:
    """`Traces.high` and `.low` from the files themselves, where resampling left nothing above 30 Hz."""
    study, parts = windows.study, []
    if not all(
        one.provenance.get("rate_hz", 0) > 2.5 * MUSCLE_HZ
        and set(study.channels) <= set(one.provenance["eeg"])
        for one in study.recordings
    ):
        return None, None
    top_hz = min(_TOP_HZ, *(0.47 * one.provenance["rate_hz"] for one in study.recordings))
    for rows, pieces in other_channels(windows, "eeg", read, names=study.channels):
        hz = np.arange(pieces.shape[2] // 2 + 1) / windows.settings.length_s
        pieces = 1e6 * (pieces - pieces.mean(axis=2, keepdims=True)) * np.hanning(pieces.shape[2])
        power = np.log(np.abs(fft.rfft(pieces)) ** 2 + 1e-20)
        bands = (hz >= MUSCLE_HZ) & (hz <= top_hz), (hz >= 4) & (hz <= BRAIN_HZ[1])
        parts.append(
            (rows, np.stack([power[:, :, band].sum(axis=2) / max(band.sum(), 1) for band in bands], 2))
        )
    both = _in_order(parts)
    return both[:, :, 0], both[:, :, 1]


def eog_features(windows: Windows, read: ReadChannels) -> list[np.ndarray]:
    """`eye_features` of the uncleaned EOG channels; none if the recordings share no such channel."""
    bins = max(round(windows.settings.length_s / _BIN_S), 1)
    parts = [(rows, _binned(pieces, bins)) for rows, pieces in other_channels(windows, "eog", read)]
    return eye_features(_in_order(parts)) if parts else []


def emg_features(windows: Windows, read: ReadChannels) -> list[np.ndarray]:
    """The log power of the uncleaned EMG channels' slopes; none if the recordings share no such channel."""
    parts = [
        (rows, np.log(np.diff(pieces).var(axis=2) + 1e-30))
        for rows, pieces in other_channels(windows, "emg", read)
    ]
    return [_in_order(parts)] if parts else []


def _in_order(parts: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    rows, values = (np.concatenate(column) for column in zip(*parts, strict=True))
    return np.asarray(values[np.argsort(rows)])

"""The music as a table of features, one row per frame: computed from audio, or the user's own.

The five tonal and rhythmic features follow Alluri et al. 2012. Each takes mono samples at `RATE_HZ`, and none
depends on the loudness.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from types import ModuleType

import numpy as np
import pandas as pd
from scipy.stats import entropy, zscore

from creativenet.errors import UserError, nearest, require
from creativenet.files import cache_folder, file_sha256, fingerprint, read_json, write_json
from creativenet.recordings.tables import Row, read_rows
from creativenet.settings import Positive, Settings

RATE_HZ = 22050
FEATURES = ("mode", "key_clarity", "fluctuation_centroid", "fluctuation_entropy", "pulse_clarity")

_TONICS = ("C", "C#", "D", "Eb", "E", "F", "F#", "G", "Ab", "A", "Bb", "B")
KEYS = tuple(f"{tonic} {mode}" for mode in ("major", "minor") for tonic in _TONICS)
# Gómez (2006), tonic first.
_MAJOR = (1.561, 0.840, 1.193, 0.759, 1.416, 1.030, 0.876, 1.536, 0.841, 1.214, 0.724, 1.133)
_MINOR = (1.622, 0.803, 1.159, 1.381, 0.979, 1.049, 0.860, 1.547, 1.052, 1.018, 1.128, 0.986)
_PROFILES = zscore([np.roll(profile, tonic) for profile in (_MAJOR, _MINOR) for tonic in range(12)], axis=1)

_CHROMA_FFT = 8192
_FLUCTUATION_FFT = 512  # 23 ms
# Zwicker's critical bands, up to the Nyquist frequency.
_BARK_EDGES_HZ = (
    *(0, 100, 200, 300, 400, 510, 630, 770, 920, 1080, 1270, 1480),
    *(1720, 2000, 2320, 2700, 3150, 3700, 4400, 5300, 6400, 7700, 9500, 12000),
)
_FLOOR = 1e-6  # 60 dB below a frame's peak, where codec noise would otherwise count as rhythm


@dataclass(frozen=True)
class MusicSettings(Settings):
    """The music starts `offset_s` after each `marker`, or after the first sample if there is no marker."""

    audio: str | None = None
    """A WAV, FLAC, Ogg or MP3 file, in the working folder or in `data.root`. `null` takes the only one in
    `data.root` or its `stimuli` folder.
    """
    table: str | None = None
    """A CSV, TSV or xlsx file of your own features over time, in place of the audio."""
    features: tuple[str, ...] | None = None
    """The features to test, as in `[mode,pulse_clarity]`. `null` tests all."""
    marker: str | None = "music"
    """The event at which the piece starts. `null` counts from the first sample."""
    offset_s: float = 0.0
    """Added to that time."""

    def __post_init__(self) -> None:
        if self.audio and self.table:
            raise UserError(
                "analysis.music.audio and analysis.music.table are both set, but the features come from "
                "one or the other. Remove one of them."
            )


@dataclass(frozen=True)
class FrameSettings(Settings):
    length_s: Positive = 3.0
    """The length of a frame, for the music's features and for EEG power (Hamming window)."""
    step_s: Positive = 2.0
    """The time from one frame to the next."""


def frame_features(samples: np.ndarray, tuning: float = 0.0) -> tuple[float, ...]:
    """The values of `FEATURES`."""
    strengths = key_strengths(chroma(samples, tuning))
    rates_hz, spectrum = fluctuation_spectrum(samples)
    return (
        strengths[:12].max() - strengths[12:].max(),
        strengths.max(),
        np.average(rates_hz, weights=spectrum),
        entropy(spectrum) / np.log(len(spectrum)),
        pulse_clarity(samples),
    )


def estimate_tuning(samples: np.ndarray) -> float:
    """How far the piece lies from A = 440 Hz, in semitones."""
    librosa = _librosa()
    magnitude = np.sqrt(_power(samples, _CHROMA_FFT, _CHROMA_FFT))
    pitches, heights = librosa.piptrack(S=magnitude, sr=RATE_HZ)
    found = pitches > 0
    return float(librosa.pitch_tuning(pitches[heights >= np.median(heights[found])])) if found.any() else 0.0


def chroma(samples: np.ndarray, tuning: float = 0.0) -> np.ndarray:
    """The amplitude in each pitch class, (12,), from C."""
    magnitude = np.sqrt(_power(samples, _CHROMA_FFT, _CHROMA_FFT // 4)).mean(axis=1)
    return _chroma_filters(tuning) @ magnitude


def key_strengths(pitch_classes: np.ndarray) -> np.ndarray:
    """Pearson's r of a chroma vector with each of `KEYS`."""
    return _PROFILES @ zscore(pitch_classes) / 12


def fluctuation_spectrum(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Modulation rates from 0 to 10 Hz, and how strongly the critical bands' levels vary at each."""
    hop = _FLUCTUATION_FFT // 2
    level_db = _decibels(_ear() @ _power(samples, _FLUCTUATION_FFT, hop))
    # Padding keeps the entropy from depending on whether a tempo happens to fall on a bin.
    size = 4 * level_db.shape[1]
    spectrum = np.abs(np.fft.rfft(level_db - level_db.mean(axis=1, keepdims=True), size)).sum(axis=0)
    rates_hz = np.fft.rfftfreq(size, hop / RATE_HZ)
    strength = np.minimum(rates_hz / 4, 1 - 0.05 * (rates_hz - 4))  # heard best at 4 Hz (Fastl)
    return rates_hz[rates_hz <= 10], (spectrum * strength)[rates_hz <= 10]


def pulse_clarity(samples: np.ndarray) -> float:
    """The highest autocorrelation of the onset curve at a beat's period, favouring 120 beats a minute."""
    hop = RATE_HZ // 100
    onsets = np.diff(_decibels(_power(samples, RATE_HZ // 10, hop)).sum(axis=0))
    correlation = _librosa().autocorrelate(onsets - onsets.mean())
    lags_s = np.arange(len(correlation)) * hop / RATE_HZ
    beats = (lags_s >= 0.3) & (lags_s <= 1.5)
    resonance = np.maximum(0, 1 - np.log2(lags_s[beats] / 0.5) ** 2 / 4)
    return float((correlation[beats] * resonance).max() / correlation[0]) if correlation[0] > 0 else 0.0


def _librosa() -> ModuleType:
    return require("librosa", "audio")


def _power(samples: np.ndarray, size: int, hop: int) -> np.ndarray:
    """(frequencies, times). Not padded, because an edge would be an onset."""
    return np.abs(_librosa().stft(samples, n_fft=size, hop_length=hop, center=False)) ** 2


def _decibels(power: np.ndarray) -> np.ndarray:
    return 10 * np.log10(power / power.max() + _FLOOR)


@cache
def _chroma_filters(tuning: float) -> np.ndarray:
    """(12, frequencies), scaled so that white noise is equally strong in every pitch class."""
    filters = _librosa().filters.chroma(sr=RATE_HZ, n_fft=_CHROMA_FFT, tuning=tuning)
    hz = np.fft.rfftfreq(_CHROMA_FFT, 1 / RATE_HZ)
    filters = filters * ((hz >= 100) & (hz <= 5000))
    return filters / filters.sum(axis=1, keepdims=True)


@cache
def _ear() -> np.ndarray:
    """(bands, frequencies): Terhardt's outer ear, then Bark bands, then Schroeder's masking between them."""
    hz = np.fft.rfftfreq(_FLUCTUATION_FFT, 1 / RATE_HZ)
    khz = np.maximum(hz, 1) / 1000
    gain_db = -3.64 * khz**-0.8 + 6.5 * np.exp(-0.6 * (khz - 3.3) ** 2) - 1e-3 * khz**4
    bands = np.arange(len(_BARK_EDGES_HZ) - 1)
    member = np.digitize(hz, _BARK_EDGES_HZ) - 1 == bands[:, None]
    above = bands[:, None] - bands + 0.474
    spread_db = 15.81 + 7.5 * above - 17.5 * np.sqrt(1 + above**2)
    return 10 ** (spread_db / 10) @ (member * 10 ** (gain_db / 10))


SUFFIXES = (".wav", ".flac", ".ogg", ".mp3")


def find_audio(root: Path) -> Path:
    """The only audio file that lies in a study's folder or in its `stimuli` folder."""
    found = sorted(
        path
        for path in (*root.glob("*"), *root.glob("stimuli/*"))
        if path.suffix.lower() in SUFFIXES and not path.name.startswith(".")
    )
    if len(found) != 1:
        held = (
            f"several audio files ({', '.join(path.name for path in found[:5])})"
            if found
            else "no audio file"
        )
        raise UserError(
            f"{root} holds {held}. Name the music with analysis.music.audio=FILE, "
            "or your own features with analysis.music.table=FILE."
        )
    return found[0]


def read_audio(path: Path) -> np.ndarray:
    """(samples,) at `RATE_HZ`: the mean of the channels."""
    soundfile = require("soundfile", "audio")
    try:
        channels, rate_hz = soundfile.read(path, dtype="float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        raise UserError(
            f"{path} cannot be read as audio ({error.error_string.rstrip('.') or 'damaged file'}). "
            "Save it as WAV, FLAC, Ogg or MP3."
        ) from None
    if not np.isfinite(channels).all():
        raise UserError(f"{path} holds samples that are not numbers. Export the audio again.")
    samples = channels.mean(axis=1)
    if len(samples) and samples.std() < 0.01 * channels.std(axis=0).max():
        raise UserError(
            f"{path}: its channels cancel out when they are mixed. Save one of them as a mono file."
        )
    if rate_hz == RATE_HZ or not len(samples):
        return samples
    return require("librosa", "audio").resample(samples, orig_sr=rate_hz, target_sr=RATE_HZ)


_log = logging.getLogger(__name__)

# Part of the cache key: raise it whenever the same audio would give other features.
_FORMAT_VERSION = 1
MIN_FRAMES = 20
_SILENCE = 1e-4  # RMS of -80 dB full scale: above the dither of a 16-bit file
_QUIET = 1e-3  # 60 dB below the loudest frame


@dataclass(frozen=True)
class Music:
    """Silent frames are left out, so `onsets_s` may have holes."""

    names: tuple[str, ...]
    onsets_s: np.ndarray  # (frames,), from the start of the music
    values: np.ndarray  # (features, frames)
    frame_s: float
    left_out: int = 0
    key: str | None = None  # of the whole piece, where the audio is known

    @property
    def duration_s(self) -> float:
        return float(self.onsets_s[-1] + self.frame_s)

    def table(self) -> pd.DataFrame:
        return pd.DataFrame({"onset_s": self.onsets_s, **dict(zip(self.names, self.values, strict=True))})


def frame_onsets_s(duration_s: float, frames: FrameSettings) -> np.ndarray:
    """The start of every frame that fits whole."""
    return frames.step_s * np.arange(int((duration_s - frames.length_s) / frames.step_s + 1 + 1e-6))


def describe(samples: np.ndarray, frames: FrameSettings, source: str = "The audio") -> Music:
    """The five features of mono `samples` at `RATE_HZ`."""
    if frames.length_s < 2:
        raise UserError(
            f"analysis.frames.length_s={frames.length_s:g} is too short to hold a pulse. Use at least 2, "
            "or give your own features with analysis.music.table=FILE."
        )
    duration_s, size = len(samples) / RATE_HZ, round(frames.length_s * RATE_HZ)
    onsets_s = frame_onsets_s(duration_s, frames)
    if not len(onsets_s):
        raise UserError(
            f"{source} lasts {duration_s:.1f} s, which is less than one frame. Give the whole piece."
        )
    cuts = [samples[start : start + size] for start in np.rint(onsets_s * RATE_HZ).astype(int)]
    # The edges do not count: the analysis windows fade them out, and may not reach the last samples at all.
    levels = np.array([cut[size // 8 : -size // 8].std() for cut in cuts])
    audible = np.flatnonzero(levels > max(_SILENCE, _QUIET * levels.max()))
    if not len(audible):
        raise UserError(
            f"{source} is silent, so it has no features. Check that it is the file that was played."
        )
    tuning = estimate_tuning(samples)
    values = np.array([frame_features(cuts[frame], tuning) for frame in audible])
    key = KEYS[key_strengths(chroma(samples, tuning)).argmax()]
    return Music(FEATURES, onsets_s[audible], values.T, frames.length_s, len(cuts) - len(audible), key)


def describe_file(path: Path, frames: FrameSettings) -> Music:
    """`describe` for an audio file, cached by its content."""
    stored = cache_folder("music") / f"{fingerprint(_FORMAT_VERSION, file_sha256(path), frames)}.json"
    if not stored.exists():
        _log.info("Extracting the features of %s.", path.name)
        write_json(stored, describe(read_audio(path), frames, str(path)))
    held = read_json(stored)
    arrays = {name: np.array(held[name], dtype=float) for name in ("onsets_s", "values")}
    return Music(**{**held, **arrays, "names": tuple(held["names"])})


def select(music: Music, names: Sequence[str] | None, source: Path) -> Music:
    """`music` with only the features in `names`, checked to be long and varied enough to correlate."""
    if names is not None:
        for name in names or [""]:
            if name not in music.names:
                raise UserError(
                    f"analysis.music.features: there is no feature '{name}'. {nearest(name, music.names)}"
                )
        rows = [music.names.index(name) for name in dict.fromkeys(names)]
        music = replace(music, names=tuple(music.names[row] for row in rows), values=music.values[rows])
    if len(music.onsets_s) < MIN_FRAMES:
        left_out = f" ({music.left_out} more are silent or empty)" if music.left_out else ""
        raise UserError(
            f"{source} gives {len(music.onsets_s)} frames{left_out}, and a correlation needs at least "
            f"{MIN_FRAMES}. Use a longer piece."
        )
    for name, course in zip(music.names, music.values, strict=True):
        if np.ptp(course) <= 1e-6 * np.abs(course).max():
            raise UserError(
                f"{source}: '{name}' never changes, so nothing can follow it. "
                "List the other features with 'analysis.music.features=[...]'."
            )
    return music


_TIME = "onset_s"
_ALIASES = dict.fromkeys(("onset", "time_s", "time", "seconds"), _TIME)
_MISSING = ("", "nan", "na", "n/a", "#n/a")
_LONGEST_S = 24 * 3600


def read_features(
    path: Path, frames: FrameSettings, names: tuple[str, ...] | None = None, encoding: str | None = None
) -> Music:
    """A column of times in seconds, and one column for each feature. `names` spares the others from checks.

    Rows that lie a frame's step or more apart are frames, and their time is the frame's start. Rows that lie
    closer are samples of a curve, which is averaged over each frame. Frames that lack a value are left out.
    """
    rows = read_rows(path, [_TIME], encoding, _ALIASES)
    columns = [name for name in rows[0].cells if name != _TIME]
    if names and set(names) <= set(columns):
        columns = [name for name in columns if name in names]
    if wordy := [name for name in columns if not any(_holds_number(row[name]) for row in rows)]:
        _log.info("%s: these columns hold no numbers, and are not used: %s.", path.name, ", ".join(wordy))
        columns = [name for name in columns if name not in wordy]
    if not columns:
        raise UserError(f"{path} has only a column of times. Add a column of numbers for each feature.")
    times_s = _times_s(rows)
    values = np.array([[_number(row, name) for row in rows] for name in columns])
    spacing_s = np.median(np.diff(times_s)) if len(rows) > 1 else frames.step_s
    if spacing_s > 2 * frames.length_s:
        raise UserError(
            f"{path}: its rows lie {spacing_s:g} s apart, but a frame lasts {frames.length_s:g} s. Give the "
            "times in seconds or, if they are, set analysis.frames.length_s and analysis.frames.step_s to "
            "match."
        )
    if spacing_s < 0.99 * frames.step_s:
        onsets_s = frame_onsets_s(times_s[-1] + spacing_s, frames)
        edges = np.searchsorted(times_s, onsets_s[:, None] + [0, frames.length_s] - 1e-9)
        curves = pd.DataFrame(values.T)  # its mean skips the missing values
        means = pd.DataFrame([curves[start:stop].mean() for start, stop in edges], columns=curves.columns)
        times_s, values = onsets_s, means.to_numpy(float).T
    known = np.isfinite(values).all(axis=0)
    return Music(tuple(columns), times_s[known], values[:, known], frames.length_s, int((~known).sum()))


def _times_s(rows: list[Row]) -> np.ndarray:
    times_s: list[float] = []
    for row in rows:
        complaint = f"the time is '{row[_TIME]}'. Give seconds from the start of the music, up to a day."
        if not 0 <= (time_s := row.number(_TIME, complaint)) <= _LONGEST_S:
            raise row.error(complaint)
        if times_s and time_s <= times_s[-1]:
            raise row.error(
                f"the time {row[_TIME]} does not come after {times_s[-1]:g}. Give each time once, in order."
            )
        times_s.append(time_s)
    return np.array(times_s)


def _holds_number(text: str) -> bool:
    return text.lstrip("+-−.,(")[:1].isdigit()


def _number(row: Row, column: str) -> float:
    complaint = (
        f"'{row[column]}' in the column '{column}' is not a number. Correct it or, if the column is no "
        "feature, list those that are with 'analysis.music.features=[...]'."
    )
    return np.nan if row[column].lower() in _MISSING else row.number(column, complaint)

"""Audio files to mono samples, and five tonal and rhythmic features of a frame (after Alluri et al. 2012).

Every feature takes mono samples at `RATE_HZ`, and none depends on the loudness.
"""

from functools import cache
from pathlib import Path
from types import ModuleType

import numpy as np
from scipy.stats import entropy, zscore

from creativenet.errors import UserError, require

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

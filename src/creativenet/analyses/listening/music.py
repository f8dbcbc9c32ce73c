"""The music as a table of features, one row per frame."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from creativenet.analyses.listening import features
from creativenet.analyses.listening.audio import read_audio
from creativenet.analyses.listening.settings import FrameSettings
from creativenet.errors import UserError, nearest
from creativenet.files import cache_folder, file_sha256, fingerprint, read_json, write_json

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
    """The five features of mono `samples` at `features.RATE_HZ`."""
    if frames.length_s < 2:
        raise UserError(
            f"analysis.frames.length_s={frames.length_s:g} is too short to hold a pulse. Use at least 2, "
            "or give your own features with analysis.music.table=FILE."
        )
    duration_s, size = len(samples) / features.RATE_HZ, round(frames.length_s * features.RATE_HZ)
    onsets_s = frame_onsets_s(duration_s, frames)
    if not len(onsets_s):
        raise UserError(
            f"{source} lasts {duration_s:.1f} s, which is less than one frame. Give the whole piece."
        )
    cuts = [samples[start : start + size] for start in np.rint(onsets_s * features.RATE_HZ).astype(int)]
    # The edges do not count: the analysis windows fade them out, and may not reach the last samples at all.
    levels = np.array([cut[size // 8 : -size // 8].std() for cut in cuts])
    audible = np.flatnonzero(levels > max(_SILENCE, _QUIET * levels.max()))
    if not len(audible):
        raise UserError(
            f"{source} is silent, so it has no features. Check that it is the file that was played."
        )
    tuning = features.estimate_tuning(samples)
    values = np.array([features.frame_features(cuts[frame], tuning) for frame in audible])
    key = features.KEYS[features.key_strengths(features.chroma(samples, tuning)).argmax()]
    return Music(
        features.FEATURES, onsets_s[audible], values.T, frames.length_s, len(cuts) - len(audible), key
    )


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

"""The music as a table of features, one row per frame: computed from audio, or the user's own."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from creativenet.analyses.listening import features
from creativenet.analyses.listening.features import read_audio
from creativenet.analyses.listening.settings import FrameSettings
from creativenet.errors import UserError, nearest
from creativenet.files import cache_folder, file_sha256, fingerprint, read_json, write_json
from creativenet.recordings.tables import Row, parse_number, read_rows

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


_TIME = "onset_s"
_ALIASES = dict.fromkeys(("onset", "time_s", "time", "seconds"), _TIME)
_MISSING = ("", "nan", "na", "n/a", "#n/a")
_LONGEST_S = 24 * 3600


def read_features(path: Path, frames: FrameSettings, names: tuple[str, ...] | None = None) -> Music:
    """A column of times in seconds, and one column for each feature. `names` spares the others from checks.

    Rows that lie a frame's step or more apart are frames, and their time is the frame's start. Rows that lie
    closer are samples of a curve, which is averaged over each frame. Frames that lack a value are left out.
    """
    rows = read_rows(path, [_TIME], aliases=_ALIASES)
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
        times_s, values = onsets_s, _frame_means(times_s, values, onsets_s, frames.length_s)
    known = np.isfinite(values).all(axis=0)
    return Music(tuple(columns), times_s[known], values[:, known], frames.length_s, int((~known).sum()))


def _times_s(rows: list[Row]) -> np.ndarray:
    times_s: list[float] = []
    for row in rows:
        try:
            time_s = parse_number(row[_TIME])
        except ValueError:
            time_s = np.nan
        if not 0 <= time_s <= _LONGEST_S:
            raise row.error(
                f"the time is '{row[_TIME]}'. Give seconds from the start of the music, up to a day."
            )
        if times_s and time_s <= times_s[-1]:
            raise row.error(
                f"the time {row[_TIME]} does not come after {times_s[-1]:g}. Give each time once, in order."
            )
        times_s.append(time_s)
    return np.array(times_s)


def _holds_number(text: str) -> bool:
    return text.lstrip("+-−.,(")[:1].isdigit()


def _number(row: Row, column: str) -> float:
    if row[column].lower() in _MISSING:
        return np.nan
    try:
        return parse_number(row[column])
    except ValueError:
        raise row.error(
            f"'{row[column]}' in the column '{column}' is not a number. Correct it or, if the column is no "
            "feature, list those that are with 'analysis.music.features=[...]'."
        ) from None


def _frame_means(
    times_s: np.ndarray, values: np.ndarray, onsets_s: np.ndarray, length_s: float
) -> np.ndarray:
    """(features, frames), NaN where a frame holds no value."""
    starts, stops = np.searchsorted(times_s, np.array([onsets_s, onsets_s + length_s]) - 1e-9)
    means = np.full((len(values), len(onsets_s)), np.nan)
    for frame, (start, stop) in enumerate(zip(starts, stops, strict=True)):
        counts = np.isfinite(values[:, start:stop]).sum(axis=1)
        np.divide(np.nansum(values[:, start:stop], axis=1), counts, out=means[:, frame], where=counts > 0)
    return means

"""A user's own features, from a table."""

import logging
from pathlib import Path

import numpy as np

from creativenet.analyses.listening.music import Music, frame_onsets_s
from creativenet.analyses.listening.settings import FrameSettings
from creativenet.errors import UserError
from creativenet.recordings.tables import Row, parse_number, read_rows

_log = logging.getLogger(__name__)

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

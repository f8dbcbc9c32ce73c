"""Finding one recording under two names, also when it was saved in two formats."""

from collections.abc import Mapping

import numpy as np

from creativenet.errors import UserError
from creativenet.preprocessing.cache import Entry
from creativenet.preprocessing.electrodes import rows_of, samples
from creativenet.preprocessing.step import Raw

_POINTS, _STRIDE = 256, 7
_SAME = 0.9995  # leaves room for 16-bit rounding; unrelated recordings score about 0.1


def sketch(raw: Raw) -> list[float]:
    """A unit vector of sample-to-sample steps near the start, taken from each EEG channel in turn."""
    rows = sorted(rows_of(raw, "eeg"), key=lambda row: raw.ch_names[row])
    if not rows or raw.n_times < 2:
        return [0.0] * _POINTS
    first = min(np.argmax(samples(raw)[row] != samples(raw)[row, 0]) or raw.n_times for row in rows[:4])
    # A file may open with a long silence, which every other such file would share.
    skip = first if _POINTS < first < raw.n_times else 0
    times, turns = (skip + np.arange(_POINTS) * _STRIDE) % (raw.n_times - 1), np.resize(rows, _POINTS)
    steps = np.nan_to_num(samples(raw)[turns, times + 1] - samples(raw)[turns, times], posinf=0, neginf=0)
    # Clipping keeps one large step, such as an amplifier's switching on, from deciding alone.
    steps = np.clip(steps, *np.percentile(steps, [5, 95]))
    steps -= steps.mean()
    return list((steps / (np.linalg.norm(steps) or 1.0)).round(6))


def refuse_duplicates(entries: Mapping[str, Entry]) -> None:
    names = list(entries)
    sketches = np.array([entry.facts["sketch"] for entry in entries.values()])
    seen: dict[str, str] = {}
    for index, (name, entry) in enumerate(entries.items()):
        alike = np.flatnonzero(sketches[:index] @ sketches[index] > _SAME)
        twin = names[alike[0]] if len(alike) else seen.setdefault(entry.key, name)
        if twin != name:
            raise UserError(
                f"{twin} and {name} hold the same recording, so a model could be tested on what it was "
                "trained on. Move one out of the study's folder, or list only one in the manifest."
            )

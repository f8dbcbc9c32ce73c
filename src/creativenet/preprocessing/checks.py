"""Checks of a cleaned study: one recording under two names, and what the cleaning has to tell its reader.

Warns
-----
cleaning
    A step doubts its result: it rejected over half of a recording, for example. See the report's section on
    cleaning.
reading
    A file could be read, but something is wrong with it: a cut XDF file, markers on another clock, a stray
    trigger bit, or a sidecar that contradicts it.
flat_channel
    A channel without any signal reaches the model. Set `preprocess.flat.duration_s` to interpolate it.
few_shared_channels
    The recordings share under half of the largest cap. Match their names with `data.read.rename`.
cleaned_per_class
    ASR or ICA was fitted to each file, and each class has its own files, so a model can learn what was
    removed from each. Compare with `preprocess=minimal`.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.preprocessing.cache import Entry
from creativenet.preprocessing.harmonise import some
from creativenet.preprocessing.pipeline import LEFT_BAD
from creativenet.preprocessing.step import Raw, Step, rows_of, samples
from creativenet.recordings.study import StudyFile
from creativenet.recordings.twins import earlier_twins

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
    twins = earlier_twins([entry.facts["sketch"] for entry in entries.values()], _SAME)
    seen: dict[str, str] = {}
    for (name, entry), earlier in zip(entries.items(), twins, strict=True):
        twin = seen.setdefault(entry.key, name) if earlier is None else names[earlier]
        if twin != name:
            raise UserError(
                f"{twin} and {name} hold the same recording, so a model could be tested on what it was "
                "trained on. Move one out of the study's folder, or list only one in the manifest."
            )


def notes(entries: Mapping[str, Entry], steps: Mapping[str, Step]) -> list[str]:
    found = []
    if learners := _learners(steps):
        found.append(
            f"These cleaning steps saw each recording whole, test windows included, but no label: {learners}."
        )
    repaired = [
        f"{name} ({', '.join(channels)})"
        for name, entry in entries.items()
        if (
            channels := [
                channel for log in entry.facts["log"].values() for channel in log.get("interpolated", [])
            ]
        )
    ]
    if repaired:
        found.append(f"Bad channels were interpolated in {some(repaired)}.")
    if others := list(dict.fromkeys(name for entry in entries.values() for name in entry.facts["not_eeg"])):
        found.append(f"These channels are not EEG, and no model saw them: {some(others)}.")
    return found + _sentences(entries, "fallback")


def caveats(
    entries: Mapping[str, Entry],
    steps: Mapping[str, Step],
    channels: Sequence[str],
    files: Sequence[StudyFile],
) -> list[Caveat]:
    found = [Caveat("cleaning", sentence) for sentence in _sentences(entries, "warning")]
    affected: dict[str, list[str]] = {}
    for name, entry in entries.items():
        for problem in dict.fromkeys(entry.facts["problems"]):
            affected.setdefault(problem, []).append(name)
    found += [Caveat("reading", f"{some(names)}: {problem}") for problem, names in affected.items()]
    flat = [
        f"{name} ({', '.join(dead)})"
        for name, entry in entries.items()
        if (dead := [channel for channel in entry.facts["flat"] if channel in channels])
    ]
    if flat:
        message = (
            f"Channels without any signal reach the model from {some(flat)}. It may recognise these "
            "recordings by that. To interpolate them, set preprocess=minimal "
            "preprocess.flat.duration_s=5."
        )
        found.append(Caveat("flat_channel", message))
    widest = max(len(entry.facts["channels"]) for entry in entries.values())
    if len(files) > 1 and len(channels) < widest / 2:
        message = (
            f"The recordings share only {len(channels)} of up to {widest} EEG channels, and the rest "
            "were left out. Compare their channel names with 'creativenet inspect'."
        )
        found.append(Caveat("few_shared_channels", message))
    if _learners(steps) and len({file.label for file in files} - {None}) > 1:
        message = (
            f"Each class has its own files, and some steps ({_learners(steps)}) were fitted to each file by "
            "itself. A model may tell the classes apart by what was removed. Compare with preprocess=minimal."
        )
        found.append(Caveat("cleaned_per_class", message))
    return found


def _learners(steps: Mapping[str, Step]) -> str:
    return ", ".join(name for name, step in steps.items() if step.learns)


def _sentences(entries: Mapping[str, Entry], kind: str) -> list[str]:
    """Each sentence that a step logged under `kind`, once, with the recordings that it is about."""
    files: dict[tuple[str, str], list[str]] = {}
    for name, entry in entries.items():
        for step, log in entry.facts["log"].items():
            if kind in log:
                files.setdefault((step, log[kind]), []).append(name)
    return [
        f"{'Cleaning' if step == LEFT_BAD else f'preprocess.{step}'}, in "
        f"{'every recording' if len(names) == len(entries) > 1 else some(names)}: {sentence}"
        for (step, sentence), names in files.items()
    ]

"""What is wrong with a study's recordings or their cleaning, as its reader has to be told.

Warns
-----
cleaning
    A step doubts its result: it rejected over half of a recording, for example. See the report's section on
    cleaning.
reading
    A file could be read, but something is wrong with it: a cut XDF file, markers on another clock, a stray
    trigger bit, or a sidecar that contradicts it.
broken_channel
    Channels are flat, noisy, bridged or humming. The warning names them by person, and says whether they were
    interpolated. See them with `creativenet inspect --out`.
flat_channel
    A channel without any signal reaches the model: it is the reference, or the cleaning has no step for it.
few_shared_channels
    The recordings share under half of the largest cap. Match their names with `data.read.rename`.
cleaned_per_class
    ASR or ICA was fitted to each file, and each class has its own files, so a model can learn what was
    removed from each. Compare with `preprocess=minimal`.
wrong_unit
    Before and after cleaning, every file's amplitude is outside 0.2 to 1,000 µV. Set `data.read.unit` or
    `data.read.scale`.
mixed_units
    Some files' amplitudes are outside that range, or 100 times off the others'. Such a study is not trained
    on. A file that is off by ten goes unseen.
flat_span
    A `BAD_flat` span cost a recording two trials or more, or a channel that reaches the model is flat
    for 5 s in all.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from creativenet.caveats import Caveat
from creativenet.errors import some
from creativenet.preprocessing.cache import Entry
from creativenet.preprocessing.pipeline import logged
from creativenet.preprocessing.step import Log, Raw, Step, good_rows, mark, rows_of, runs, samples, usable
from creativenet.preprocessing.steps.broken_channels import broken_channels, in_words
from creativenet.recordings.study import StudyFile
from creativenet.recordings.units import PLAUSIBLE_UV, amplitudes

STILL_S = 0.25  # no electrode on a head gives one value for this long
DEAD_CHANNEL_S = 5.0  # in all, before one channel is worth a warning
_STILL_V = 1e-15  # below any amplifier's step, even in a file that is a million times too small
_MOST_PEOPLE = 12  # in one warning
_SECONDS = 11  # enough to tell an order of magnitude
_ODD_FACTOR = 100.0  # people differ by a few times, units by a thousand


def mark_flat(raw: Raw, flat_s: float | None) -> dict[str, Any]:
    """Before cleaning, mark as BAD_flat where over half of the EEG channels hold one value for `flat_s`.

    An amplifier that drops out writes zeros, its last value or its limit. No filter crosses such a span,
    so the step into it does not ring into the trials around it. Returns what `measure_defects` needs.
    """
    least, still = max(round((flat_s or STILL_S) * raw.info["sfreq"]), 16), {}
    count = np.zeros(raw.n_times, np.int16)
    for row in good_rows(raw):
        spans = runs(np.abs(np.diff(samples(raw)[row])) < _STILL_V) + np.array([0, 1])
        lengths = spans[:, 1] - spans[:, 0]
        if not (lengths == raw.n_times).any():  # a channel that is flat throughout has its own warning
            still[raw.ch_names[row]] = spans[lengths >= least]
            for start, stop in still[raw.ch_names[row]]:
                count[start:stop] += 1
    if flat_s:
        mark(raw, (count > len(still) / 2) & usable(raw), "flat")
    return {
        "still_s": {name: spans / raw.info["sfreq"] for name, spans in still.items() if len(spans)},
        "flat": [raw.ch_names[row] for row in rows_of(raw, "eeg") if np.ptp(samples(raw)[row]) == 0],
        "raw_uv": _typical_uv(raw),
        "broken": broken_channels(raw),
    }


def measure_defects(cleaned: Raw, before: Mapping[str, Any], log: Mapping[str, Log]) -> dict[str, Any]:
    """What cleaning left of the defects: each channel's seconds of standstill, and the typical amplitude."""
    good, sfreq, repaired = usable(cleaned), cleaned.info["sfreq"], _interpolated(log)
    still_s = {
        name: sum(good[round(start * sfreq) : round(stop * sfreq)].sum() for start, stop in spans) / sfreq
        for name, spans in before["still_s"].items()
        if name not in repaired
    }
    flat = [name for name in before["flat"] if name not in repaired]
    return {**before, "still_s": still_s, "flat": flat, "cleaned_uv": _typical_uv(cleaned)}


def _typical_uv(raw: Raw) -> float:
    sizes = amplitudes(samples(raw), raw.info["sfreq"], _SECONDS)[good_rows(raw)]
    return float(np.median(sizes[sizes > _STILL_V]) * 1e6) if (sizes > _STILL_V).any() else 0.0


def notes(entries: Mapping[str, Entry], steps: Mapping[str, Step]) -> list[str]:
    found = []
    if learners := _learners(steps):
        found.append(
            f"These cleaning steps saw each recording whole, test windows included, but no label: {learners}."
        )
    if repaired := _listed({name: _interpolated(entry.facts["log"]) for name, entry in entries.items()}):
        found.append(f"Bad channels were interpolated in {repaired}.")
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
    defects = {name: entry.facts["defects"] for name, entry in entries.items()}
    found += [*_broken_channels(entries, channels, files), *_dead_channels(defects, channels)]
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
    return found + _wrong_units(defects)


def _interpolated(log: Mapping[str, Log]) -> list[str]:
    return [name for step in log.values() for name in step.get("interpolated", [])]


def _learners(steps: Mapping[str, Step]) -> str:
    return ", ".join(name for name, step in steps.items() if step.learns)


def _sentences(entries: Mapping[str, Entry], kind: str) -> list[str]:
    return logged(((name, entry.facts["log"]) for name, entry in entries.items()), kind)


def _wrong_units(defects: Mapping[str, Any]) -> list[Caveat]:
    """Mains hum makes a raw file large and a user's step may rescale it, so both amplitudes must be odd."""
    sizes = {name: (own["raw_uv"], own["cleaned_uv"]) for name, own in defects.items()}
    sizes = {name: pair for name, pair in sizes.items() if min(pair) > 0}
    low, high = PLAUSIBLE_UV
    usual = {name: pair for name, pair in sizes.items() if any(low <= size <= high for size in pair)}
    typical = np.median(list(usual.values()), axis=0) if usual else np.ones(2)
    odd = [
        f"{name} ({pair[1]:.3g} µV)"
        for name, pair in sizes.items()
        if name not in usual or np.abs(np.log(np.divide(pair, typical))).min() > np.log(_ODD_FACTOR)
    ]
    if not odd:
        return []
    if not usual:
        rest, way_out = f"EEG has {low:g} to {high:g} µV", "Fix it with data.read.scale"
    else:
        rest = f"the other recordings have about {typical[1]:.3g} µV"
        way_out = "Export such a file again in the unit that it states, or leave it out"
    message = (
        f"The unit is probably wrong in {some(odd)}: {rest}. Amplitude limits, and models that are shared "
        f"between recordings, fail on it. {way_out}."
    )
    return [Caveat("mixed_units", message) if usual else Caveat("wrong_unit", message)]


def _broken_channels(
    entries: Mapping[str, Entry], channels: Sequence[str], files: Sequence[StudyFile]
) -> Iterator[Caveat]:
    repaired: dict[str, dict[str, str]] = {}
    left: dict[str, dict[str, str]] = {}
    for file in files:
        facts = entries[file.name].facts
        for name, fault in facts["defects"]["broken"].items():
            if name in _interpolated(facts["log"]):
                repaired.setdefault(file.subject, {})[name] = fault
            elif name in channels and name not in facts["defects"]["flat"]:
                left.setdefault(file.subject, {})[name] = fault
    fates = {
        "were interpolated from the others": repaired,
        "reach the model with no more cleaning than the others": left,
    }
    for fate, people in fates.items():
        if named := [f"subject {subject} ({in_words(own)})" for subject, own in people.items()]:
            rest = " 'creativenet inspect' lists all." * (len(named) > _MOST_PEOPLE + 1)
            yield Caveat("broken_channel", f"Broken channels {fate} in {some(named, _MOST_PEOPLE)}.{rest}")


def _dead_channels(defects: Mapping[str, Any], channels: Sequence[str]) -> Iterator[Caveat]:
    flat = {name: [one for one in own["flat"] if one in channels] for name, own in defects.items()}
    if where := _listed(flat):
        yield Caveat(
            "flat_channel",
            f"Channels without any signal reach the model from {where}. It may recognise these recordings by "
            "that. Unless they are the reference, preprocess=minimal interpolates them.",
        )
    still = {
        name: [
            f"{channel} for {seconds:.0f} s"
            for channel, seconds in own["still_s"].items()
            if channel in channels and seconds >= DEAD_CHANNEL_S
        ]
        for name, own in defects.items()
    }
    if where := _listed(still):
        yield Caveat(
            "flat_span",
            f"Channels hold one value for a part of {where}, and reach the model so. To interpolate them, or "
            "to leave out stretches where all do, set preprocess=minimal preprocess.flat.duration_s=1.",
        )


def _listed(by_recording: Mapping[str, Sequence[str]]) -> str:
    return some([f"{name} ({some(own, 8)})" for name, own in by_recording.items() if own])

"""What cleaning has to tell the reader of a study's results.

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

from creativenet.caveats import Caveat
from creativenet.preprocessing.cache import Entry
from creativenet.preprocessing.harmonise import some
from creativenet.preprocessing.pipeline import logged
from creativenet.preprocessing.step import Step
from creativenet.recordings.study import StudyFile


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
    return logged(((name, entry.facts["log"]) for name, entry in entries.items()), kind)

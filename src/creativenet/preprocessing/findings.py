"""What the cleaning of a study has to tell its reader."""

from collections.abc import Mapping, Sequence

from creativenet.caveats import Caveat
from creativenet.preprocessing.cache import Entry
from creativenet.preprocessing.pipeline import LEFT_BAD
from creativenet.preprocessing.step import Step
from creativenet.preprocessing.together import some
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
    return found + _sentences(entries, "fallback")


def caveats(
    entries: Mapping[str, Entry],
    steps: Mapping[str, Step],
    channels: Sequence[str],
    files: Sequence[StudyFile],
) -> list[Caveat]:
    found = [Caveat("cleaning", sentence) for sentence in _sentences(entries, "warning")]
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

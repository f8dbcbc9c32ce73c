"""Bringing recordings to one rate and one list of channels."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from creativenet.errors import UserError
from creativenet.preprocessing.cache import Entry, Facts, cached
from creativenet.preprocessing.step import Step, find, stretches_between
from creativenet.preprocessing.steps.reference import Reference, mean_of
from creativenet.preprocessing.steps.resampling import resample
from creativenet.recordings.events import stored_events


def shared_channels(entries: Mapping[str, Entry]) -> list[str]:
    """The channels that every recording has, in the order of the first."""
    lists = {name: entry.facts["channels"] for name, entry in entries.items()}
    first = next(iter(lists))
    shared = lists[first]
    for name, channels in lists.items():
        left = [shared[row] for row in sorted(find(channels, shared))]
        if not left:
            raise UserError(
                f"{name} has none of the EEG channels that the recordings before it share: it has "
                f"{some(channels)}, and they have {some(shared)}. Give the channels the same names "
                "(see data.read), or leave the file out."
            )
        shared = left
    return list(shared)


def require_channels(owner: str, channels: Sequence[str], wanted: Sequence[str]) -> None:
    if missing := [name for name in wanted if not find([name], channels)]:
        raise UserError(
            f"{owner} lacks {len(missing)} of the {len(wanted)} EEG channels used in training: "
            f"{some(missing, 12)}. Its usable EEG channels are {some(channels, 12)}. "
            "Record with the same cap, or train on recordings with the channels that both have."
        )


def needs_new_average(steps: Mapping[str, Step], channels: Sequence[str], kept: Sequence[str]) -> bool:
    """An average over channels that only some recordings have would tell a model which one it sees."""
    references = [step.to for step in steps.values() if isinstance(step, Reference)]
    return references[-1:] == ["average"] and 1 < len(kept) < len(channels)


def conform(entry: Entry, steps: Mapping[str, Step], sfreq: float, channels: Sequence[str]) -> Entry:
    """`entry` if it can be read as it is; else a second entry, resampled or averaged again."""
    facts = entry.facts
    again = needs_new_average(steps, facts["channels"], channels)
    if facts["sfreq"] == sfreq and not again:
        return entry
    rows = sorted(find(channels, facts["channels"])) if again else list(range(len(facts["channels"])))

    def build() -> tuple[np.ndarray, Facts]:
        signal = np.load(entry.path, mmap_mode="r")[rows]
        if facts["sfreq"] != sfreq:
            spans = stretches_between(
                list(stored_events(facts["bad_spans"])), facts["sfreq"], signal.shape[1]
            )
            signal = resample(signal, facts["sfreq"], sfreq, spans)
        if again:
            signal = signal - mean_of(signal, range(len(signal)))
        chosen = {name: [facts[name][row] for row in rows] for name in ("channels", "positions")}
        return signal, {**facts, **chosen, "sfreq": sfreq, "n_samples": signal.shape[1]}

    return cached([entry.key, float(sfreq), rows, again], build)


def explain(
    entries: Mapping[str, Entry], steps: Mapping[str, Step], sfreq: float, channels: Sequence[str]
) -> list[str]:
    """Sentences that say what `conform` and the choice of channels did."""
    notes, reordered, averaged = [], [], []
    by_rate: dict[float, list[str]] = {}
    left_out: Counter[str] = Counter()
    for name, entry in entries.items():
        own = entry.facts["channels"]
        rows = find(channels, own)
        by_rate.setdefault(entry.facts["sfreq"], []).append(name)
        left_out.update(channel for row, channel in enumerate(own) if row not in rows)
        reordered += [name] * (rows != sorted(rows))
        averaged += [name] * needs_new_average(steps, own, channels)
    for rate, files in by_rate.items():
        if rate != sfreq:
            notes.append(
                f"Resampled from {rate:g} Hz to the study's {sfreq:g} Hz after cleaning: {some(files)}."
            )
    if left_out:
        lacking = [
            name
            for name, entry in entries.items()
            if len(find(left_out, entry.facts["channels"])) < len(left_out)
        ]
        why = f", since not all are in {some(lacking)}" if lacking else ""
        notes.append(
            f"The study uses {len(channels)} EEG channels. Left out{why}: {some(list(left_out), 12)}."
        )
    if averaged:
        notes.append(f"The average reference was taken again over the study's channels in {some(averaged)}.")
    if reordered:
        notes.append(f"Channels were matched by name, since their order differs in {some(reordered)}.")
    return notes


def some(names: Sequence[str], most: int = 3) -> str:
    """A list short enough for a message."""
    if len(names) <= most + 1:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"

"""The keys of a first run, from what `inspect` found."""

import json
import re
from bisect import bisect_right
from collections import Counter, defaultdict
from dataclasses import replace
from math import floor
from statistics import median

import numpy as np

from creativenet.recordings.inspection import Summary

_MAX_CLASSES = 8
_EVOKED_S = 2.0  # markers closer than this are stimuli, not the starts of states
_PULSE_S = 0.5  # an event that is shorter is a stimulus, whatever duration it has
_HOUSEKEEPING = re.compile(
    r"(^|[^a-z])(fix(ation)?|cross|beep|reject\w*|art[ei]fact\w*|boundary|discontinu\w*|sync\w*|impedance\w*"
    r"|(new[ _]?)?segment|blink|jaw_clench|(dis|re)?connected|trev|sess|cell)([^a-z]|$)"
    r"|(trial|run|block|session|exp\w*|rec\w*|acq\w*)[\W_]*(start|begin|onset|end|stop)"
    r"|(start|begin|end|stop|new)[\W_]*(of)?[\W_]*(trial|run|block|session|exp|rec)"
    r"|^(start|begin|end|stop|n/a|bgin|trsp|time 0/?)$",
    re.IGNORECASE,
)
_RESPONSES = re.compile(r"(^|[^a-z])(resp(onse)?|button|key|press|feedback|rt)([^a-z]|$)", re.IGNORECASE)
# The codes of BioSig and OpenViBE for artefacts, trial starts and ends, feedback, the unknown cue, beeps,
# the cross, rejected trials, eye movements and new runs. A code plus 32768 ends its event.
_GDF_CODES = {*range(257, 273), 768, *range(781, 787), 800, 897, 898, 1010, 1023, 1072, 32766}
_GDF_CODES |= {*range(32768, 33024), *range(33280, 34000)}


def first_keys(summaries: list[Summary], classes: dict[str, tuple[str, ...]] | None) -> list[str] | None:
    """KEY=VALUE overrides for windows, model and split, or None if fewer than two labels may be classes."""
    present = set(_block_lengths(summaries))
    wanted = [marker for markers in (classes or {}).values() for marker in markers]
    summaries = _with_families(summaries, wanted)
    lengths = _block_lengths(summaries)
    labels = (
        [label for label in wanted if label in lengths] if classes else _likely_classes(summaries, lengths)
    )
    if len(labels) < 2:
        return None
    keys = []
    if not classes and set(labels) != present:
        pairs = (f"{_quoted(label)}:[{_quoted(label)}]" for label in sorted(labels))
        keys.append(f"data.classes={{{','.join(pairs)}}}")
    typical_s = min(median(lengths[label]) for label in labels)
    instant = all(event.duration_s == 0 for s in summaries for event in s.events if event.name in labels)
    model = "tangent_logreg"
    if typical_s < (_EVOKED_S if instant else _PULSE_S) and not any(s.file.label for s in summaries):
        epochs = any(summary.epoch_tmin_s is not None for summary in summaries)
        keys += [f"data.windows.length_s={typical_s if epochs else 0.8:g}", "data.windows.step_s=null"]
        model = "xdawn_logreg"
    elif typical_s < 8:
        shortest_s = min(length for label in labels for length in lengths[label] if length >= typical_s / 2)
        length_s = floor(min(shortest_s, 4) * 10 + 1e-6) / 10 or shortest_s
        keys += [f"data.windows.length_s={length_s:g}", "data.windows.step_s=null"]
    return [*keys, f"model={model}", f"split={_split(summaries, set(labels))}"]


def _with_families(summaries: list[Summary], wanted: list[str]) -> list[Summary]:
    """`face/1`, `face/2`, ... count as `face` if that is asked for, or if they are too many to be classes."""
    names = {event.name for summary in summaries for event in summary.events}
    members = Counter(name.partition("/")[0] for name in names if "/" in name[1:])
    large = [
        family for family, count in members.items() if count > _MAX_CLASSES and not _RESPONSES.search(family)
    ]
    families = wanted or (large if len(large) > 1 else [])
    new = {name: next((one for one in families if name.startswith(f"{one}/")), name) for name in names}
    return [
        replace(s, events=[event._replace(name=new[event.name]) for event in s.events]) for s in summaries
    ]


def _likely_classes(summaries: list[Summary], lengths: dict[str, list[float]]) -> list[str]:
    from_files = {summary.file.label for summary in summaries if summary.file.label}
    if len(from_files) > 1:
        return [label for label in lengths if label in from_files][:100]
    graz = "768" in lengths and not lengths.keys().isdisjoint({"769", "770"})
    coded = graz or any(summary.file.path.suffix.lower() == ".gdf" for summary in summaries)
    labels = [
        label
        for label in lengths
        if label in from_files
        or not (_HOUSEKEEPING.search(label) or (coded and label.isdecimal() and int(label) in _GDF_CODES))
    ]
    # Markers that come once are no classes while others repeat.
    repeated = [label for label in labels if label in from_files or len(lengths[label]) > len(summaries)]
    labels = repeated if len(repeated) > 1 or len(labels) > _MAX_CLASSES else labels
    labels = rest if len(rest := [label for label in labels if not _RESPONSES.search(label)]) > 1 else labels
    labels = [label for label in labels if not _frames_trials(label, labels, summaries, lengths)]
    return (
        labels if len(labels) <= _MAX_CLASSES else sorted(labels, key=lambda label: -len(lengths[label]))[:2]
    )


def _frames_trials(
    label: str, labels: list[str], summaries: list[Summary], lengths: dict[str, list[float]]
) -> bool:
    """Whether `label` comes in every trial, while two or more rarer labels take turns between its events."""
    rarer = {
        other for other in labels if len(lengths[other]) <= 0.85 * (len(lengths[label]) - len(summaries))
    }
    filled = []
    for summary in summaries:
        own = [event.onset_s for event in summary.events if event.name == label]
        others = [event.onset_s for event in summary.events if event.name in rarer]
        filled += (np.diff(np.searchsorted(others, own)) > 0).tolist()
    return len(rarer) > 1 and len(filled) > 2 and bool(np.mean(filled) >= 0.85)


def _block_lengths(summaries: list[Summary]) -> dict[str, list[float]]:
    """Label -> how long each of its blocks lasts. A marker without a duration lasts until the next."""
    lengths = defaultdict(list)
    for summary in summaries:
        end_s = summary.duration_s or 0.0
        if summary.file.label:
            lengths[summary.file.label].append(end_s)
            continue
        onsets = [*(event.onset_s for event in summary.events), end_s]
        for event in summary.events:
            next_s = onsets[min(bisect_right(onsets, event.onset_s), len(onsets) - 1)]
            lengths[event.name].append(event.duration_s or next_s - event.onset_s)
    return dict(lengths)


def _split(summaries: list[Summary], labels: set[str]) -> str:
    """The strictest split that the study allows."""
    recordings = Counter(summary.file.subject for summary in summaries)
    if len(recordings) > 2:
        return "loso"
    complete = all(labels <= {event.name for event in summary.events} for summary in summaries)
    return "leave_one_recording_out" if complete and min(recordings.values()) > 2 else "chronological"


def _quoted(label: str) -> str:
    plain = re.fullmatch(r"[^\W\d]\w*|[1-9]\d*", label) and label.lower() not in ("null", "true", "false")
    return label if plain else json.dumps(label, ensure_ascii=False)

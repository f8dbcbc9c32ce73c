"""The keys of a first run, from what `inspect` found."""

import json
import re
from collections import Counter, defaultdict
from math import floor
from statistics import median

from creativenet.recordings.inspection import Summary

_MAX_CLASSES = 8
_EVOKED_S = 2.0  # markers closer than this are stimuli, not the starts of states


def first_keys(summaries: list[Summary], classes: dict[str, tuple[str, ...]] | None) -> list[str] | None:
    """KEY=VALUE words for windows, model and split, or None if fewer than two labels repeat."""
    lengths = _block_lengths(summaries)
    from_files = {summary.file.label for summary in summaries if summary.file.label}
    if classes:
        labels = [label for markers in classes.values() for label in markers if label in lengths]
    else:
        # Markers that come once, such as `start`, are no classes while others repeat.
        labels = [label for label in lengths if label in from_files or len(lengths[label]) > len(summaries)]
        labels = labels if len(labels) > 1 or len(lengths) > _MAX_CLASSES else list(lengths)
        if len(labels) > _MAX_CLASSES:
            labels = sorted(labels, key=lambda label: -len(lengths[label]))[:2]
    if len(labels) < 2:
        return None
    keys = []
    if not classes and len(labels) < len(lengths):
        pairs = (f"{_quoted(label)}:[{_quoted(label)}]" for label in sorted(labels))
        keys.append(f"data.classes={{{','.join(pairs)}}}")
    typical_s = min(median(lengths[label]) for label in labels)
    instant = all(event.duration_s == 0 for s in summaries for event in s.events if event.name in labels)
    model = "tangent_logreg"
    if typical_s < _EVOKED_S and instant and not from_files:
        keys += ["data.windows.length_s=0.8", "data.windows.step_s=null"]
        model = "xdawn_logreg"
    elif typical_s < 8:
        shortest_s = min(length for label in labels for length in lengths[label] if length >= typical_s / 2)
        length_s = floor(min(shortest_s, 4) * 10 + 1e-6) / 10 or shortest_s
        keys += [f"data.windows.length_s={length_s:g}", "data.windows.step_s=null"]
    return [*keys, f"model={model}", f"split={_split(summaries, set(labels))}"]


def _block_lengths(summaries: list[Summary]) -> dict[str, list[float]]:
    """Label -> how long each of its blocks lasts. A marker without a duration lasts until the next."""
    lengths = defaultdict(list)
    for summary in summaries:
        end_s = summary.duration_s or 0.0
        if summary.file.label:
            lengths[summary.file.label].append(end_s)
            continue
        following = [event.onset_s for event in summary.events[1:]] + [end_s]
        for event, next_s in zip(summary.events, following, strict=False):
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

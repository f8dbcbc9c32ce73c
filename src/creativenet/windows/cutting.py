"""Where windows lie: blocks from labels and events, windows from blocks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from creativenet.errors import UserError, nearest
from creativenet.preprocessing.cleaned import CleanRecording, CleanStudy, Event
from creativenet.recordings.study import REPEATS, WindowSettings
from creativenet.windows.table import Windows

MAX_CLASSES = 100  # more than this are trial numbers or free text, not classes


def cut_windows(
    study: CleanStudy, classes: Mapping[str, Sequence[str]] | None, settings: WindowSettings
) -> Windows:
    """Labelled windows. `classes` maps each class to its markers; None makes each label a class."""
    classes = classes or {name: [name] for name in _labels_present(study)}
    meaning = _meanings(study, classes)
    blocks = [
        (recording, block)
        for recording in study.recordings
        for block in blocks_of(recording, study.sfreq, meaning)
    ]
    for name, markers in classes.items():
        if all(block.name != name for _, block in blocks):
            present = sorted({name for recording in study.recordings for name in _names(recording)})
            raise UserError(
                f"data.classes: no recording has a marker or label for class '{name}' "
                f"(looked for {', '.join(markers)}). {nearest(markers[0] if markers else name, present)}"
            )
    windows = _cut(study, blocks, tuple(classes), settings)
    for name in classes:
        _require_windows(windows, name, max(block.duration_s for _, block in blocks if block.name == name))
    return windows.subset(_equalised(windows.table)) if settings.equalise else windows


def slide_windows(study: CleanStudy, settings: WindowSettings) -> Windows:
    """Unlabelled windows from the first sample of each recording to its last, every `step_s`."""
    blocks = [(recording, Event(0, recording.n_samples / study.sfreq, "")) for recording in study.recordings]
    sliding = replace(settings, start_s=0.0, step_s=settings.step_s or settings.length_s)
    windows = _cut(study, blocks, ("",), sliding)
    _require_windows(windows, "", max(block.duration_s for _, block in blocks))
    return replace(windows, settings=replace(sliding, start_s=settings.start_s))


def _names(recording: CleanRecording) -> list[str]:
    return [event.name for event in recording.events] + ([recording.label] if recording.label else [])


def _labels_present(study: CleanStudy) -> list[str]:
    names: set[str] = set()
    for recording in study.recordings:
        names.update([recording.label] if recording.label else _names(recording))
    return sorted(names, key=lambda name: (not name.isdecimal(), int(name) if name.isdecimal() else 0, name))


def _meanings(study: CleanStudy, classes: Mapping[str, Sequence[str]]) -> dict[str, str]:
    """Marker -> class."""
    if not 2 <= len(classes) <= MAX_CLASSES:
        found = ", ".join(list(classes)[:5]) or "none"
        raise UserError(
            f"Decoding needs 2 to {MAX_CLASSES} classes, and {study.recordings[0].name} and the other "
            f"recordings give {len(classes)} ({found}). Label the files in a manifest, or name the markers, "
            "as in 'data.classes={left:[T1],right:[T2]}'. 'creativenet inspect' lists the markers."
        )
    meaning: dict[str, str] = {}
    for name, markers in classes.items():
        for marker in markers:
            if meaning.setdefault(marker, name) != name:
                raise UserError(
                    f"data.classes gives the marker '{marker}' to both '{meaning[marker]}' and '{name}'. "
                    "Keep it in one."
                )
    return meaning


def blocks_of(recording: CleanRecording, sfreq: float, meaning: Mapping[str, str]) -> Iterator[Event]:
    """A marker without a duration lasts until the next marker, of any name."""
    end_s = recording.n_samples / sfreq
    if recording.label and recording.label in meaning:
        yield Event(0.0, end_s, meaning[recording.label])
        return
    events = sorted(set(recording.events))
    onsets = np.array([event.onset_s for event in events] + [end_s])
    for onset_s, duration_s, name in events:
        if name in meaning and onset_s < end_s:
            if duration_s * sfreq < 1.5:  # BrainVision and trigger channels give a marker one sample
                duration_s = onsets[np.searchsorted(onsets, onset_s, "right")] - onset_s
            yield Event(onset_s, min(duration_s, end_s - onset_s), meaning[name])


def _cut(
    study: CleanStudy,
    blocks: Sequence[tuple[CleanRecording, Event]],
    classes: tuple[str, ...],
    settings: WindowSettings,
) -> Windows:
    length = round(settings.length_s * study.sfreq)
    for key, samples in (("length_s", length / 2), ("step_s", (settings.step_s or 1) * study.sfreq)):
        if samples < 1:
            raise UserError(f"data.windows.{key} is too short for {study.sfreq:g} Hz. It is in seconds.")
    starts = [window_starts(recording, block, study.sfreq, length, settings) for recording, block in blocks]
    about = pd.DataFrame(
        [(source.subject, source.session, source.name, block.name) for source, block in blocks],
        columns=["subject", "session", "recording", "label"],
    )
    block = np.repeat(np.arange(len(blocks)), [len(part) for part in starts])
    start = np.concatenate(starts)
    table = about.iloc[block].assign(block=block, start=start, stop=start + length).reset_index(drop=True)
    bad, repeated = np.zeros(len(table), bool), np.zeros(len(table), int)
    places = table.groupby("recording").indices
    for recording in study.recordings:
        if (rows := places.get(recording.name)) is not None:
            bad[rows] = touches_bad(recording, study.sfreq, start[rows], length)
            repeated[rows] = _repeated(recording, study.sfreq, start[rows])
    table["repeated"] = repeated
    counts = table.assign(kept=~bad, rejected=bad).groupby(["recording", "subject", "label"], sort=False)
    order = np.lexsort((start, pd.factorize(table["recording"])[0]))
    kept = table.iloc[order[~bad[order]]].reset_index(drop=True)
    columns = ["subject", "session", "recording", "block", "start", "stop", "label", "repeated"]
    return Windows(study, kept[columns], classes, settings, counts[["kept", "rejected"]].sum().reset_index())


def window_starts(
    recording: CleanRecording, block: Event, sfreq: float, length: int, settings: WindowSettings
) -> np.ndarray:
    first = round(block.onset_s * sfreq) + round(settings.start_s * sfreq)
    starts = np.array([first])
    if settings.step_s is not None:
        room = round((block.onset_s + block.duration_s) * sfreq) - length - first
        step = settings.step_s * sfreq
        offsets = np.round(np.arange(max(room // step + 2, 0)) * step).astype(int)
        starts = first + offsets[offsets <= room]
    return starts[(starts >= 0) & (starts + length <= recording.n_samples)]


def touches_bad(recording: CleanRecording, sfreq: float, starts: np.ndarray, length: int) -> np.ndarray:
    """A span without a duration is a join: a window may end or start there, but not cross it."""
    bad = np.zeros(len(starts), bool)
    for onset_s, duration_s, _ in recording.bad_spans:
        bad |= (starts < round((onset_s + duration_s) * sfreq)) & (starts + length > round(onset_s * sfreq))
    return bad


def _repeated(recording: CleanRecording, sfreq: float, starts: np.ndarray) -> np.ndarray:
    """The samples before each start that are second copies, because the file's epochs overlapped."""
    joins = sorted(span for span in recording.bad_spans if span.name.startswith(REPEATS))
    totals = np.cumsum([0.0, *(float(join.name.removeprefix(REPEATS)) for join in joins)]) * sfreq
    return totals.round()[np.searchsorted([round(join.onset_s * sfreq) for join in joins], starts, "right")]


def _require_windows(windows: Windows, label: str, longest_s: float) -> None:
    counts = windows.counts[windows.counts["label"] == label]
    if counts["kept"].sum():
        return
    what = f"class '{label}'" if label else windows.study.recordings[0].name
    length = f"data.windows.length_s={windows.settings.length_s:g}"
    if counts["rejected"].sum():
        raise UserError(
            f"All {counts['rejected'].sum()} windows of {what} touch a bad span, a join or a gap. "
            f"Shorten {length}, or clean less strictly (preprocess=minimal)."
        )
    advice = "Shorten it, or cut one window per event with data.windows.step_s=null"
    raise UserError(
        f"No window fits in {what}: its longest stretch lasts {longest_s:.3g} s, and {length}. "
        f"{advice if label and windows.settings.step_s else 'Shorten it, or use a longer recording'}."
    )


def _equalised(table: pd.DataFrame) -> np.ndarray:
    """Evenly spread rows that give each of a subject's classes as many windows as the rarest."""
    kept = []
    for _, subject in table.groupby("subject"):
        groups = [group.index.to_numpy() for _, group in subject.groupby("label")]
        count = min(map(len, groups))
        kept += [rows[np.linspace(0, len(rows) - 1, count).round().astype(int)] for rows in groups]
    return np.sort(np.concatenate(kept))

"""Where windows lie in a study's trials, and which of them can be used.

Warns
-----
conflicting_labels
    Two classes or values claim the same windows, which are left out.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.preprocessing.cache import CleanRecording, CleanStudy
from creativenet.recordings.events import GAP, JOIN, Event
from creativenet.recordings.study import REPEATS, DataSettings, WindowOptions, WindowSettings
from creativenet.windows.accounting import require_event_column, trial_caveats, trial_counts, trial_notes
from creativenet.windows.metadata import find_column, listing
from creativenet.windows.table import Windows
from creativenet.windows.trial_table import with_trial_table
from creativenet.windows.trials import Trials, find_trials, whole_recordings

_SAME_TIME_S = 0.005  # two markers that a program sends one after the other
_TIMING_SHARE = 0.05  # of a window's length, by which its trial's onset may be off


def study_windows(study: CleanStudy, data: DataSettings) -> Windows:
    """The labelled windows that the `data` settings ask for, with their trials' metadata.

    Parameters
    ----------
    study : CleanStudy
        From `load_study`.
    data : DataSettings
        `classes`, `where` and `target` choose and label the trials, and `windows` places the windows.
    """
    require_event_column(study, data.read.event_column)
    study, unmatched = with_trial_table(study, data)
    trials = find_trials(study, data)
    settings = _with_length(data.windows, trials.table["duration_s"][trials.fates == ""])
    _refuse_other_epochs(study, trials, settings)
    windows, owners, conflicts = _cut(study, trials, settings)
    for name in trials.classes:
        _require_windows(windows, trials, name, conflicts)
    if data.windows.equalise:
        rows = _equalised(windows.table)
        trials.fates[np.setdiff1d(owners, owners[rows])] = "equalised"
        windows = windows.subset(rows)
    used = [find_column(trials.table, name, "") for name in filter(None, [data.target, *(data.where or ())])]
    ungrouped = tuple(replace(recording, group=None) for recording in windows.study.recordings)
    return replace(
        windows,
        study=windows.study if data.write_facts else replace(windows.study, recordings=ungrouped),
        write_facts=data.write_facts is True,
        used_facts=("marker", *used) if data.write_facts else (),
        trials=trial_counts(trials),
        notes=tuple(trial_notes(study, trials)),
        caveats=(*unmatched, *conflicts, *trial_caveats(study, trials, data, settings)),
    )


def slide_windows(study: CleanStudy, options: WindowOptions) -> Windows:
    """Unlabelled windows from the first sample of each recording to its last, every `step_s`."""
    settings = _with_length(options, [event.duration_s for one in study.recordings for event in one.events])
    sliding = replace(settings, start_s=0.0, step_s=settings.step_s or settings.length_s)
    trials = whole_recordings(study)
    windows = _cut(study, trials, sliding)[0]
    _require_windows(windows, trials, "", [])
    return replace(windows, settings=replace(sliding, start_s=settings.start_s))


def _with_length(options: WindowOptions, durations_s: Iterable[float]) -> WindowSettings:
    """MNE keeps times to the microsecond, so durations that were one differ beyond it."""
    length_s = options.length_s or round(
        pd.Series(list(durations_s), dtype=float).median() - options.start_s, 5
    )
    if not length_s > 0:
        raise UserError(
            "data.windows.length_s=null needs trials that last beyond start_s. Give it in seconds."
        )
    return options.lasting(float(length_s))


def _refuse_other_epochs(study: CleanStudy, trials: Trials, settings: WindowSettings) -> None:
    """Epochs lie end to end, so what comes before or after one is another trial."""
    used = set(trials.table["recording"][trials.fates == ""])
    for recording in study.recordings:
        if recording.epoch_s and recording.name in used:
            tmin_s, length_s = recording.epoch_s
            if 0 <= round(settings.start_s * study.sfreq) < round(length_s * study.sfreq):
                continue
            meant = settings.start_s - tmin_s
            advice = (
                f"For {settings.start_s:g} s from the event, set data.windows.start_s={max(meant, 0):.6g}."
                if -1 / study.sfreq < meant < length_s
                else f"Choose a start from 0 to {length_s:.3g} s, or use the continuous recording."
            )
            raise UserError(
                f"data.windows.start_s={settings.start_s:g} lies outside the epochs of {recording.name}. "
                f"In a file of epochs it counts from each epoch's first sample, here {tmin_s:.3g} s from the "
                f"event. {advice}"
            )


def _cut(
    study: CleanStudy, trials: Trials, settings: WindowSettings
) -> tuple[Windows, np.ndarray, list[Caveat]]:
    """The windows, each one's row in `trials`, and a warning if classes conflict. Fills in `trials.fates`."""
    sfreq, length = study.sfreq, round(settings.length_s * study.sfreq)
    for key, samples in (("length_s", length / 2), ("step_s", (settings.step_s or 1) * sfreq)):
        if samples < 1:
            raise UserError(f"data.windows.{key} is too short for {sfreq:g} Hz. It is in seconds.")
    about, fates, parts = trials.table, trials.fates, []
    is_value = trials.target is not None and (trials.target.kind == "regression" or trials.target.is_median)
    answers = pd.factorize(about[trials.target.column if trials.target and is_value else "label"])[0]
    onsets, durations = about["onset_s"].to_numpy(float), about["duration_s"].to_numpy(float)
    # A block that slides gives up the ends that are in doubt. A single window has none to spare.
    errors_s = about["error_s"].where(about["error_s"] > max(_TIMING_SHARE * settings.length_s, 2 / sfreq), 0)
    mistimed = (errors_s > 0) & ((settings.step_s is None) | (durations - 2 * errors_s < settings.length_s))
    fates[mistimed.to_numpy() & (fates == "")] = "mistimed"
    margins_s, places = errors_s.to_numpy(float), about.groupby("recording").indices
    for recording in study.recordings:
        rows = places.get(recording.name, np.empty(0, int))
        rows = rows[fates[rows] == ""]
        rows = rows[np.lexsort((-durations[rows], onsets[rows]))]
        fates[rows] = _coinciding(onsets[rows], durations[rows], answers[rows], sfreq, settings)
        rows, joins = rows[fates[rows] == ""], _joins(recording, sfreq)
        starts = []
        for row in rows:
            block = Event(onsets[row] + margins_s[row], durations[row] - 2 * margins_s[row], "")
            planned = _planned_starts(block, sfreq, length, settings)
            starts.append(_within_reach(planned, block, sfreq, length, settings, recording.n_samples, joins))
            fates[row] = "at_edge" if len(planned) or not block.duration_s else "too_short"
        owner = np.repeat(rows, [len(own) for own in starts])
        start = np.concatenate([np.empty(0, int), *starts])
        contested = np.zeros(len(start), bool)
        if settings.step_s is not None:
            spans = np.round(np.column_stack([onsets[rows], onsets[rows] + durations[rows]]) * sfreq)
            contested = _inside_another(start, length, answers[owner], spans, answers[rows])
        bad = touches_bad(recording, sfreq, start, length)
        for fate, among in (
            ("conflicting", contested),
            ("rejected", ~contested),
            ("used", ~contested & ~bad),
        ):
            fates[owner[among]] = fate
        columns = {"owner": owner, "start": start, "bad": bad, "contested": contested}
        part = pd.DataFrame(columns | {"repeated": repeated_samples(recording, sfreq, start).astype(int)})
        parts.append(part.sort_values("start", kind="stable"))
    cut = pd.concat(parts, ignore_index=True)
    conflicts = _conflicts(trials, cut["owner"][cut["contested"]].to_numpy())
    cut = cut[~cut["contested"]].reset_index(drop=True)
    table = about.iloc[cut["owner"]].reset_index(drop=True)
    table = table.assign(start=cut["start"], stop=cut["start"] + length, repeated=cut["repeated"])
    table["label"] = table["label"].astype("str")
    counts = table[["recording", "subject", "label"]].assign(kept=~cut["bad"], rejected=cut["bad"])
    counts = counts.groupby(["recording", "subject", "label"], sort=False).sum().reset_index()
    ours = ["subject", "session", "recording", "block", "start", "stop", "label", "repeated"]
    kept = table.loc[~cut["bad"], [*ours, *trials.facts]].reset_index(drop=True)
    windows = Windows(study, kept, trials.classes, settings, counts, facts=trials.facts, target=trials.target)
    return windows, cut["owner"][~cut["bad"]].to_numpy(), conflicts


def _coinciding(
    onsets: np.ndarray, durations: np.ndarray, answers: np.ndarray, sfreq: float, settings: WindowSettings
) -> np.ndarray:
    """The fates of trials, in the order of time, that begin together: one counts, or none if they disagree.

    Sliding windows may still find a stretch that only one of them covers, so there each window is judged.
    """
    fates = np.full(len(onsets), "", object)
    moment = np.cumsum(np.diff(onsets, prepend=-np.inf) > max(_SAME_TIME_S, 0.5 / sfreq))
    if not len(moment) or moment[-1] == len(moment):  # as in most files
        return fates
    together = pd.DataFrame({"moment": moment, "answer": answers})
    fates[together.duplicated().to_numpy() & (durations > 0)] = "repeated"
    if settings.step_s is None:
        fates[together.groupby("moment")["answer"].transform("nunique").to_numpy() > 1] = "conflicting"
    return fates


def _inside_another(
    starts: np.ndarray, length: int, answers: np.ndarray, spans: np.ndarray, span_answers: np.ndarray
) -> np.ndarray:
    """Whether each window is also cut for, or lies wholly in, a trial with another answer."""
    contested = np.zeros(len(starts), bool)
    if len(np.unique(starts)) < len(starts):
        contested |= (pd.Series(answers).groupby(starts).transform("nunique") > 1).to_numpy()
    if len(spans) > 1 and (np.maximum.accumulate(spans[:-1, 1]) - spans[1:, 0] >= length).any():
        for (first, last), answer in zip(spans, span_answers, strict=True):
            contested |= (answers != answer) & (starts >= first) & (starts + length <= last)
    return contested


def _conflicts(trials: Trials, partly: np.ndarray) -> list[Caveat]:
    rows = trials.table.iloc[np.union1d(np.flatnonzero(trials.fates == "conflicting"), partly)]
    if rows.empty:
        return []
    what = f"values of {trials.target.column}" if trials.target else "classes"
    message = (
        f"{len(rows)} trials with different {what} claim the same signal (markers "
        f"{listing(rows['marker'], 4)}; the first at {rows['onset_s'].iloc[0]:g} s in "
        f"{rows['recording'].iloc[0]}), and the windows that they share were left out. Correct the events, "
        "or list in data.classes only markers that exclude each other."
    )
    return [Caveat("conflicting_labels", message)]


def window_starts(
    recording: CleanRecording, block: Event, sfreq: float, length: int, settings: WindowSettings
) -> np.ndarray:
    """The first sample of each of a block's windows."""
    starts = _planned_starts(block, sfreq, length, settings)
    return _within_reach(
        starts, block, sfreq, length, settings, recording.n_samples, _joins(recording, sfreq)
    )


def _planned_starts(block: Event, sfreq: float, length: int, settings: WindowSettings) -> np.ndarray:
    first = round(block.onset_s * sfreq) + round(settings.start_s * sfreq)
    if settings.step_s is None:
        return np.array([first])
    room = round((block.onset_s + block.duration_s) * sfreq) - length - first
    step = settings.step_s * sfreq
    offsets = np.round(np.arange(max(room // step + 2, 0)) * step).astype(int)
    return np.asarray(first + offsets[offsets <= room])


def _within_reach(
    starts: np.ndarray,
    block: Event,
    sfreq: float,
    length: int,
    settings: WindowSettings,
    n_samples: int,
    joins: np.ndarray,
) -> np.ndarray:
    """Those windows that lie in the recording, and are not cut off from their event by a join."""
    onset = round(block.onset_s * sfreq)
    following = np.searchsorted(joins, onset, "right")
    inside = (starts >= 0) & (starts + length <= n_samples) & (block.duration_s > 0)
    if following:
        inside &= starts + length > joins[following - 1]
    if following < len(joins) and settings.step_s is None:  # a block that slides may span a join
        # An event during a dropout is placed on the last sample before it.
        inside &= (starts < joins[following]) & (onset + 1 < joins[following])
    return np.asarray(starts[inside])


def _joins(recording: CleanRecording, sfreq: float) -> np.ndarray:
    joins = (span for span in recording.bad_spans if span.name.startswith((JOIN, GAP)))
    return np.sort([round(span.onset_s * sfreq) for span in joins])


def touches_bad(recording: CleanRecording, sfreq: float, starts: np.ndarray, length: int) -> np.ndarray:
    """A span without a duration is a join: a window may end or start there, but not cross it."""
    bad = np.zeros(len(starts), bool)
    for onset_s, duration_s, *_ in recording.bad_spans:
        bad |= (starts < round((onset_s + duration_s) * sfreq)) & (starts + length > round(onset_s * sfreq))
    return bad


def repeated_samples(recording: CleanRecording, sfreq: float, starts: np.ndarray) -> np.ndarray:
    """The samples before each start that are second copies, because the file's epochs overlapped."""
    joins = sorted(span for span in recording.bad_spans if span.name.startswith(REPEATS))
    totals = np.cumsum([0.0, *(float(join.name.removeprefix(REPEATS)) for join in joins)]) * sfreq
    return totals.round()[np.searchsorted([round(join.onset_s * sfreq) for join in joins], starts, "right")]


def _require_windows(windows: Windows, trials: Trials, label: str, conflicts: list[Caveat]) -> None:
    counts, own = windows.counts[windows.counts["label"] == label], trials.table["label"] == label
    if counts["kept"].sum():
        return
    what = f"class '{label}'" if label else windows.study.recordings[0].name
    length = f"data.windows.length_s={windows.settings.length_s:g}"
    if counts["rejected"].sum():
        raise UserError(
            f"All {counts['rejected'].sum()} windows of {what} touch a bad span, a join or a gap. "
            f"Shorten {length}, or clean less strictly (preprocess=minimal)."
        )
    if (trials.fates[own] == "conflicting").any():
        raise UserError(f"No window of {what} is left. {conflicts[0].message}")
    if (trials.fates[own] == "mistimed").any():
        raise UserError(
            f"No window of {what} is left: the recordings' clocks do not place its trials to within a "
            f"twentieth of {length}. Use longer windows, or events that are marked on the samples."
        )
    advice = "Shorten it, or cut one window per event with data.windows.step_s=null"
    raise UserError(
        f"No window fits in {what}: its longest stretch lasts {trials.table['duration_s'][own].max():.3g} s, "
        f"and {length}. "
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

"""What became of every trial, and the warnings about those that were lost or may be misread.

Warns
-----
trials_lost
    Over a tenth of a class's trials, and at least two, are too short, at an edge or of unsettled timing.
    The message says which.
subject_without_trials
    None of a subject's trials is used, and not because of `data.where`. Check their markers.
tasks_merged
    Several values of `task` share a marker. Name one in `data.where`, list all there to pool them, or split
    by `task`.
marker_read_as_bad
    Bad spans lie among the trials and last as long, so they may be a class. Name it in `data.classes`.
lopsided_rejection
    Cleaning rejects much more of one class, so artefacts may mark it. Run `creativenet explain`, and try
    stricter cleaning.
"""

import re
from collections import Counter

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.preprocessing.cache import CleanStudy
from creativenet.recordings.study import DataSettings, WindowSettings
from creativenet.windows.metadata import describe_where, listing
from creativenet.windows.table import Windows
from creativenet.windows.trials import NO_VALUE, NOT_SELECTED, Trials

# In the order in which they are decided. Each trial that was found has exactly one.
_LOSSES = {
    NOT_SELECTED: "not selected",
    NO_VALUE: "without a value",
    "repeated": "marked twice",
    "conflicting": "with conflicting labels",
    "mistimed": "of unsettled timing",
    "too_short": "too short",
    "at_edge": "at an edge",
    "rejected": "rejected in cleaning",
    "equalised": "dropped to equalise the classes",
}
FATES = (*_LOSSES, "used")
LOST_SHARE = 0.1  # of a class's trials; a last trial that the recording cuts off is no cause for alarm
LOPSIDED = 0.2  # difference between two classes' rejected shares
FEWEST_WINDOWS = 5  # below this, a share is an accident


def trial_counts(trials: Trials) -> pd.DataFrame:
    """For each recording and class, the trials found and how many met each of the `FATES`."""
    table = trials.table[["recording", "subject", "label"]].fillna("")
    fates = {"found": 1, **{fate: (trials.fates == fate).astype(int) for fate in FATES}}
    return table.assign(**fates).groupby(list(table), sort=False).sum().reset_index()


def describe_trials(windows: Windows, data: DataSettings) -> str:
    """Sentences for a methods paragraph: how trials were chosen and labelled, and what was lost."""
    totals = windows.trials.reindex(columns=["found", *FATES]).sum().astype(int)
    lost = ", ".join(f"{totals[fate]} {words}" for fate, words in _LOSSES.items() if totals[fate])
    sentences = [
        f"Trials were selected where {describe_where(data.where)}." if data.where else "",
        windows.target.describe() if windows.target else "",
        f"Of {totals['found']} trials, {totals['used']} were used ({lost})." if lost else "",
    ]
    return " ".join(filter(None, sentences))


def trial_notes(study: CleanStudy, trials: Trials) -> list[str]:
    """Sentences on what is in the recordings and is no trial."""
    table, notes = trials.table, list(trials.notes)
    taken = set(table["marker"])
    by_events = [one for one in study.recordings if one.label not in taken]
    others = Counter(event.name for one in by_events for event in one.events if event.name not in taken)
    if others:
        counted = [f"{name} ({count})" for name, count in others.most_common()]
        notes.append(f"These markers are in no class: {listing(counted)}.")
    if unnamed := sum(one.unnamed_rows for one in by_events):
        notes.append(
            f"{unnamed} row(s) of events tables or metadata have no name or no time, and are no trial."
        )
    giving = set(table["recording"][trials.fates == "used"])
    if idle := [one.name for one in study.recordings if one.name not in giving]:
        notes.append(f"No trial was used from {listing(idle, 5)}.")
    if starts := sorted({one.epoch_s[0] for one in study.recordings if one.epoch_s and one.epoch_s[0]}):
        notes.append(f"In files of epochs, a trial begins with its epoch, {starts[0]:.3g} s from the event.")
    return notes


def trial_caveats(study: CleanStudy, trials: Trials, data: DataSettings, cut: WindowSettings) -> list[Caveat]:
    found = (
        _lost(study, trials, cut),
        _absent_subjects(study, trials),
        _dead(study, trials),
        _merged_tasks(trials, data),
        _bad_markers(study, trials, data),
    )
    return [*trials.caveats, *(caveat for caveat in found if caveat)]


def _lost(study: CleanStudy, trials: Trials, cut: WindowSettings) -> Caveat | None:
    table, short = trials.table, trials.fates == "too_short"
    mistimed = trials.fates == "mistimed"
    lost = pd.Series(short | mistimed | (trials.fates == "at_edge"))[~np.isin(trials.fates, FATES[:3])]
    by_class = lost.groupby(table["label"]).agg(["sum", "mean"])
    if not ((by_class["sum"] > 1) & (by_class["mean"] > LOST_SHARE)).any():
        return None
    causes = []
    if short.any():
        ends = set(zip(table["recording"][short], _ends(table)[short].round(4), strict=True))
        enders = [
            e.name for one in study.recordings for e in one.events if (one.name, round(e.onset_s, 4)) in ends
        ]
        causes.append(
            f"{short.sum()} last less than the {cut.start_s + cut.length_s:g} s that data.windows needs"
            + f", ending at the marker {listing(enders, 3)}" * bool(enders)
            + ". Shorten data.windows.length_s, give the events durations, or cut one window per event with "
            "data.windows.step_s=null."
        )
    if edge := lost.sum() - short.sum() - mistimed.sum():
        causes.append(
            f"{edge} reach beyond the start or end of a recording, or a join. Check the events' times and "
            "data.windows.start_s."
        )
    if mistimed.any():
        causes.append(
            f"{mistimed.sum()} cannot be placed closely enough, because samples were lost or the clock "
            f"jumped, in {listing(table['recording'][mistimed], 3)}."
        )
    return Caveat(
        "trials_lost",
        f"{lost.sum()} of {len(lost)} trials gave no window: {' '.join(causes)} The score holds only for the "
        "trials that remain.",
    )


def _ends(table: pd.DataFrame) -> pd.Series:
    return table["onset_s"] + table["duration_s"]


def _absent_subjects(study: CleanStudy, trials: Trials) -> Caveat | None:
    """Those whom `data.where` leaves out are absent on purpose."""
    fates = pd.Series(trials.fates).groupby(trials.table["subject"]).agg(set)
    everyone = dict.fromkeys(one.subject for one in study.recordings)
    absent = [
        name for name in everyone if (own := fates.get(name, set())) != {NOT_SELECTED} and "used" not in own
    ]
    message = (
        f"No trial of {listing(absent, 5)} was used, so the score says nothing about them. See the report's "
        "count of trials, and compare their markers with 'creativenet inspect'."
    )
    return Caveat("subject_without_trials", message) if absent else None


def _dead(study: CleanStudy, trials: Trials) -> Caveat | None:
    rejected, found = trials.table[trials.fates == "rejected"], []
    places = rejected.groupby("recording").indices
    for one in (one for one in study.recordings if one.name in places):
        own = rejected.iloc[places[one.name]]
        spans = [span for span in one.bad_spans if span.name == "BAD_flat"]
        hit = np.zeros(len(own), bool)
        for onset_s, duration_s, *_ in spans:
            hit |= (own["onset_s"] < onset_s + duration_s) & (_ends(own) > onset_s)
        if hit.sum() > 1:
            found.append(f"{one.name} ({sum(span.duration_s for span in spans):.0f} s, {hit.sum()} trials)")
    message = f"The amplifier gave no signal for a part of {listing(found, 3)}. Windows there were left out."
    return Caveat("flat_span", message) if found else None


def _merged_tasks(trials: Trials, data: DataSettings) -> Caveat | None:
    """BIDS tasks often reuse their markers, as executed and imagined movements do."""
    used = trials.table[trials.fates == "used"]
    asked = {name.casefold() for name in (data.target, *(data.where or ())) if name}
    if "task" not in used or "task" in asked:
        return None
    shared = used.groupby("marker")["task"].nunique().loc[lambda count: count > 1].index
    tasks = used["task"][used["marker"].isin(shared)].dropna()
    if tasks.astype(str).str.rstrip("0123456789").nunique() < 2:  # run2 and run3 are one task
        return None
    message = (
        f"The tasks {listing(tasks)} share the marker(s) {listing(shared, 4)}, and their trials were pooled. "
        f"Choose one with 'data.where={{task:{tasks.iloc[0]}}}', list all there to pool them on purpose, or "
        "test one on another with split=transfer split.by=task."
    )
    return Caveat("tasks_merged", message)


def _bad_markers(study: CleanStudy, trials: Trials, data: DataSettings) -> Caveat | None:
    """A bad span that looks like a class: it lies among trials of its length. A "good" twin is refused."""
    if data.classes or trials.table.empty:
        return None
    markers = {re.sub(r"[\W_]+", " ", name.casefold()) for name in trials.table["marker"]}
    alike, near_s = [], 2 / study.sfreq
    for one in study.recordings:
        onsets, durations = np.array([event[:2] for event in one.events]).reshape(-1, 2).T
        for onset_s, duration_s, name, *_ in one.bad_spans:
            if not name.startswith(("BAD_join", "BAD_gap")):
                within = (onset_s > onsets - near_s) & (
                    onset_s < onsets + np.maximum(durations - near_s, near_s)
                )
                alike.append((name, not within.any() and (np.abs(durations - duration_s) < near_s).any()))
    suspects = []
    for name, own in pd.DataFrame(alike, columns=["name", "alike"]).groupby("name")["alike"]:
        rest = re.sub(r"[\W_]+", " ", str(name).removeprefix("BAD_").casefold())
        spelling = "bad" if rest == "span" else f"bad {rest}"
        if f"good{spelling[3:]}" in markers:
            raise UserError(
                f"The marker '{spelling}' would be read as a bad span, as MNE reads any name that starts "
                f"with 'bad', but 'good{spelling[3:]}' would be a class. List all classes in data.classes."
            )
        if len(own) >= 3 and own.all():
            suspects.append(f"'{spelling}' ({len(own)})")
    message = (
        f"The markers {listing(suspects, 3)} look like trials, but were read as bad spans, as MNE reads any "
        "name that starts with 'bad'. If they are a class, list all classes in data.classes."
    )
    return Caveat("marker_read_as_bad", message) if suspects else None


def require_event_column(study: CleanStudy, column: str | None) -> None:
    """A recording that lacks `data.read.event_column` would name its events in another way than the rest."""
    marked = [one for one in study.recordings if one.events and not one.label]
    columns = {one.name: {name for event in one.events for name, _ in event.metadata} for one in marked}
    wanted = re.sub(r"[\W_]", "", (column or "").casefold())
    lacking = [
        name
        for name, own in columns.items()
        if wanted not in {re.sub(r"[\W_]", "", c.casefold()) for c in own}
    ]
    if column and lacking:
        known = sorted(set().union(*(columns[name] for name in lacking)))
        held = f"Their columns are {listing(known)}." if known else "They have only markers of their own."
        raise UserError(
            f"data.read.event_column={column} is in no events table or epochs' metadata of "
            f"{listing(lacking, 3)}. {held} Correct it, set it to null, or leave these files out."
        )


def lopsided_rejection(windows: Windows) -> list[Caveat]:
    counts = windows.counts.groupby(["subject", "label"], sort=False)[["kept", "rejected"]].sum()
    shares = counts["rejected"] / counts.sum(axis=1)
    uneven = {}
    for subject, own in shares.groupby("subject", sort=False):
        if own.max() - own.min() >= LOPSIDED and counts["rejected"][own.idxmax()] >= FEWEST_WINDOWS:
            uneven[subject] = own.droplevel("subject")
    if not uneven:
        return []
    subject, worst = max(uneven.items(), key=lambda item: item[1].max() - item[1].min())
    message = (
        f"In {len(uneven)} subject(s), bad spans took far more windows from one class than from another "
        f"({subject}: {worst.max():.0%} of '{worst.idxmax()}', {worst.min():.0%} of '{worst.idxmin()}'). "
        "Artefacts go with the class, so what remains of them may be what the model decodes. Look at what "
        "the model used, and compare with a stricter preprocess."
    )
    return [Caveat("lopsided_rejection", message)]

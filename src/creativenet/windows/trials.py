"""A study's trials: which stretches of the recordings are meant, what is known of each, and its class.

Warns
-----
missing_target
    Some trials have no value of `data.target`, and are left out.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.errors import UserError, nearest
from creativenet.preprocessing.cache import CleanRecording, CleanStudy
from creativenet.recordings.events import Event, blocks
from creativenet.recordings.study import TRIAL, DataSettings
from creativenet.windows.metadata import (
    RENAMED,
    equals,
    find_column,
    has_tags,
    listing,
    metadata_columns,
    missed_spellings,
    refuse_two_spellings,
    select,
    without_codes,
)
from creativenet.windows.target import MAX_CLASSES, Target, label_by_target

Classes = Mapping[str, Sequence[str]]
_COLUMNS = ["subject", "session", "recording", "block", "onset_s", "duration_s", "error_s", "label", "marker"]
NOT_SELECTED, NO_VALUE = "not_selected", "no_value"


@dataclass(eq=False)
class Trials:
    """`table` has one row for each trial found. `fates` says why a trial was left out, or is empty."""

    table: pd.DataFrame
    fates: np.ndarray
    classes: tuple[str, ...]
    facts: tuple[str, ...] = ()
    target: Target | None = None
    notes: list[str] = field(default_factory=list)
    caveats: list[Caveat] = field(default_factory=list)


def find_trials(study: CleanStudy, data: DataSettings) -> Trials:
    """The trials that `data.classes` names, less those that `data.where` leaves out, with their classes."""
    groups = data.classes if data.classes and _names_values(study, data) else None
    named = None if groups else data.classes
    trials = _marked(study, data, named)
    table = trials.table
    ranged = [name for name, rules in (data.where or {}).items() if isinstance(rules, Mapping)]
    for name in filter(None, [data.target, *ranged] if data.missing_values else []):
        column = find_column(table, name, "data.target" if name == data.target else "data.where")
        table[column] = without_codes(table[column], data.missing_values or ())
    if data.where:
        chosen, caveats = select(table, data.where)
        trials.fates[~chosen] = NOT_SELECTED
        trials.caveats += caveats
    if data.target:
        _relabel(trials, data, groups)
    elif not named:
        left = set(table["label"][trials.fates == ""])
        trials.classes = tuple(name for name in trials.classes if name in left)
        refuse_two_spellings(trials.classes, "labels")
    if not data.regression:
        _require_classes(study, trials, data)
    return trials


def whole_recordings(study: CleanStudy) -> Trials:
    """Each recording as one trial without a label."""
    rows = [
        (one.subject, one.session, one.name, block, 0.0, one.n_samples / study.sfreq, 0.0, "", "")
        for block, one in enumerate(study.recordings)
    ]
    return Trials(pd.DataFrame(rows, columns=_COLUMNS), np.full(len(rows), "", object), ("",))


def class_of(marker: str, meaning: Mapping[str, str]) -> str | None:
    """`meaning` maps markers to classes. Failing its own name, `a/x` takes the class of `a` or of `x`."""
    if marker in meaning or "/" not in marker:
        return meaning.get(marker)
    matches = [name for name in meaning if has_tags(marker, name)]
    closest = [
        name for name in matches if not any(has_tags(o, name) for o in matches if not has_tags(name, o))
    ]
    if len({meaning[name] for name in closest}) > 1:
        raise UserError(
            f"data.classes: the marker '{marker}' matches {' and '.join(map(repr, closest))}, which are in "
            f"different classes. List '{marker}' itself in one of them."
        )
    return meaning[closest[0]] if closest else None


def blocks_of(recording: CleanRecording, sfreq: float, meaning: Mapping[str, str]) -> Iterator[Event]:
    """The recording's trials, named by class. A marker without a duration lasts until the next marker."""
    if recording.label and (name := class_of(recording.label, meaning)):
        yield Event(0.0, recording.n_samples / sfreq, name)
        return
    for event in blocks(recording.events, recording.n_samples / sfreq, sfreq):
        if event.duration_s > 0 and (name := class_of(event.name, meaning)):
            yield event._replace(name=name)


def _marked(study: CleanStudy, data: DataSettings, named: Classes | None) -> Trials:
    """Every event or labelled file that `named` lists; without it, all of them."""
    meaning = _meanings(named) if named else None
    asked = {name.casefold() for name in (data.target, *(data.where or ())) if name}
    rows, of_files, of_events, n_blocks = [], [], [], 0
    for one in study.recordings:
        own = {**dict(one.facts), **({"group": one.group} if one.group else {})}
        label = one.label and _meant(one.label, meaning)
        found, shared = _trials_of(one, study.sfreq, data, asked, label, meaning)
        for index, (event, name) in enumerate(found):
            block = n_blocks if shared else n_blocks + index
            rows.append(
                (one.subject, one.session, one.name, block, *event[:2], event.error_s, name, event.name)
            )
            of_files.append(
                own | ({"file_label": one.label} if one.label and one.label != event.name else {})
            )
            of_events.append(dict(event.metadata))
        n_blocks += bool(found) if shared else len(found)
    table = pd.DataFrame(rows, columns=_COLUMNS)
    present = sorted({name for one in study.recordings for name in _names(one)})
    for name, markers in (named or {}).items():
        if not (table["label"] == name).any():
            raise UserError(
                f"data.classes: no recording has a marker or label for class '{name}' "
                f"(looked for {', '.join(markers)}). {nearest(markers[0] if markers else name, present)}"
            )
    metadata, notes = metadata_columns(table, of_files, of_events)
    classes = tuple(named or sorted(set(table["label"]), key=_numbers_first))
    used = {*table["marker"], *(meaning or ())}
    caveats = missed_spellings(used, present, "data.classes") if named else []
    fates = np.full(len(table), "", object)
    return Trials(table.join(metadata), fates, classes, ("marker", *metadata), None, notes, caveats)


def _meant(marker: str, meaning: Mapping[str, str] | None) -> str | None:
    return class_of(marker, meaning) if meaning else marker


def _trials_of(
    one: CleanRecording,
    sfreq: float,
    data: DataSettings,
    asked: set[str],
    label: str | None,
    meaning: Mapping[str, str] | None,
) -> tuple[list[tuple[Event, str]], bool]:
    """(event, class) of a recording's trials, and whether they are parts of one block.

    A labelled file is one trial, unless a setting asks about its events or it holds epochs that each give a
    window.
    """
    columns = {name.casefold() for event in one.events for name, _ in event.metadata}
    by_event = bool(asked & (columns | {RENAMED + name for name in columns}))
    by_event |= bool(one.epoch_s) and data.windows.step_s is None
    unmarked = data.target and not (meaning or one.label or one.events)
    if (label and not (by_event and one.events)) or unmarked:
        return [(Event(0.0, one.n_samples / sfreq, one.label or TRIAL), label or TRIAL)], True
    # Two rows for one event may disagree. Each is then a trial, and cutting sets them aside.
    events = blocks(one.events, one.n_samples / sfreq, sfreq)
    found = [(event, meant) for event in events if (meant := label or _meant(event.name, meaning))]
    return found, bool(label) and not (data.target and data.target.casefold() in columns)


def _names(recording: CleanRecording) -> list[str]:
    return [event.name for event in recording.events] + ([recording.label] if recording.label else [])


def _numbers_first(name: str) -> tuple[bool, int, str]:
    return not name.isdecimal(), int(name) if name.isdecimal() else 0, name


def _meanings(classes: Classes) -> dict[str, str]:
    """Marker -> class."""
    meaning: dict[str, str] = {}
    for name, markers in classes.items():
        for marker in markers:
            if meaning.setdefault(marker, name) != name:
                raise UserError(
                    f"data.classes gives the marker '{marker}' to both '{meaning[marker]}' and '{name}'. "
                    "Keep it in one."
                )
    return meaning


def _names_values(study: CleanStudy, data: DataSettings) -> bool:
    """Whether `data.classes` lists values of the target. Otherwise it lists the markers that are trials."""
    if not data.target or data.regression or data.thresholds is not None:
        return False
    table = _marked(study, data, None).table
    try:
        values = table[find_column(table, data.target, "data.target")]
    except UserError:
        return False  # said later, of the trials that the classes name
    names = [name for own in (data.classes or {}).values() for name in own]
    as_values, as_markers = ([equals(one, name) for name in names] for one in (values, table["marker"]))
    if not all(own.any() for own in as_markers):
        return any(own.any() for own in as_values)
    if not all(own.any() for own in as_values):
        return False
    if not all(one.equals(other) for one, other in zip(as_values, as_markers, strict=True)):
        raise UserError(
            f"data.classes lists {listing(names)}, which are both markers and values of data.target="
            f"{data.target}. Set data.classes=null, choose trials with 'data.where={{marker:[...]}}', and "
            "join values with data.thresholds."
        )
    return True


def _relabel(trials: Trials, data: DataSettings, groups: Classes | None) -> None:
    table, chosen = trials.table, trials.fates == ""
    column = find_column(table, data.target or "", "data.target")
    if column in _COLUMNS and (data.regression or data.thresholds is not None):  # ours stay as they are
        table[f"{column}_value"], column = table[column], f"{column}_value"
        trials.facts += (column,)
    trials.target, trials.classes, values, labels = label_by_target(table[chosen], column, data, groups)
    values = values.reindex(table.index)
    if trials.target.kind != "values":
        table[column] = values
    table["label"] = labels.reindex(table.index)
    missing = chosen & values.isna().to_numpy()
    # Markers that never have a value, such as a fixation cross, were not meant as trials.
    meant = table["marker"].isin(table["marker"][values.notna()]).to_numpy()
    trials.fates[chosen & table["label"].isna().to_numpy()] = NOT_SELECTED
    if (lost := missing & (meant | bool(data.classes and not groups))).any():
        trials.fates[lost] = NO_VALUE
        files = [f"{name} ({count})" for name, count in Counter(table["recording"][lost]).items()]
        message = (
            f"{lost.sum()} of {(lost | (trials.fates == '')).sum()} trials have no value of {column} and "
            f"were left out, in {listing(files, 3)}. If values are missing for a reason, such as trials "
            "without an idea, the score holds only for the rest."
        )
        trials.caveats.append(Caveat("missing_target", message))
    if groups:
        names = values.dropna().astype(str)
        trials.caveats += missed_spellings(names[table["label"].notna()], names, "data.classes")


def _require_classes(study: CleanStudy, trials: Trials, data: DataSettings) -> None:
    left = set(trials.table["label"][trials.fates == ""])
    if data.where and (len(left) < 2 or left != set(trials.classes)):
        gone = [name for name in trials.classes if name not in left]
        what = f"no trial of class '{gone[0]}'" if gone else f"only the class '{min(left)}'"
        raise UserError(f"data.where leaves {what}. Widen it, or change data.classes or data.target.")
    if not 2 <= len(trials.classes) <= MAX_CLASSES:
        spans = {span.name for one in study.recordings for span in one.bad_spans if span.duration_s}
        spans -= {"BAD_flat", "BAD_gap", "BAD_amplitude"}
        hint = (
            f" Markers that start with 'bad' ({listing(sorted(spans), 3)}) are bad spans unless data.classes "
            "names them."
        )
        raise UserError(
            f"Decoding needs 2 to {MAX_CLASSES} classes, and {study.recordings[0].name} and the other "
            f"recordings give {len(trials.classes)} ({', '.join(trials.classes[:5]) or 'none'}). Label the "
            "files in a manifest, or name the markers, as in 'data.classes={left:[T1],right:[T2]}'. "
            f"'creativenet inspect' lists the markers.{hint * bool(spans)}"
        )

"""`data.trial_table`: one table for the whole study, such as everyone's ratings, matched to the trials.

Warns
-----
unmatched_rows
    Some rows of `data.trial_table` match no trial, and are unused.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path, PurePosixPath

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.preprocessing.cache import CleanRecording, CleanStudy
from creativenet.recordings.events import Event
from creativenet.recordings.study import TRIAL, DataSettings
from creativenet.recordings.tables import Row, parse_number, read_rows, refuse_ambiguous
from creativenet.windows.metadata import has_tags, listing

_PLACES = ("subject", "session", "file")
_ALIASES = {
    **dict.fromkeys(("subject", "subject id", "participant", "participant id"), "subject"),
    **dict.fromkeys(("file", "file name", "recording"), "file"),
    **dict.fromkeys(("onset", "onset_s"), "onset"),
    **dict.fromkeys(("duration", "duration_s"), "duration"),
}
_BLANK = ("", "n/a")
Trial = tuple[CleanRecording, Event | None]  # None stands for the whole recording


def with_trial_table(study: CleanStudy, data: DataSettings) -> tuple[CleanStudy, list[Caveat]]:
    """The study with the table's columns as facts of its trials, and a warning of rows that match none.

    Rows belong to the recordings that their `subject`, `session` and `file` name. With an `onset` they
    replace the events there. Otherwise they follow the order of the trials that have their marker.
    """
    if data.trial_table is None:
        return study, []
    path = _located(data.trial_table, data.root)
    rows, marker = _read(path, data)
    places = [column for column in _PLACES if column in rows[0].cells]
    has_onsets = "onset" in rows[0].cells
    groups: dict[tuple[tuple[str, ...], str | None], list[Row]] = defaultdict(list)
    for row in rows:
        own = _plain(row[marker]) if marker and not has_onsets else None
        groups[tuple(_plain(row[column]) for column in places), own].append(row)
    recordings = _by_place(study.recordings, places)
    wanted = None if marker else _class_markers(study, data)
    # One row for each person or stimulus describes all their trials.
    is_shared = all(len(group) == 1 for group in groups.values()) and not has_onsets
    matched: dict[str, list[tuple[Event | None, Row]]] = defaultdict(list)
    unused = []
    for (place, name), group in groups.items():
        found = recordings.get(place, [])
        if has_onsets:
            trials = _new_trials(found, group, marker)
        elif is_shared and not marker:
            trials = [(one, None) for one in found]
        else:
            trials = [trial for one in found for trial in _trials(one, name, wanted)]
        if not trials:
            is_left_out = data.subjects is not None and not found
            unused += [] if is_left_out else group
        elif not is_shared and len(trials) != len(group):
            raise _miscount(group, trials, [*places, *filter(None, [marker])])
        for (one, event), row in zip(trials, group * len(trials) if is_shared else group, strict=False):
            matched[one.name].append((event, row))
    if not matched:
        raise UserError(
            f"No row of {path} matches a trial. {_mismatch(study, rows, places, marker)} Spell them alike. "
            "Subjects are named by their folders, or by a manifest.csv with the columns file and subject."
        )
    own_columns = (*places, "marker", "onset", "duration")
    joined = [_joined(one, matched[one.name], own_columns, has_onsets) for one in study.recordings]
    message = (
        f"{len(unused)} of the {len(rows)} rows of {path.name} match no trial, and are unused: lines "
        f"{listing(sorted(row.line for row in unused), 5)}. {_mismatch(study, unused, places, marker)}"
    )
    return replace(study, recordings=tuple(joined)), [Caveat("unmatched_rows", message)] * bool(unused)


def _located(name: str, root: str | None) -> Path:
    written = Path(name).expanduser()
    for path in [written, *([Path(root).expanduser() / written] if root else [])]:
        if path.is_file():
            return path
    raise UserError(f"data.trial_table={name} is not a file here or in data.root. Check the path.")


def _read(path: Path, data: DataSettings) -> tuple[list[Row], str | None]:
    """The rows, and the column that holds their markers."""
    named = [data.trial_table_marker.lower()] if data.trial_table_marker else []
    rows = read_rows(path, named, data.read.encoding, _ALIASES)
    marker = named[0] if named else "marker" if "marker" in rows[0].cells else None
    keys = [column for column in (*_PLACES, marker, "onset") if column and column in rows[0].cells]
    if not keys:
        raise UserError(
            f"{path} does not say which trial a row describes; its columns are "
            f"{listing(rows[0].titles.values())}. Give it a column subject, file or marker, or name the "
            "column that holds the markers with data.trial_table_marker."
        )
    for row in rows:
        if empty := [column for column in keys if not row[column]]:
            raise row.error(f"the {empty[0]} is empty. Fill it in on every row.")
    refuse_ambiguous(((row.line, row[column]) for row in rows for column in ("onset", "duration")), path)
    return rows, marker


def _plain(name: str) -> str:
    """A spreadsheet turns 007 into 7 or 7.0, and BIDS puts sub- before a name."""
    name = name.casefold().replace("\\", "/").removeprefix("sub-").removeprefix("ses-")
    whole, _, decimals = name.replace(",", ".").partition(".")
    return str(int(whole)) if whole.isdecimal() and not decimals.strip("0") else name


def _by_place(
    recordings: Sequence[CleanRecording], places: Sequence[str]
) -> dict[tuple[str, ...], list[CleanRecording]]:
    """A file goes by its path in the study, or by its name with or without the ending."""
    found = defaultdict(list)
    for one in recordings:
        path = PurePosixPath(one.name)
        for file in {one.name, path.name, path.stem} if "file" in places else [""]:
            names = {"subject": one.subject, "session": one.session, "file": file}
            found[tuple(_plain(names[column]) for column in places)].append(one)
    return found


def _class_markers(study: CleanStudy, data: DataSettings) -> set[str] | None:
    """The markers that `data.classes` names. None if it names none, so that every event is a trial."""
    named = [name for names in (data.classes or {}).values() for name in names]
    present = {
        name for one in study.recordings for name in (one.label, *(e.name for e in one.events)) if name
    }
    return {marker for marker in present if any(has_tags(marker, name) for name in named)} or None


def _trials(one: CleanRecording, marker: str | None, wanted: set[str] | None) -> list[Trial]:
    events = sorted({event._replace(metadata=()) for event in one.events})
    if marker is not None:
        if one.label and _plain(one.label) == marker:
            return [(one, None)]
        return [(one, event) for event in events if _plain(event.name) == marker]
    if wanted is None:
        return [(one, None)] if one.label or not events else [(one, event) for event in events]
    return [(one, None)] if one.label in wanted else [(one, e) for e in events if e.name in wanted]


def _new_trials(found: Sequence[CleanRecording], rows: Sequence[Row], marker: str | None) -> list[Trial]:
    if len(found) > 1:
        raise rows[0].error(
            f"its onset could be in any of {listing((one.name for one in found), 3)}. Add a column file."
        )
    return [
        (one, Event(_seconds(row, "onset"), 0.0, row[marker] if marker else row["label"] or TRIAL))
        for one in found
        for row in rows
    ]


def _seconds(row: Row, column: str) -> float:
    try:
        if (seconds := parse_number(row[column])) >= 0:
            return seconds
    except ValueError:
        pass
    raise row.error(f"the {column} '{row[column]}' is not a number of seconds, 0 or more. Correct it.")


def _joined(
    one: CleanRecording, matched: Sequence[tuple[Event | None, Row]], own: Sequence[str], has_onsets: bool
) -> CleanRecording:
    events: dict[Event, list[Event]] = defaultdict(list)  # an events table may list a trial twice
    for event in () if has_onsets and matched else one.events:
        events[event._replace(metadata=())].append(event)
    of_file = dict(one.facts)
    for trial, row in matched:
        has_duration = row["duration"].lower() not in _BLANK
        if trial is None:
            if has_duration:
                raise row.error(
                    f"it describes all of {one.name}, so its duration needs an onset or a marker."
                )
            _add(of_file, row, own)
            continue
        duration_s = _seconds(row, "duration") if has_duration else trial.duration_s
        described = []
        for event in events[trial] or [trial]:
            _add(metadata := dict(event.metadata), row, own)
            described.append(event._replace(duration_s=duration_s, metadata=tuple(metadata.items())))
        events[trial] = described
    return replace(one, facts=tuple(of_file.items()), events=tuple(chain(*events.values())))


def _add(facts: dict[str, str], row: Row, own: Sequence[str]) -> None:
    titles = {title.casefold(): title for title in facts}
    for title, text in row.facts(own):
        title = titles.get(title.casefold(), title)
        if (earlier := facts.get(title, "")).lower() in _BLANK:
            facts[title] = text
        elif text.lower() not in _BLANK and _plain(text) != _plain(earlier):
            raise row.error(
                f"{title} is '{text}', but the trial already has '{earlier}' from its events table or the "
                "manifest. Correct one, or rename the column."
            )


def _miscount(rows: Sequence[Row], trials: Sequence[Trial], keys: Sequence[str]) -> UserError:
    which = " and ".join(f"{column} {rows[0][column]}" for column in keys)
    markers = listing(event.name if event else one.name for one, event in trials)
    return rows[0].error(
        f"{which} has {len(rows)} row(s) and {len(trials)} trial(s) ({markers}), so they cannot be matched "
        "in order. Give each trial one row, with n/a for a missing value; list the trials' markers in "
        "data.classes; or name the column that holds each row's marker with data.trial_table_marker."
    )


def _mismatch(study: CleanStudy, rows: Sequence[Row], places: Sequence[str], marker: str | None) -> str:
    """The first column in which the rows have a value that the study lacks."""
    for column in places:
        known = _by_place(study.recordings, [column])
        if strange := [row[column] for row in rows if (_plain(row[column]),) not in known]:
            held = (getattr(one, column.replace("file", "name")) for one in study.recordings)
            return f"The table has the {column} {listing(strange, 3)}, and the study {listing(held, 3)}."
    if marker and rows:
        held = (event.name for one in study.recordings for event in one.events)
        return (
            f"They have the {marker} {listing((row[marker] for row in rows), 3)}, which their recordings "
            f"lack. The study's markers are: {listing(held) or 'none'}."
        )
    return "Their recordings have no trials."

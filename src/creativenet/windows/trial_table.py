"""`data.trial_table`: rows such as everyone's ratings, matched to the trials.

Evidence comes before position: a row's onset, its marker and its trial's number all count before its line.

Warns
-----
unmatched_rows
    Some rows of `data.trial_table` match no trial, and are unused.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import chain, groupby, pairwise
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from creativenet.caveats import Caveat
from creativenet.errors import UserError
from creativenet.preprocessing.cache import CleanRecording, CleanStudy
from creativenet.recordings.events import Event
from creativenet.recordings.study import TRIAL, DataSettings
from creativenet.recordings.tables import refuse_ambiguous
from creativenet.windows.logs import ASIDE, PLACES, TrialRow, column_of, read_trial_table
from creativenet.windows.metadata import has_tags, listing, number

_BLANK = ("", "n/a")
_STIMULUS = re.compile(
    r"mark|trig|code|event|stim|cond|item|song|track|clip|piece|sound|image|pic|word|video"
)
_COUNTER = re.compile(r"trial|block|run|order|position|index|rep|\.this|count")
Rows = Sequence[TrialRow]


class _Trial(NamedTuple):
    recording: CleanRecording
    event: Event | None  # None stands for the whole recording

    @property
    def marker(self) -> str:
        return _plain(self.event.name if self.event else self.recording.label or "")


Pairs = list[tuple[_Trial, TrialRow]]


def with_trial_table(study: CleanStudy, data: DataSettings) -> tuple[CleanStudy, list[Caveat]]:
    """The study with the table's columns as metadata of its trials, and a warning of rows that match none.

    Rows belong to the recordings that their `subject`, `session` and `file` name. With an `onset` they
    replace the events there. Otherwise they follow the order of the trials that have their marker.
    """
    if data.trial_table is None:
        return study, []
    rows = _with_subjects(read_trial_table(data), study, data)
    places = _places(rows, study)
    has_onsets = "onset" in rows[0].cells
    marker = column_of(
        rows, data.trial_table_marker or "marker", "data.trial_table_marker" * bool(data.trial_table_marker)
    )
    _refuse_blanks(
        rows, [*places, *[marker] * (bool(marker) and not rows[0].is_logged), *["onset"] * has_onsets]
    )
    groups = _grouped(rows, study.recordings, places)
    if not (marker or has_onsets):
        marker = _marker_column([group for group in groups if group[1]], data)
    if not (places or marker or has_onsets or (rows[0].counter and len(rows) > 1) or rows[0].is_logged):
        raise UserError(
            f"{rows[0].path} does not say which trial a row describes; its columns are "
            f"{listing(rows[0].titles.values())}. Give it a column subject, file or marker, or name the "
            "column that holds the markers with data.trial_table_marker."
        )
    # One row for each person or stimulus describes all their trials.
    is_shared = all(len({_plain(row[marker]) for row in own}) == len(own) for own, _ in groups)
    wanted = _class_markers(study, data)
    matched: dict[str, Pairs] = defaultdict(list)
    unused: list[TrialRow] = []
    for own, recordings in groups:
        if not recordings:
            unused += own if data.subjects is None else []
            continue
        if has_onsets:
            pairs = _new_trials(own, recordings, marker)
        elif is_shared and not marker:
            pairs = [(_Trial(one, None), own[0]) for one in recordings]
        else:
            trials = _marked(recordings) if marker else _in_classes(recordings, wanted)
            pairs = _pairs(own, trials, marker, is_shared, data) if trials else []
        # A log holds more than trials, so it is enough that some of its rows are.
        lines = {(row.path, row.line) for _, row in pairs}
        unused += [row for row in own if (row.path, row.line) not in lines and not (row.is_logged and pairs)]
        for trial, row in pairs:
            matched[trial.recording.name].append((trial, row))
    if not matched:
        raise UserError(
            f"No row of {data.trial_table} matches a trial. {_mismatch(study, rows, places, marker)} Spell "
            "them alike. Subjects are named by their folders, or by a manifest.csv with the columns file and "
            "subject."
        )
    strangers = [row for own, recordings in groups if not recordings and data.subjects is None for row in own]
    described = {pairs[0][0].recording.subject for pairs in matched.values()}
    if absent := [one.subject for one in study.recordings if one.subject not in described] * bool(strangers):
        raise strangers[0].error(
            f"this row matches no recording, and no row matches {listing(absent, 3)}. "
            f"{_mismatch(study, strangers, places, marker)} Spell them alike, or choose with data.subjects."
        )
    joined = tuple(_joined(one, matched[one.name], has_onsets) for one in study.recordings)
    message = (
        f"{len(unused)} of the {len(rows)} rows of {listing((row.path.name for row in unused), 3)} match no "
        f"trial, and are unused: lines {listing(sorted(row.line for row in unused), 5)}. "
        f"{_mismatch(study, unused, places, marker)}"
    )
    return replace(study, recordings=joined), [Caveat("unmatched_rows", message)] * bool(unused)


def _with_subjects(rows: Rows, study: CleanStudy, data: DataSettings) -> Rows:
    """Where there is a file for each subject, its path may be all that names them."""
    subjects = list(dict.fromkeys(one.subject for one in study.recordings))
    given = {row["subject"] for row in rows}
    if len({row.path for row in rows}) > 1 and given <= {"", "0"}:  # OpenSesame's number, unless one is typed
        owners = {path: _subject_in(path, subjects) for path in {row.path for row in rows}}
        return [replace(row, cells=row.cells | {"subject": owners[row.path]}) for row in rows]
    is_alone = len(given) == len(subjects) == 1 and data.subjects is None
    is_id = re.fullmatch(r"(sub[a-z]*|participant|[a-z]{0,3})[-_ ]?\d+", subjects[0], re.IGNORECASE)
    # One person's study is often named after its folder, and there is nobody else whom the log could mean.
    if rows[0].is_logged and is_alone and (given <= {"", "0"} or not is_id):
        return [replace(row, cells=row.cells | {"subject": subjects[0]}) for row in rows]
    return rows


def _subject_in(path: Path, subjects: Sequence[str]) -> str:
    """The subject that a file's name begins with, or else its folder's. Failing both, the file's name."""
    for name in (path.stem, path.parent.name):
        for end in [len(name), *reversed([match.start() for match in re.finditer(r"[-_ ]", name)])]:
            if found := _namesakes(name[:end], subjects):
                return found[0]
    return path.stem


def _places(rows: Rows, study: CleanStudy) -> list[str]:
    """The columns that say which recordings a row describes. A log has a session even if none was set."""
    places = [column for column in PLACES if any(row[column] for row in rows)]
    sessions = {(one.subject, one.session) for one in study.recordings}
    if "session" in places and rows[0].is_logged and len(sessions) == len(dict(sessions)):
        unset = {session for _, session in sessions}, {_plain(row["session"]) for row in rows}
        return [column for column in places if column != "session" or {"1"} not in unset]
    return places


def _refuse_blanks(rows: Rows, columns: Sequence[str]) -> None:
    for row in rows:
        if empty := [column for column in columns if not row[column]]:
            raise row.error(f"the {empty[0]} is empty. Fill it in on every row.")
    refuse_ambiguous(((row.line, row[key]) for row in rows for key in ("onset", "duration")), rows[0].path)


@cache
def _plain(name: str) -> str:
    """A spreadsheet turns 007 into 7 or 7.0. BIDS puts sub- before a name, and BrainVision an S."""
    name = re.sub(
        r"^(sub-|ses-|(stimulus/)?s +(?=\d)|stimulus/s(?=\d))", "", name.casefold().replace("\\", "/")
    )
    whole, _, decimals = name.replace(",", ".").partition(".")
    return str(int(whole)) if whole.isdecimal() and not decimals.strip("0") else name


def _namesakes(name: str, known: Iterable[str]) -> list[str]:
    """Those of `known` that are `name`. Failing that, the one with its number: a program logs P07 as 7."""

    def parts(text: str) -> tuple[str, int | None]:
        match = re.fullmatch(r"(?:subject|subj|sub|participant|([^\W\d_]*))[-_ ]?(\d+)", _plain(text))
        return (match[1] or "", int(match[2])) if match else ("", None)

    if same := [one for one in known if _plain(one) == _plain(name)]:
        return same
    word, count = parts(name)
    alike = [one for one in known if parts(one)[1] == count and (not word or parts(one)[0] in ("", word))]
    return alike if count is not None and len(alike) == 1 else []


def _named_by(row: TrialRow, recordings: Sequence[CleanRecording], column: str) -> list[CleanRecording]:
    """A file goes by its path in the study, or by its name with or without the ending."""
    if column != "file":
        names = _namesakes(row[column], {getattr(one, column) for one in recordings})
        return [one for one in recordings if getattr(one, column) in names]
    return [one for one in recordings if _plain(row[column]) in _file_names(one.name)]


@cache
def _file_names(name: str) -> set[str]:
    return {_plain(one) for one in (name, PurePosixPath(name).name, PurePosixPath(name).stem)}


def _grouped(
    rows: Rows, recordings: Sequence[CleanRecording], places: Sequence[str]
) -> list[tuple[Rows, Sequence[CleanRecording]]]:
    """The rows that agree in the `places`, with the recordings there."""
    groups = defaultdict(list)
    for row in rows:
        groups[tuple(_plain(row[column]) for column in places)].append(row)
    found: list[tuple[Rows, Sequence[CleanRecording]]] = []
    for own in groups.values():
        there = recordings
        for column in places:
            there = _named_by(own[0], there, column)
        found.append((own, there))
    return found


def _class_markers(study: CleanStudy, data: DataSettings) -> set[str]:
    """The markers and labels that `data.classes` names."""
    named = [name for names in (data.classes or {}).values() for name in names]
    present = {
        name for one in study.recordings for name in (one.label, *(e.name for e in one.events)) if name
    }
    return {marker for marker in present if any(has_tags(marker, name) for name in named)}


def _events(one: CleanRecording) -> list[_Trial]:
    """In order. An events table may list a trial twice."""
    return [_Trial(one, event) for event in {event[:3]: event for event in sorted(one.events)}.values()]


def _marked(recordings: Iterable[CleanRecording]) -> list[_Trial]:
    """All that has a marker or a label."""
    trials = []
    for one in recordings:
        whole = _Trial(one, None)
        trials += [whole] * bool(one.label) + [
            trial for trial in _events(one) if trial.marker != whole.marker
        ]
    return trials


def _in_classes(recordings: Iterable[CleanRecording], wanted: set[str]) -> list[_Trial]:
    """The trials with the `wanted` markers. If there are none, every event is a trial, or else every file."""
    trials = []
    for one in recordings:
        if one.label in wanted if wanted else one.label or not one.events:
            trials.append(_Trial(one, None))
        else:
            trials += [
                trial for trial in _events(one) if not wanted or (trial.event and trial.event.name in wanted)
            ]
    return trials


def _selections(rows: Rows, data: DataSettings) -> tuple[list[Rows], list[Rows]]:
    """The rows that may be the trials: several kinds together, the likeliest first; and each kind alone."""
    kinds = {row.kind for row in rows}
    target = column_of(rows, data.target or "")
    valued = {row.kind for row in rows if row[target]} or kinds
    aside = set(filter(ASIDE.search, kinds))
    together = dict.fromkeys(map(frozenset, (valued, valued - aside, kinds, kinds - aside)))
    alone = valued - aside if len(valued - aside) > 1 else ()
    return (
        [[row for row in rows if row.kind in chosen] for chosen in together if chosen],
        [[row for row in rows if row.kind == kind] for kind in alone],
    )


def _marker_column(groups: Sequence[tuple[Rows, Sequence[CleanRecording]]], data: DataSettings) -> str:
    """The column that holds the markers, or ''. Small numbers can be the markers by chance."""
    if not groups:
        return ""
    cases = [
        (list(chain(*_selections(rows, data))), [t.marker for t in _marked(there)]) for rows, there in groups
    ]
    first, likely, doubtful = groups[0][0][0], [], []
    ratings = column_of([first], data.target or "") if data.regression or data.thresholds is not None else ""
    for column in (name for name in first.cells if name not in (*PLACES, "duration", ratings, first.counter)):
        fits = []  # for each group: the column's values, and the markers among them as they were recorded
        for selections, markers in cases:
            listed = ([_plain(row[column]) for row in rows] for rows in selections)
            if not (fit := next(filter(None, (_fit(values, markers) for values in listed)), None)):
                break
            fits.append(fit)
        if len(fits) < len(cases):
            continue
        is_words = any(number(value) is None for value in fits[0][0])
        if not is_words and _COUNTER.search(column) and not _STIMULUS.search(column):
            continue
        if all(values == markers for values, markers in fits):
            return column
        is_unique = all(len(set(values)) == len(values) for values, _ in fits)
        is_sorted = all(len(list(groupby(values))) == len(set(values)) for values, _ in fits)
        # Triggers that rise through each recording may count the trials, and say nothing of the stimulus.
        is_count = not is_words and is_unique and all(_counts_up(own) for _, own in fits)
        if _is_ordered(first) and not is_words and (first.is_logged or is_count or not is_unique):
            continue
        by_name = bool(_STIMULUS.search(column)) and not is_count
        if by_name or (is_words and (is_unique or (is_sorted and not _is_ordered(first)))):
            likely.append(column)
        elif not _is_ordered(first) and all(Counter(values) == Counter(markers) for values, markers in fits):
            doubtful.append(column)
    if len(likely) == 1 or not (likely or doubtful):
        return "".join(likely)
    title = first.titles[[*likely, *doubtful][0]]
    raise UserError(
        f"{first.path}: the column {title} holds the markers' names, but not in the order of the recording. "
        f"If they are the markers, set data.trial_table_marker={title}. If not, add a column trial that "
        "numbers the rows in the order of recording."
    )


def _fit(values: list[str], markers: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """`values` and the `markers` among them, if both count alike, or if most values name one, once each."""
    names = Counter(values)
    recorded = [marker for marker in markers if marker in names]
    is_unique = len(names) == len(values) and 2 * len(set(recorded)) > len(values)
    return (values, recorded) if len(names) > 1 and (is_unique or names == Counter(recorded)) else None


def _counts_up(markers: Sequence[str]) -> bool:
    return all(number(after) == (number(before) or 0) + 1 for before, after in pairwise(markers))


def _is_ordered(row: TrialRow) -> bool:
    return row.is_logged or (bool(row.counter) and not row.is_tied)


def _pairs(rows: Rows, trials: list[_Trial], marker: str, is_shared: bool, data: DataSettings) -> Pairs:
    """Each trial with its row. If no choice of rows fits, the error is that of the nearest in number."""
    errors: dict[int, UserError] = {}
    for selections, must_be_one in zip(_selections(rows, data), (False, True), strict=True):
        fits = []
        for own in selections:
            try:
                fits.append(_by_marker(own, trials, marker, is_shared) if marker else _in_order(own, trials))
            except UserError as error:
                errors.setdefault(abs(len(own) - len(trials)), error)
        if (fits := list(filter(None, fits))) and (len(fits) == 1 or not must_be_one):
            return fits[0]
    if not errors:
        return []
    if not rows[0].is_logged:
        raise errors[min(errors)]
    kinds = listing(f"{kind} ({count})" for kind, count in Counter(row.kind for row in rows).items())
    raise UserError(
        f"{errors[min(errors)]} The log's rows are: {kinds}. To choose among them, name a column and its "
        "values, as in 'data.trial_table_rows={COLUMN:[a,b]}'."
    )


def _by_marker(rows: Rows, trials: list[_Trial], marker: str, is_shared: bool) -> Pairs:
    listed, recorded = defaultdict(list), defaultdict(list)
    for row in rows:
        listed[_plain(row[marker])].append(row)
    for trial in trials:
        recorded[trial.marker].append(trial)
    names = [name for name in listed if name in recorded]
    if is_shared:
        return [(trial, listed[name][0]) for name in names for trial in recorded[name]]
    if not _is_ordered(rows[0]) or all(len(listed[name]) == 1 for name in names):
        return [pair for name in names for pair in _in_order(listed[name], recorded[name], marker)]
    own = [row for row in rows if _plain(row[marker]) in recorded]
    pairs = _in_order(own, [trial for trial in trials if trial.marker in listed])
    for trial, row in pairs:
        if trial.marker != _plain(row[marker]):
            raise row.error(
                f"its {row.titles[marker]} is {row[marker]}, but that trial of {trial.recording.name} has "
                f"the marker {trial.marker}. Check that the table belongs to this recording."
            )
    return pairs


def _in_order(rows: Rows, trials: list[_Trial], marker: str = "") -> Pairs:
    """By the trials' numbers where these leave no doubt, or else one after the other."""
    first = rows[0]
    if first.is_tied and not marker:
        raise first.error(
            f"the column {first.titles[first.counter]} repeats its numbers, and the rows are out of order. "
            "Number each subject's trials from first to last, or add a column block."
        )
    by_number = {number(row[first.counter]): row for row in rows}
    if first.counter and not marker and len(by_number) == len(rows):
        title = first.titles[first.counter].casefold()
        own = [
            {k.casefold(): text for k, text in t.event.metadata}.get(title) if t.event else None
            for t in trials
        ]
        numbers: Sequence[float | None] = list(map(number, own))
        nested = by_number.keys() <= set(numbers) or by_number.keys() >= set(numbers)
        if None in own or len(set(numbers)) < len(numbers) or not nested:  # the trials have no such numbers
            numbers = range(int(0 not in by_number), len(trials) + int(0 not in by_number))
            numbers = numbers if numbers[-1] in by_number and by_number.keys() <= set(numbers) else []
        if pairs := [(t, by_number[n]) for t, n in zip(trials, numbers, strict=False) if n in by_number]:
            return pairs
    if len(rows) == len(trials):
        return list(zip(trials, rows, strict=True))
    which = " and ".join(f"{column} {first[column]}" for column in (*PLACES, marker) if first[column])
    markers = listing(event.name if event else one.name for one, event in trials)
    raise first.error(
        f"{which or 'the table'} has {len(rows)} row(s) and {len(trials)} trial(s) ({markers}), so they "
        "cannot be matched in order. Give each trial one row, with n/a for a missing value; list the trials' "
        "markers in data.classes; or name the column of each row's marker with data.trial_table_marker."
    )


def _new_trials(rows: Rows, recordings: Sequence[CleanRecording], marker: str) -> Pairs:
    if len(recordings) > 1:
        raise rows[0].error(
            f"its onset could be in any of {listing((one.name for one in recordings), 3)}. Add a column file."
        )
    one = recordings[0]
    events = [
        Event(_seconds(row, "onset"), _seconds(row, "duration"), row[marker or "label"] or TRIAL)
        for row in rows
    ]
    events = one.clock.place(events, rows[0].path) if one.clock else events
    return [(_Trial(one, event), row) for event, row in zip(events, rows, strict=True)]


def _seconds(row: TrialRow, column: str) -> float:
    if column == "duration" and row[column].lower() in _BLANK:
        return 0.0
    complaint = f"the {column} '{row[column]}' is not a number of seconds. Correct it."
    if (seconds := row.number(column, complaint)) < 0 and column == "duration":
        raise row.error(complaint)
    return seconds


def _joined(one: CleanRecording, pairs: Pairs, has_onsets: bool) -> CleanRecording:
    events = defaultdict(list)
    for event in () if has_onsets and pairs else one.events:
        events[event[:3]].append(event)
    of_file = one.facts
    for (_, trial), row in pairs:
        duration_s = 0 if has_onsets else _seconds(row, "duration")
        if trial is None:
            if duration_s:
                raise row.error(
                    f"it describes all of {one.name}, so its duration needs an onset or a marker."
                )
            of_file = _added(of_file, row)
        else:
            events[trial[:3]] = [
                event._replace(
                    duration_s=duration_s or trial.duration_s, metadata=_added(event.metadata, row)
                )
                for event in events[trial[:3]] or [trial]
            ]
    return replace(one, facts=of_file, events=tuple(chain(*events.values())))


def _added(known: Iterable[tuple[str, str]], row: TrialRow) -> tuple[tuple[str, str], ...]:
    """`known` metadata, and the row's. A program chooses its own names, so it may differ from a table."""
    metadata = dict(known)
    titles = {title.casefold(): title for title in metadata}
    for title, text in row.facts((*PLACES, "marker", "onset", "duration")):
        title = titles.get(title.casefold(), title)
        if (earlier := metadata.get(title, "")).lower() in _BLANK:
            metadata[title] = text
        elif text.lower() not in _BLANK and _plain(text) != _plain(earlier):
            if not row.is_logged:
                raise row.error(
                    f"{title} is '{text}', but the trial already has '{earlier}' from its events table or "
                    "the manifest. Correct one, or rename the column."
                )
            metadata[f"logged_{title}"] = text
    return tuple(metadata.items())


def _mismatch(study: CleanStudy, rows: Rows, places: Sequence[str], marker: str) -> str:
    """The first column in which the rows have a value that the study lacks."""
    for column in places:
        distinct = {row[column]: row for row in rows}
        if strange := [
            name for name, row in distinct.items() if not _named_by(row, study.recordings, column)
        ]:
            held = (getattr(one, column.replace("file", "name")) for one in study.recordings)
            return f"The table has the {column} {listing(strange, 3)}, and the study {listing(held, 3)}."
    if marker and rows:
        held = (event.name for one in study.recordings for event in one.events)
        return (
            f"They have the {marker} {listing((row[marker] for row in rows), 3)}, which their recordings "
            f"lack. The study's markers are: {listing(held) or 'none'}."
        )
    return "Their recordings lack those trials."

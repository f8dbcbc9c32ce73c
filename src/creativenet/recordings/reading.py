"""Any supported file -> one kind of recording."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from creativenet.errors import UserError
from creativenet.recordings.channels import leave_out_non_eeg, name_channels, reference_name, types_of
from creativenet.recordings.epochs import epoch_origin
from creativenet.recordings.event_tables import read_events
from creativenet.recordings.events import JOIN, Event, annotate, tidy
from creativenet.recordings.formats import Contents, check_recording, format_of, unused_keys
from creativenet.recordings.layouts.bids import find_sidecars
from creativenet.recordings.layouts.bids_reading import apply_channels, apply_description, stated_references
from creativenet.recordings.limits import blamed_on, check_shape
from creativenet.recordings.notices import notice, problem
from creativenet.recordings.positions import place_channels
from creativenet.recordings.study import TRIAL, ReadSettings, StudyFile
from creativenet.recordings.triggers import trigger_markers, unnamed_trigger_markers
from creativenet.recordings.units import correct_units


def read_recording(path: Path | str, settings: ReadSettings | None = None) -> mne.io.BaseRaw:
    """The file in memory, in volts, with standard channel names, types and positions.

    Every event is an annotation, in seconds from the first sample. Joins and gaps are `BAD_` annotations.
    """
    path = Path(path).expanduser()
    return read_study_file(StudyFile(path, path.name, subject=""), settings or ReadSettings())


def read_study_file(file: StudyFile, settings: ReadSettings) -> mne.io.BaseRaw:
    """`read_recording`, with the events table and the event names that the study gives this file."""
    return read_contents(file, settings).raw


def read_contents(file: StudyFile, settings: ReadSettings, markers: Sequence[str] = ()) -> Contents:
    """The recording of `read_study_file`, and its events with their metadata, also those outside the signal.

    Bad spans are not among the events: they are the recording's `BAD_` annotations.

    Parameters
    ----------
    markers : sequence of str
        Those that the study names as trials. Such a marker, like "bad idea", is no bad span. With `TRIAL`
        among them, an events table need not name its events.
    """
    check_recording(file.path)
    sidecars = find_sidecars(file.path)
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
        own = _load(file.path, settings)
        raw = own.raw
        types = apply_channels(raw, file.path, sidecars, settings.encoding)
        joins = [Event(at_s, 0.0, JOIN) for at_s in apply_description(raw, file.path, sidecars)]
        table = file.events or sidecars.events
        asked = settings
        if format_of(file.path).reads_trigger:
            settings = replace(settings, trigger=None)
        in_names = name_channels(raw, file.path, settings, types)
        stated = [*in_names, *own.references, *stated_references(sidecars, settings.encoding)]
        place_channels(raw, file.path, settings, sidecars.electrodes)
        leave_out_non_eeg(raw, file.path, settings, [name for name, kind in types.items() if kind == "eeg"])
        found, unnamed_rows = _events(own, file, table, settings, markers)
        _report_unused_keys(file.path, asked, found, bool(table or epoch_origin(raw)))
        renamed = dict(file.markers)
        found = [event._replace(name=renamed.get(event.name, event.name)) for event in [*found, *joins]]
        spared = {bad.name: name for name in markers for bad in tidy([Event(1, 1, name)]) if bad.is_bad}
        spared.pop(JOIN, None)
        # MNE and the cleaning steps would take a marker that is spared for a bad span.
        annotate(raw, [event for event in found if event.name not in spared])
        _refuse_holes(raw, file.path, found)
        if settings.scale != 1:
            for row in mne.pick_types(raw.info, eeg=True, eog=True, ecg=True, emg=True, exclude=()):
                raw._data[row] *= settings.scale
    events = {e._replace(name=spared.get(e.name, e.name)) for e in found if e.name in spared or not e.is_bad}
    references = sorted(set(map(reference_name, stated)) - {""})
    return replace(own, events=sorted(events), unnamed_rows=unnamed_rows, references=references)


def _load(path: Path, settings: ReadSettings) -> Contents:
    reader = format_of(path)
    for key in unused_keys(reader, settings):
        notice(path, f"data.read.{key} does not apply to {reader.name}, and is not used for it.")
    with blamed_on(path, reader.name):
        contents = reader.read(path, settings)
        source = contents.raw
        check_shape(path, len(source.ch_names), source.n_times, source.info["sfreq"])
        source.load_data()
    raw = mne.io.RawArray(source._data, source.info, first_samp=0)
    # Projections that were never applied are tied to channel names and types that are about to change.
    with raw.info._unlock():
        raw.info["projs"] = []
    correct_units(raw, contents.units, path, settings)
    gaps = contents.clock.gap_events() if contents.clock else []
    # BrainVision, GDF and EEGLAB give an instant the length of one sample.
    instant_s = 1.5 / raw.info["sfreq"]
    events = [
        event if event.is_bad or event.duration_s > instant_s else event._replace(duration_s=0.0)
        for event in tidy([*contents.events, *gaps])
    ]
    return replace(contents, raw=raw, events=events)


def _events(
    own: Contents, file: StudyFile, table: Path | None, settings: ReadSettings, markers: Sequence[str]
) -> tuple[list[Event], int]:
    """Events and bad spans, and the number of rows that give none. A table replaces the file's events."""
    raw, sfreq, path = own.raw, own.raw.info["sfreq"], file.path
    if table:
        try:
            events, unnamed_rows = read_events(
                table, raw.n_times, sfreq, settings, own.clock, TRIAL in markers
            )
        except UserError as error:
            if file.needs_events:
                raise
            events, unnamed_rows, cause = [], 0, str(error).replace(str(table), "The table")
            problem(path, f"Its events table is passed over, with any bad spans in it. {cause}")
        return [*(event for event in own.events if event.is_bad), *tidy(events)], unnamed_rows
    if epoch_origin(raw):
        return own.events, own.unnamed_rows
    triggers = trigger_markers(raw, path, bool(settings.trigger), settings)
    if not settings.trigger:
        no_events = all(event.is_bad for event in [*own.events, *triggers])
        triggers += unnamed_trigger_markers(raw, path, settings, use=no_events)
    # Files often hold each event twice: as a code, and as an annotation that names it.
    first, second = (tidy(triggers), own.events) if settings.trigger else (own.events, tidy(triggers))
    taken = {round(event.onset_s * sfreq) for event in first if not event.is_bad}
    return first + [event for event in second if event.is_bad or round(event.onset_s * sfreq) not in taken], 0


def _report_unused_keys(path: Path, settings: ReadSettings, events: list[Event], are_given: bool) -> None:
    """The keys for trigger codes do nothing to the events of a table, of epochs or of annotations."""
    codes = [
        int(code[0]) for event in events if not event.is_bad and (code := re.search(r"\d+$", event.name))
    ]
    mask = settings.trigger_mask
    unused = {
        "trigger": settings.trigger and are_given,
        "trigger_mask": mask is not None and any(code & ~mask for code in codes),
        "keep_zero": settings.keep_zero and min(codes, default=0) > 0,
    }
    for key in filter(unused.get, unused):
        problem(
            path,
            f"data.read.{key} changes none of its events: it applies to the codes of a trigger channel or "
            "column, and not to annotations, epochs or an events table. Group those with data.classes.",
        )


def _refuse_holes(raw: mne.io.BaseRaw, path: Path, events: list[Event]) -> None:
    """NaN is an error in usable EEG. Elsewhere it is bridged, because filters would spread it."""
    sfreq = raw.info["sfreq"]
    for (name, kind), signal in zip(types_of(raw).items(), raw._data, strict=True):
        holes = ~np.isfinite(signal)
        if not holes.any():
            continue
        unexcused = holes.copy()
        for event in events:
            if event.is_bad:
                start, stop = (
                    round(time * sfreq) for time in (event.onset_s, event.onset_s + event.duration_s)
                )
                unexcused[max(start, 0) : max(stop + 1, 0)] = False
        if kind == "eeg" and name not in raw.info["bads"] and unexcused.any():
            raise UserError(
                f"{path}: channel {name} has {unexcused.sum():,} values that are missing (NaN) or infinite, "
                f"the first at {unexcused.argmax() / sfreq:.3f} s. Cover them with a BAD_ event, or leave "
                f"the channel out with 'data.read.misc=[{name}]'."
            )
        known = np.flatnonzero(~holes)
        signal[holes] = (
            np.interp(np.flatnonzero(holes), known, signal[known]) if known.size and kind != "stim" else 0
        )

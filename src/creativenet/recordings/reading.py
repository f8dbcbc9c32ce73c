"""Any supported file -> one kind of recording."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import mne
import numpy as np

from creativenet.errors import UserError
from creativenet.recordings.channels import leave_out_non_eeg, types_of
from creativenet.recordings.epochs import epoch_origin
from creativenet.recordings.events import JOIN, Marker, annotate, markers_of, read_events, tidy
from creativenet.recordings.formats import format_of, readers
from creativenet.recordings.layouts.bids import Sidecars, find_sidecars
from creativenet.recordings.layouts.bids_reading import apply_channels, apply_description
from creativenet.recordings.limits import cause_of, check_file, check_shape
from creativenet.recordings.naming import name_channels
from creativenet.recordings.notices import notice
from creativenet.recordings.positions import place_channels
from creativenet.recordings.study import ReadSettings, StudyFile
from creativenet.recordings.triggers import trigger_markers, unnamed_trigger_markers


def read_recording(path: Path | str, settings: ReadSettings | None = None) -> mne.io.BaseRaw:
    """The file in memory, in volts, with standard channel names, types and positions.

    Every event is an annotation, in seconds from the first sample. Joins and gaps are `BAD_` annotations.
    """
    path = Path(path).expanduser()
    return read_study_file(StudyFile(path, path.name, subject=""), settings or ReadSettings())


def read_study_file(file: StudyFile, settings: ReadSettings) -> mne.io.BaseRaw:
    """`read_recording`, with the events table and the event names that the study gives this file."""
    check_file(file.path)
    sidecars = find_sidecars(file.path)
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
        raw, markers = _load(file.path, settings)
        types = apply_channels(raw, file.path, sidecars, settings.encoding)
        markers += [Marker(at_s, 0.0, JOIN) for at_s in apply_description(raw, file.path, sidecars)]
        if getattr(format_of(file.path), "READS_TRIGGER", False):
            settings = replace(settings, trigger=None)
        name_channels(raw, file.path, settings, types)
        place_channels(raw, file.path, settings, sidecars.electrodes)
        leave_out_non_eeg(raw, file.path, settings, [name for name, kind in types.items() if kind == "eeg"])
        markers = _events(raw, markers, file, sidecars, settings)
        annotate(raw, markers)
        _refuse_holes(raw, file.path, markers)
        if settings.scale != 1:
            raw._data[mne.pick_types(raw.info, eeg=True, eog=True, ecg=True, emg=True, exclude=())] *= (
                settings.scale
            )
    return raw


def _load(path: Path, settings: ReadSettings) -> tuple[mne.io.RawArray, list[Marker]]:
    reader = format_of(path)
    for key in sorted({key for other in readers() for key in other.KEYS} - set(reader.KEYS)):
        if getattr(settings, key) is not None:
            advice = " To fix a wrong unit, set data.read.scale." if key == "unit" else ""
            notice(path, f"data.read.{key} does not apply to {reader.NAME}, and is not used.{advice}")
    with _blamed_on(path, reader.NAME):
        source = reader.read(path, settings)
        check_shape(path, len(source.ch_names), source.n_times, source.info["sfreq"])
        source.load_data()
    raw = mne.io.RawArray(source._data, source.info, first_samp=0)
    # Projections that were never applied are tied to channel names and types that are about to change.
    with raw.info._unlock():
        raw.info["projs"] = []
    # BrainVision, GDF and EEGLAB give an instant the length of one sample.
    instant_s = 1.5 / raw.info["sfreq"]
    markers = tidy(markers_of(source))
    return raw, [m if m.is_bad or m.duration_s > instant_s else m._replace(duration_s=0.0) for m in markers]


@contextmanager
def _blamed_on(path: Path, format_name: str) -> Iterator[None]:
    """Parsers fail on damaged files in every possible way."""
    try:
        yield
    except (UserError, PermissionError):
        raise
    except MemoryError:
        raise UserError(
            f"{path} does not fit in memory, or its header is damaged. Split it or export it again."
        ) from None
    except Exception as error:
        raise UserError(
            f"{path} cannot be read as {format_name} ({cause_of(error)}). It may be damaged or cut short: "
            "copy or export it again."
        ) from error


def _events(
    raw: mne.io.BaseRaw, own: list[Marker], file: StudyFile, sidecars: Sidecars, settings: ReadSettings
) -> list[Marker]:
    sfreq = raw.info["sfreq"]
    if table := file.events or sidecars.events:
        markers = [marker for marker in own if marker.is_bad]
        markers += tidy(read_events(table, raw.n_times / sfreq, settings, sfreq))
    elif epoch_origin(raw):
        markers = own
    else:
        triggers = trigger_markers(raw, file.path, bool(settings.trigger), settings)
        if not settings.trigger:
            no_events = all(marker.is_bad for marker in [*own, *triggers])
            triggers += unnamed_trigger_markers(raw, file.path, settings, use=no_events)
        # Files often hold each event twice: as a code, and as an annotation that names it.
        first, second = (triggers, own) if settings.trigger else (own, triggers)
        taken = {round(marker.onset_s * sfreq) for marker in first if not marker.is_bad}
        markers = first + [
            marker for marker in second if marker.is_bad or round(marker.onset_s * sfreq) not in taken
        ]
    names = dict(file.markers)
    return [marker._replace(name=names.get(marker.name, marker.name)) for marker in markers]


def _refuse_holes(raw: mne.io.BaseRaw, path: Path, markers: list[Marker]) -> None:
    """NaN is an error in usable EEG. Elsewhere it is bridged, because filters would spread it."""
    sfreq = raw.info["sfreq"]
    for name, kind, signal in zip(raw.ch_names, types_of(raw), raw._data, strict=True):
        holes = ~np.isfinite(signal)
        if not holes.any():
            continue
        unexcused = holes.copy()
        for marker in markers:
            if marker.is_bad:
                start, stop = (
                    round(time * sfreq) for time in (marker.onset_s, marker.onset_s + marker.duration_s)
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

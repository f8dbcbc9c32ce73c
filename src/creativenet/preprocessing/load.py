"""Files to cleaned recordings: find, read, clean, cache, bring together.

Warns
-----
skipped_file
    A file could not be read or cleaned, and `data.skip_bad_files=true` left it out.
"""

import dataclasses
import hashlib
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from creativenet.caveats import Caveat
from creativenet.engines.local import map_on_spare_cores
from creativenet.engines.memory import usable_memory
from creativenet.engines.threads import one_blas_thread, share_of_cores
from creativenet.errors import UserError, some
from creativenet.files import fingerprint, without_folders
from creativenet.preprocessing.cache import (
    CacheError,
    CleanRecording,
    CleanStudy,
    Entry,
    Facts,
    cached,
    content_hash,
)
from creativenet.preprocessing.caveats import caveats, mark_flat, measure_defects, notes
from creativenet.preprocessing.pipeline import apply_steps, needs_new_average, require_channels, steps_key
from creativenet.preprocessing.provenance import provenance
from creativenet.preprocessing.step import (
    Raw,
    Step,
    annotations,
    find,
    names,
    places,
    rows_of,
    samples,
    stretches_between,
)
from creativenet.preprocessing.steps.broken_channels import BrokenChannels
from creativenet.preprocessing.steps.reference import mean_of
from creativenet.preprocessing.steps.resampling import resample
from creativenet.progress import counting
from creativenet.recordings.clocks import Clock
from creativenet.recordings.events import Event, stored_events
from creativenet.recordings.formats import refuse_unused_keys
from creativenet.recordings.notices import collected_problems, held_notices, notice
from creativenet.recordings.study import TRIAL, DataSettings, ReadSettings, Study, StudyFile

# A name or a label does not change the cleaned signal. An events table counts by its hash.
_NOT_IN_KEY = ("path", "name", "subject", "session", "label", "group", "events", "facts")
_MOST_PROCESSES = 8  # more would wait for the disk
# A process holds its libraries, and several float64 copies of a signal that was stored in 16 bits.
_LIBRARIES_BYTES, _BYTES_PER_FILE_BYTE = 2**30, 32


def load_study(data: DataSettings, steps: Mapping[str, Step]) -> CleanStudy:
    """Every recording of the study, at the lowest of their rates, with the EEG channels that all have.

    Recordings are cleaned side by side, one on each core, as far as the memory and `OMP_NUM_THREADS` allow.
    None is in memory when the cache is warm.
    """
    from creativenet.recordings.layouts import find_study

    study = clean_study(find_study(data), data.read, steps, data.skip_bad_files, asked_markers(data))
    for caveat in study.caveats:
        if caveat.code == "mixed_units":
            raise UserError(caveat.message)
    return study


def asked_markers(data: DataSettings) -> list[str]:
    """The markers that `data` names as trials. With a target, an events table need not name its events."""
    named = [marker for markers in (data.classes or {}).values() for marker in markers]
    return named + [TRIAL] * (data.target is not None)


def clean_study(
    study: Study,
    read: ReadSettings,
    steps: Mapping[str, Step],
    skip_bad_files: bool = False,
    markers: Sequence[str] = (),
    trained: tuple[float, Sequence[str]] | None = None,
) -> CleanStudy:
    """`load_study`, for files that are already listed. `markers` are what `asked_markers` gives.

    `trained` is the rate and the channels of a decoder, to which the recordings are brought instead.
    """
    if not trained:  # a decoder's keys were meant for the files that it was trained on
        refuse_unused_keys([file.path for file in study.files], read)
    entries, problems = {}, []
    attempt = partial(_attempt, read=read, steps=steps, markers=markers)
    outcomes = map_on_spare_cores(attempt, study.files, _spare_processes(study.files), _import_libraries)
    with counting("Cleaning recordings", len(study.files)) as advance, closing(outcomes):
        for file, (entry, notices) in zip(study.files, outcomes, strict=True):
            for path, message in notices:
                notice(path, message)
            try:
                if isinstance(entry, UserError):
                    raise entry
                if trained:
                    require_channels(file.name, entry.facts["channels"], trained[1])
                entries[file.name] = entry
            except CacheError:
                raise
            except UserError as error:
                if not skip_bad_files:
                    way_out = " To go on without this file, set data.skip_bad_files=true."
                    raise UserError(f"{error}{way_out if len(study.files) > 1 else ''}") from None
                message = f"{file.name} was left out of the study. {without_folders(str(error))}"
                problems.append(Caveat("skipped_file", message))
            advance()
    if not entries:
        raise UserError(
            f"No recording in {study.root} can be used. {problems[0].message if problems else ''}"
        )
    _refuse_identical(entries)
    files = [file for file in study.files if file.name in entries]
    for file, own_steps in _repaired_alike(files, entries, steps):
        with held_notices():  # they have been given
            entries[file.name] = _clean(file, read, own_steps, markers)
    sfreq = min(entry.facts["sfreq"] for entry in entries.values())
    together = _assemble(files, entries, steps, *(trained or (sfreq, _shared_channels(entries))))
    caveats = (*study.caveats, *problems, *together.caveats)
    return dataclasses.replace(together, simulated=study.simulated, caveats=caveats)


def clean_file(
    file: Path | StudyFile,
    read: ReadSettings,
    steps: Mapping[str, Step],
    sfreq: float,
    channels: Sequence[str],
    markers: Sequence[str] = (),
) -> CleanStudy:
    """One recording, labelled or not, as `load_study` gives it in a study with this rate and these channels.

    Pass all of the training study's channels, not only those that a model reads: an average reference is
    taken over them. `markers` stay events even if they are named like bad spans.
    """
    if isinstance(file, Path):
        file = StudyFile(file, file.name, file.stem)
    entry = _clean(file, read, steps, markers)
    require_channels(file.name, entry.facts["channels"], channels)
    return _assemble([file], {file.name: entry}, steps, sfreq, channels)


def _repaired_alike(
    files: Sequence[StudyFile], entries: Mapping[str, Entry], steps: Mapping[str, Step]
) -> list[tuple[StudyFile, Mapping[str, Step]]]:
    """The files that have to lose a channel which is broken in another of their session, with their steps.

    An interpolated channel marks a recording as plainly as a broken one, so it must not tell a person's
    classes apart. Where a session holds one class only, all of the person's sessions count as one.
    """
    labels = defaultdict(set)
    for file in files:
        labels[file.subject, file.session].add(file.label)
    pooled = {subject for (subject, _), own in labels.items() if len(own) == 1 and None not in own}
    sittings = defaultdict(list)
    for file in files:
        sittings[file.subject, "" if file.subject in pooled else file.session].append(file)
    again: list[tuple[StudyFile, Mapping[str, Step]]] = []
    for name, step in steps.items():
        for sitting in sittings.values() if isinstance(step, BrokenChannels) else ():
            replaced = [
                set(entries[file.name].facts["log"][name].get("interpolated", ())) for file in sitting
            ]
            every = set.union(*replaced)
            alike = {**steps, name: dataclasses.replace(step, also=tuple(sorted(every)))}  # type: ignore[type-var]
            again += [(file, alike) for file, own in zip(sitting, replaced, strict=True) if own != every]
    return again


def _spare_processes(files: Sequence[StudyFile]) -> int:
    """How many may clean beside this one, if each happened to hold the largest recording."""
    from creativenet.recordings.sidecars import signal_files

    if (cores := min(share_of_cores(1), _MOST_PROCESSES)) == 1:
        return 0
    largest = 0
    for file in files:
        with suppress(OSError, UserError):  # it is reported in its turn
            parts = [part for path in signal_files(file.path) for part in (path, *path.rglob("*"))]
            largest = max(largest, sum(part.stat().st_size for part in parts))
    return max(min(cores, usable_memory() // (_LIBRARIES_BYTES + _BYTES_PER_FILE_BYTE * largest)) - 1, 0)


def _import_libraries() -> None:
    import scipy.signal  # noqa: F401

    import creativenet.recordings.reading  # noqa: F401


def _attempt(
    file: StudyFile, read: ReadSettings, steps: Mapping[str, Step], markers: Sequence[str]
) -> tuple[Entry | UserError, list[tuple[Path, str]]]:
    """The entry or its refusal, and the reader's notices: all that the user is told, in whichever process."""
    with held_notices() as notices:
        try:
            return _clean(file, read, steps, markers), notices
        except UserError as error:
            return error, notices


def _clean(file: StudyFile, read: ReadSettings, steps: Mapping[str, Step], markers: Sequence[str]) -> Entry:
    from creativenet.recordings.layouts.bids import find_sidecars
    from creativenet.recordings.sidecars import check_limits, companions, special_markers

    try:
        check_limits(file, read)
        hashes = [content_hash(path) for path in dict.fromkeys([file.path, *companions(file, read)])]
        context = [content_hash(path) for path in find_sidecars(file.path).context()]
    except OSError as error:
        raise UserError(
            f"{error.filename or file.path}: {error.strerror}. Check that the file is there and readable."
        ) from None
    sha256 = hashes[0] if len(hashes) == 1 else hashlib.sha256(" ".join(hashes).encode()).hexdigest()
    rest = {name: value for name, value in vars(file).items() if name not in _NOT_IN_KEY}
    special = special_markers(file, markers)

    def build() -> tuple[np.ndarray, Facts]:
        with one_blas_thread():  # as in a worker
            return _build(file, read, steps, sha256, special)

    return cached([sha256, file.path.suffix.lower(), rest, read, steps_key(steps), special, context], build)


def _build(
    file: StudyFile, read: ReadSettings, steps: Mapping[str, Step], sha256: str, special: Sequence[str]
) -> tuple[np.ndarray, Facts]:
    from creativenet.recordings.epochs import epoch_origin
    from creativenet.recordings.reading import read_contents

    with collected_problems() as problems:
        contents = read_contents(file, read, special)
    raw, origin = contents.raw, epoch_origin(contents.raw)
    annotated, events = annotations(raw)[0], contents.events
    facts: dict[str, Any] = {"sha256": sha256, "samples": _samples_hash(raw)}
    facts["unnamed_rows"] = contents.unnamed_rows
    facts["epoch_s"] = (origin.tmin_s, origin.n_samples / raw.info["sfreq"]) if origin else None
    facts["clock"] = contents.clock
    facts["provenance"] = provenance(raw, file.path) | {"reference": ", ".join(contents.references) or None}
    del contents  # a step that makes a new recording frees this one
    facts["problems"] = list(problems)
    facts["not_eeg"] = names(raw, rows_of(raw, "misc"))
    defects = mark_flat(raw, read.flat_s)
    try:
        raw, log = apply_steps(raw, steps, copy=False)
    except UserError as error:
        raise UserError(f"{file.name}: {error}") from None
    except MemoryError:
        raise UserError(f"{file.name} is too large to clean in this machine's memory. Split it.") from None
    rows = rows_of(raw, "eeg")
    signal = np.empty((len(rows), raw.n_times), dtype=np.float32)
    for at, row in enumerate(rows):
        signal[at] = samples(raw)[row]
    left, bad_spans = annotations(raw)
    return signal, facts | {
        "sfreq": float(raw.info["sfreq"]),
        "n_samples": int(raw.n_times),
        "channels": names(raw, rows),
        "positions": places(raw, rows),
        "events": _as_edited(events, annotated, left),
        "defects": measure_defects(raw, defects, log),
        "bad_spans": bad_spans,
        "log": log,
    }


def _as_edited(events: list[Event], before: list[Event], after: list[Event]) -> list[Event]:
    """`events`, with what a user's own step changed in the annotations, from `before` to `after`."""
    removed = {event[:3] for event in set(before) - set(after)}
    return sorted([*(event for event in events if event[:3] not in removed), *set(after) - set(before)])


def _samples_hash(raw: Raw) -> str | None:
    """Of some thousand samples of each EEG channel, in the order of their names. None if they are flat."""
    rows = sorted(rows_of(raw, "eeg"), key=lambda row: raw.ch_names[row])
    some = samples(raw)[rows, :: raw.n_times // 2048 + 1]
    return hashlib.sha256(some.tobytes()).hexdigest() if np.diff(some).any() else None


def _refuse_identical(entries: Mapping[str, Entry]) -> None:
    """Copies that were changed in any way are left to the search among the study's checks."""
    seen: dict[str, str] = {}
    for name, entry in entries.items():
        if (twin := seen.setdefault(entry.facts["samples"] or entry.key, name)) != name:
            raise UserError(
                f"{twin} and {name} hold the same recording, so a model could be tested on what it was "
                "trained on. Move one out of the study's folder, or list only one in the manifest."
            )


def _assemble(
    files: Sequence[StudyFile],
    entries: Mapping[str, Entry],
    steps: Mapping[str, Step],
    sfreq: float,
    channels: Sequence[str],
) -> CleanStudy:
    recordings, known = [], [None] * len(channels)
    for file in files:
        entry = _conform(entries[file.name], steps, sfreq, channels)
        facts, rows = entry.facts, find(channels, entry.facts["channels"])
        known = [place or facts["positions"][row] for place, row in zip(known, rows, strict=True)]
        recordings.append(
            CleanRecording(
                name=file.name,
                subject=file.subject,
                session=file.session,
                label=file.label,
                group=file.group,
                sha256=facts["sha256"],
                key=fingerprint(entry.key, rows),
                path=entry.path,
                rows=tuple(rows),
                n_samples=facts["n_samples"],
                events=stored_events(facts["events"]),
                bad_spans=stored_events(facts["bad_spans"]),
                log=facts["log"],
                facts=file.facts,
                unnamed_rows=facts["unnamed_rows"],
                epoch_s=tuple(facts["epoch_s"]) if facts["epoch_s"] else None,
                provenance=facts["provenance"],
                clock=Clock(**facts["clock"]) if facts["clock"] else None,
            )
        )
    return CleanStudy(
        tuple(recordings),
        float(sfreq),
        tuple(channels),
        tuple(tuple(place) if place else None for place in known),
        caveats=tuple(caveats(entries, steps, channels, files)),
        notes=(*_explain(entries, steps, sfreq, channels), *notes(entries, steps)),
    )


def _shared_channels(entries: Mapping[str, Entry]) -> list[str]:
    """The channels that every recording has, in the order of the first."""
    lists = {name: entry.facts["channels"] for name, entry in entries.items()}
    first = next(iter(lists))
    shared = lists[first]
    for name, channels in lists.items():
        left = [shared[row] for row in sorted(find(channels, shared))]
        if not left:
            raise UserError(
                f"{name} has none of the EEG channels that the recordings before it share: it has "
                f"{some(channels)}, and they have {some(shared)}. Give the channels the same names "
                "(see data.read), or leave the file out."
            )
        shared = left
    return list(shared)


def _conform(entry: Entry, steps: Mapping[str, Step], sfreq: float, channels: Sequence[str]) -> Entry:
    """`entry` if it can be read as it is; else a second entry, resampled or averaged again."""
    facts = entry.facts
    again = needs_new_average(steps, facts["channels"], channels)
    if facts["sfreq"] == sfreq and not again:
        return entry
    rows = sorted(find(channels, facts["channels"])) if again else list(range(len(facts["channels"])))

    def build() -> tuple[np.ndarray, Facts]:
        signal = np.load(entry.path, mmap_mode="r")[rows]
        if facts["sfreq"] != sfreq:
            spans = stretches_between(
                list(stored_events(facts["bad_spans"])), facts["sfreq"], signal.shape[1]
            )
            signal = resample(signal, facts["sfreq"], sfreq, spans)
        if again:
            signal = signal - mean_of(signal, range(len(signal)))
        chosen = {name: [facts[name][row] for row in rows] for name in ("channels", "positions")}
        return signal, {**facts, **chosen, "sfreq": sfreq, "n_samples": signal.shape[1]}

    return cached([entry.key, float(sfreq), rows, again], build)


def _explain(
    entries: Mapping[str, Entry], steps: Mapping[str, Step], sfreq: float, channels: Sequence[str]
) -> list[str]:
    """Sentences that say what `_conform` and the choice of channels did."""
    notes, reordered, averaged = [], [], []
    by_rate: dict[float, list[str]] = {}
    left_out: Counter[str] = Counter()
    for name, entry in entries.items():
        own = entry.facts["channels"]
        rows = find(channels, own)
        by_rate.setdefault(entry.facts["sfreq"], []).append(name)
        left_out.update(channel for row, channel in enumerate(own) if row not in rows)
        reordered += [name] * (rows != sorted(rows))
        averaged += [name] * needs_new_average(steps, own, channels)
    for rate, files in by_rate.items():
        if rate != sfreq:
            notes.append(
                f"Resampled from {rate:g} Hz to the study's {sfreq:g} Hz after cleaning: {some(files)}."
            )
    if left_out:
        lacking = [
            name
            for name, entry in entries.items()
            if len(find(left_out, entry.facts["channels"])) < len(left_out)
        ]
        why = f", since not all are in {some(lacking)}" if lacking else ""
        notes.append(
            f"The study uses {len(channels)} EEG channels. Left out{why}: {some(list(left_out), 12)}."
        )
    if averaged:
        notes.append(f"The average reference was taken again over the study's channels in {some(averaged)}.")
    if reordered:
        notes.append(f"Channels were matched by name, since their order differs in {some(reordered)}.")
    return notes

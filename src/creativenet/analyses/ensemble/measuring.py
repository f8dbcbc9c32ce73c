"""One take, from its files to what is measured in it. No signal is kept."""

import hashlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd

from creativenet.analyses.ensemble.measures import HZ, MIN_EPOCHS, EmgSettings, Spectrum, coupling, envelope
from creativenet.analyses.ensemble.takes import (
    WHOLE,
    Conditions,
    Part,
    Seat,
    Take,
    align,
    condition_blocks,
    epoch_starts,
    fit_clocks,
    is_clean,
    is_ending,
    match_epochs,
    passing_markers,
    share_triggers,
)
from creativenet.analyses.sources.inverse import Bands
from creativenet.errors import UserError
from creativenet.preprocessing.cache import CacheError, Facts, Position, cached
from creativenet.preprocessing.pipeline import apply_steps, steps_key
from creativenet.preprocessing.step import names, places, positions, rows_of, samples
from creativenet.preprocessing.steps import Step
from creativenet.recordings.epochs import EpochOrigin, epoch_origin
from creativenet.recordings.events import annotate, events_of, stored_events
from creativenet.recordings.study import DataSettings

EVERYONE = "all players"
TRACE_STEP_S = 0.1


@dataclass(frozen=True)
class TakeTask:
    number: int
    take: Take
    data: DataSettings
    steps: Mapping[str, Step]
    triggers: Sequence[str] | None
    max_jitter_ms: float
    conditions: Conditions
    emg: EmgSettings
    bands: Bands
    aligned_folder: Path | None

    @property
    def markers(self) -> dict[str, Sequence[str]]:
        """Condition -> its markers."""
        return self.conditions.markers(self.data.classes)

    @property
    def openers(self) -> set[str]:
        """The markers that begin a condition, or a class of `data.classes`, and so end the one before."""
        return {
            name for names in (*self.markers.values(), *(self.data.classes or {}).values()) for name in names
        }


class Trace(NamedTuple):
    player: str
    channel: str
    step_s: float
    values: np.ndarray  # an envelope


@dataclass(eq=False)
class Measured:
    number: int
    take: str
    rows: dict[str, list[dict[str, Any]]] = field(default_factory=dict)  # table -> rows
    spectra: dict[tuple[str, str], Spectrum] = field(default_factory=dict)  # by player and condition
    positions: dict[str, dict[str, Position | None]] = field(default_factory=dict)  # by player and channel
    traces: list[Trace] = field(default_factory=list)
    logs: dict[str, dict[str, Any]] = field(default_factory=dict)  # player -> step -> what it did
    markers: set[str] = field(default_factory=set)
    unaligned: bool = False  # several players without triggers, each measured on their own clock
    # Blocks that a marker of unknown meaning ended: their condition, that marker, and their seconds.
    cuts: list[tuple[str, str, float]] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)  # a sentence for each file that was left out

    def add(self, table: str, **cells: Any) -> None:
        self.rows.setdefault(table, []).append({"take": self.take, **cells})

    def add_all(self, table: str, rows: pd.DataFrame, **cells: Any) -> None:
        for row in rows.to_dict("records"):
            self.add(table, **cells, **row)


class _BadSeatError(UserError):
    """One player's file cannot be used, and the take can go on without it."""

    def __init__(self, player: str, file: str, cause: str) -> None:
        super().__init__(cause)
        self.player, self.file = player, file


def measure(task: TakeTask) -> Measured:
    """With `skip_bad_files`, the take is begun again without each player whose file fails."""
    skipped: list[str] = []
    while task.take.seats:
        try:
            with mne.use_log_level("error"):
                return replace(_measure(task), skipped=skipped)
        except _BadSeatError as error:
            if not task.data.skip_bad_files:
                raise UserError(
                    f"{error} To go on without this file, set data.skip_bad_files=true."
                ) from None
            skipped.append(f"{error.file} ({error.player}) was left out of the study. {error}")
            others = tuple(seat for seat in task.take.seats if seat.player != error.player)
            task = replace(task, take=replace(task.take, seats=others))
    return Measured(task.number, task.take.name, skipped=skipped)


def _measure(task: TakeTask) -> Measured:
    measured = Measured(task.number, task.take.name)
    parts = [_read(task, seat) for seat in task.take.seats]
    measured.markers = {marker.name for part in parts for marker in events_of(part.raw) if not marker.is_bad}
    measured.markers.update(filter(None, [task.take.label]))
    parts = _in_step(task, parts, measured)
    cleaned = [_cleaned(task, part, measured) for part in parts]
    for seat, part in enumerate(parts):
        _muscles(task, seat, part, measured)
    for together in [[part] for part in cleaned] if measured.unaligned else [cleaned]:
        _conditions(task, together, measured)
    return measured


def _read(task: TakeTask, seat: Seat) -> Part:
    try:
        part = seat.read(task.data.read)
        if (sfreq := part.raw.info["sfreq"]) <= 2 * HZ[-1]:
            raise UserError(
                f"{part.file} is sampled at {sfreq:g} Hz, and the spectra reach {HZ[-1]} Hz. "
                f"Give recordings sampled above {2 * HZ[-1]} Hz."
            )
    except UserError as error:
        raise _BadSeatError(seat.player, seat.file.name, str(error)) from None
    return part


def _in_step(task: TakeTask, parts: list[Part], measured: Measured) -> list[Part]:
    if len({part.file for part in parts}) == 1:
        return parts
    if any(epoch_origin(part.raw) for part in parts):
        parts, table = match_epochs(parts)
        measured.add_all("matched_epochs", table)
        return parts
    playing = WHOLE in task.markers or measured.markers & set(
        task.markers.get(task.conditions.task or "", ())
    )
    if not playing and not share_triggers(parts, task.triggers):
        measured.unaligned = True
        return parts
    clocks = fit_clocks(parts, task.triggers, task.max_jitter_ms)
    aligned, start_s = align(parts, clocks)
    for part, clock in zip(parts, clocks, strict=True):
        measured.add(
            "alignment",
            player=part.player,
            file=part.file,
            triggers=len(clock.residuals_s),
            offset_s=clock.offset_s,
            drift_ppm=clock.drift_ppm,
            jitter_ms=1000 * clock.jitter_s,
            worst_ms=1000 * np.abs(clock.residuals_s).max(),
            start_s=clock.offset_s + clock.rate * start_s,
        )
    return aligned


def _muscles(task: TakeTask, seat: int, part: Part, measured: Measured) -> None:
    """Find the EMG periods before cleaning, and save them with the uncleaned signals, ready for training."""
    raw, sfreq, labels = part.raw, part.raw.info["sfreq"], []
    step = round(TRACE_STEP_S * sfreq)
    sounds = [name for name in part.names("misc") if re.search("audio|sound|mic", name, re.IGNORECASE)]
    for name in [*part.names("emg"), *sounds]:
        signal = raw.get_data([raw.ch_names.index(name)])[0]
        measured.traces.append(Trace(part.player, name, step / sfreq, envelope(signal, step)))
        for period in [] if name in sounds else task.emg.periods(signal, sfreq):
            label = re.sub(r"\W+", "_", f"{name} {period.name}")
            labels.append(period._replace(name=label))
            cells = {"onset_s": period.onset_s, "duration_s": period.duration_s, "label": label}
            measured.add("emg", player=part.player, muscle=name, state=period.name, **cells)
    if task.aligned_folder and (labels or "alignment" in measured.rows or measured.unaligned):
        name = re.sub(r"\W+", "_", f"take{task.number + 1}_{seat + 1}_{part.player}") + "_raw.fif"
        saved = raw.copy()
        annotate(saved, [*events_of(raw), *labels])
        task.aligned_folder.mkdir(exist_ok=True)
        saved.save(task.aligned_folder / name, overwrite=True)  # an engine may run a task twice
        file = task.take.seats[seat].file
        measured.add("manifest", file=name, subject=part.player, session=file.session, label=file.label)


def _cleaned(task: TakeTask, part: Part, measured: Measured) -> Part:
    try:
        raw, measured.logs[part.player] = clean_cached(part.raw, task.steps)
    except CacheError:
        raise
    except UserError as error:
        raise _BadSeatError(part.player, part.file, f"{part.file}: {error}") from None
    rows = rows_of(raw, "eeg")
    measured.positions[part.player] = dict(zip(names(raw, rows), places(raw, rows), strict=True))
    return replace(part, raw=raw)


def _conditions(task: TakeTask, parts: Sequence[Part], measured: Measured) -> None:
    length, sfreq = task.conditions.epoch_length(parts[0]), parts[0].raw.info["sfreq"]
    shared = [name for name in parts[0].names("eeg") if all(name in part.names("eeg") for part in parts)]
    passing = passing_markers([part.raw for part in parts], task.openers, task.triggers)
    who = EVERYONE if len(parts) > 1 else parts[0].player
    for condition, markers in task.markers.items():
        blocks = condition_blocks(parts, task.take.label, markers, passing)
        for first, stop, ended_by in blocks:
            times = {"onset_s": first / sfreq, "duration_s": (stop - first) / sfreq}
            ending = {"ended_by": ended_by, "runs_through": " ".join(passing)}
            measured.add("blocks", condition=condition, player=who, **times, **ending)
            if ended_by and ended_by not in task.openers and not is_ending(ended_by):
                measured.cuts.append((condition, ended_by, times["duration_s"]))
        starts = epoch_starts(blocks, length)
        if not len(starts):
            continue
        clean = {part.player: is_clean(part.raw, starts, length) for part in parts}
        for part in parts:
            if clean[part.player].any():
                epochs = _epochs(part, part.names("eeg"), starts[clean[part.player]], length)
                measured.spectra[part.player, condition] = Spectrum.of(epochs, part.names("eeg"), sfreq)
        joint = np.all(list(clean.values()), axis=0)
        for player, kept in (clean | ({EVERYONE: joint} if len(parts) > 1 else {})).items():
            counts = {"epochs": len(kept), "clean": int(kept.sum()), "clean_share": kept.mean()}
            measured.add("epochs", condition=condition, player=player, **counts)
        for index, start in enumerate(starts):
            spoilt = ", ".join(player for player, kept in clean.items() if not kept[index])
            times = {"onset_s": start / sfreq, "duration_s": length / sfreq}
            measured.add(
                "epoch_list", condition=condition, **times, clean_in_all=joint[index], artefact_in=spoilt
            )
        if len(parts) > 1 and len(shared) > 1 and joint.sum() >= MIN_EPOCHS:
            signals = {part.player: _epochs(part, shared, starts[joint], length) for part in parts}
            measured.add_all("coupling", coupling(signals, sfreq, task.bands), condition=condition)


def _epochs(part: Part, channels: Sequence[str], starts: np.ndarray, length: int) -> np.ndarray:
    """(epochs, channels, samples), against the average of `channels`."""
    signals = part.raw.get_data(list(channels))
    return (signals - signals.mean(axis=0))[:, starts[:, None] + np.arange(length)].swapaxes(0, 1)


def clean_cached(raw: mne.io.BaseRaw, steps: Mapping[str, Step]) -> tuple[mne.io.BaseRaw, dict[str, Any]]:
    """The player's cleaned EEG channels, and what each step did. `raw` is left as it is.

    Alignment makes one player's signal depend on the others' files, so the cache knows it by its samples.
    """
    content = hashlib.sha256(np.ascontiguousarray(samples(raw)).data).hexdigest()
    channels = _describe(raw, list(range(len(raw.ch_names)))), raw.get_channel_types(), raw.info["bads"]

    def build() -> tuple[np.ndarray, Facts]:
        cleaned, log = apply_steps(raw, steps)
        rows = rows_of(cleaned, "eeg")
        return samples(cleaned)[rows], _describe(cleaned, rows) | {"log": log}

    entry = cached(["ensemble", content, channels, steps_key(steps)], build)
    facts = entry.facts
    info = mne.create_info(facts["channels"], facts["sfreq"], "eeg")
    for channel, place in zip(info["chs"], facts["positions"], strict=True):
        channel["loc"][:3] = np.array(place, float)
    cleaned = mne.io.RawArray(np.load(entry.path), info)
    annotate(cleaned, stored_events(facts["markers"]))
    if facts["epochs"]:
        selection, tmin_s, n_samples = facts["epochs"]
        cleaned.info["temp"] = EpochOrigin(tuple(selection), tmin_s, n_samples)
    return cleaned, facts["log"]


def _describe(raw: mne.io.BaseRaw, rows: list[int]) -> Facts:
    origin = epoch_origin(raw)
    return {
        "sfreq": raw.info["sfreq"],
        "channels": names(raw, rows),
        "positions": positions(raw, rows),
        "markers": events_of(raw),
        "epochs": origin and (origin.selection, origin.tmin_s, origin.n_samples),
    }

"""One take, from its files to what is measured in it. No signal is kept."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd

from creativenet.analyses.ensemble.alpha import HZ, Spectrum
from creativenet.analyses.ensemble.clocks import align, fit_clocks, match_epochs
from creativenet.analyses.ensemble.coupling import MIN_EPOCHS, coupling
from creativenet.analyses.ensemble.muscles import EmgSettings, envelope
from creativenet.analyses.ensemble.takes import Conditions, Part, Take, epoch_starts, is_clean
from creativenet.analyses.sources.spectra import Bands
from creativenet.errors import UserError
from creativenet.preprocessing.cleaned import Position
from creativenet.preprocessing.pipeline import apply_steps
from creativenet.preprocessing.steps import Step
from creativenet.recordings.epochs import epoch_origin
from creativenet.recordings.events import annotate, markers_of
from creativenet.recordings.study import ReadSettings

EVERYONE = "all players"
TRACE_STEP_S = 0.1


@dataclass(frozen=True)
class TakeTask:
    number: int
    take: Take
    read: ReadSettings
    steps: Mapping[str, Step]
    triggers: Sequence[str] | None
    max_jitter_ms: float
    conditions: Conditions
    markers: Mapping[str, Sequence[str]]  # condition -> its markers
    emg: EmgSettings
    bands: Bands
    aligned_folder: Path | None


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

    def add(self, table: str, **cells: Any) -> None:
        self.rows.setdefault(table, []).append({"take": self.take, **cells})

    def add_all(self, table: str, rows: pd.DataFrame, **cells: Any) -> None:
        for row in rows.to_dict("records"):
            self.add(table, **cells, **row)


def measure(task: TakeTask) -> Measured:
    measured = Measured(task.number, task.take.name)
    with mne.use_log_level("error"):
        parts = _in_step(task, task.take.read(task.read), measured)
        if (sfreq := parts[0].raw.info["sfreq"]) <= 2 * HZ[-1]:
            raise UserError(
                f"{parts[0].file} is sampled at {sfreq:g} Hz, and the spectra reach {HZ[-1]} Hz. "
                f"Give recordings sampled above {2 * HZ[-1]} Hz."
            )
        for seat, part in enumerate(parts):
            _muscles(task, seat, part, measured)
        _conditions(task, [_cleaned(task, part, measured) for part in parts], measured)
    return measured


def _in_step(task: TakeTask, parts: list[Part], measured: Measured) -> list[Part]:
    measured.markers = {marker.name for part in parts for marker in markers_of(part.raw) if not marker.is_bad}
    measured.markers.update(filter(None, [task.take.label]))
    if len({part.file for part in parts}) == 1:
        return parts
    if any(epoch_origin(part.raw) for part in parts):
        parts, table = match_epochs(parts)
        measured.add_all("matched_epochs", table)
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
    if task.aligned_folder and (labels or "alignment" in measured.rows):
        name = re.sub(r"\W+", "_", f"take{task.number + 1}_{seat + 1}_{part.player}") + "_raw.fif"
        saved = raw.copy()
        annotate(saved, [*markers_of(raw), *labels])
        task.aligned_folder.mkdir(exist_ok=True)
        saved.save(task.aligned_folder / name, overwrite=True)  # an engine may run a task twice
        file = task.take.seats[seat].file
        measured.add("manifest", file=name, subject=part.player, session=file.session, label=file.label)


def _cleaned(task: TakeTask, part: Part, measured: Measured) -> Part:
    try:
        raw, measured.logs[part.player] = apply_steps(part.raw, task.steps, copy=False)
    except UserError as error:
        raise UserError(f"{part.file}: {error}") from None
    cleaned = replace(part, raw=raw)
    places = {channel["ch_name"]: channel["loc"][:3] for channel in raw.info["chs"]}
    measured.positions[part.player] = {
        name: tuple(places[name]) if np.isfinite(places[name]).all() and places[name].any() else None
        for name in cleaned.names("eeg")
    }
    return cleaned


def _conditions(task: TakeTask, parts: Sequence[Part], measured: Measured) -> None:
    length, sfreq = task.conditions.epoch_length(parts[0]), parts[0].raw.info["sfreq"]
    shared = [name for name in parts[0].names("eeg") if all(name in part.names("eeg") for part in parts)]
    for condition, markers in task.markers.items():
        starts = epoch_starts(parts, task.take.label, markers, task.triggers or (), length)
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

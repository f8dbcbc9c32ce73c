"""What is measured in a take: spectra and alpha bands (Klimesch 1999), coupling, and muscle activity.

`measure` goes from a take's files to these measures, and keeps no signal.
"""

import hashlib
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import mne
import numpy as np
import pandas as pd
from pydantic import Field
from scipy import fft, ndimage, signal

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
    markers_of,
    match_epochs,
    passing_markers,
    share_triggers,
)
from creativenet.analyses.sources.inverse import Bands, band_covariances, band_weights, segment_spectra
from creativenet.errors import UserError
from creativenet.preprocessing.cache import CacheError, Facts, Position, cached
from creativenet.preprocessing.pipeline import apply_steps, logged, steps_key
from creativenet.preprocessing.step import names, places, positions, rows_of, samples
from creativenet.preprocessing.steps import Step
from creativenet.recordings.epochs import epoch_origin
from creativenet.recordings.events import Event, annotate, events_of, stored_events
from creativenet.recordings.study import DataSettings
from creativenet.settings import NonNegative, Positive, Settings

HZ = np.arange(1, 41)
# Edges from the individual alpha frequency.
BANDS = {"low_alpha": (-2.0, 0.0), "high_alpha": (0.0, 2.0), "alpha": (-2.0, 2.0)}
_Frequency = Annotated[float, Field(ge=4, le=20)]


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The real cross-spectrum of some epochs, (frequencies, channels, channels) in V²/Hz."""

    channels: tuple[str, ...]
    cross: np.ndarray
    epochs: int

    @classmethod
    def of(cls, epochs: np.ndarray, channels: Sequence[str], sfreq: float) -> "Spectrum":
        spectra = segment_spectra(epochs, round(sfreq), sfreq)[..., HZ]
        return cls(tuple(channels), band_covariances(spectra, np.eye(len(HZ))), len(epochs))

    @classmethod
    def pooled(cls, spectra: Sequence["Spectrum"], channels: Sequence[str]) -> "Spectrum":
        """The mean over all epochs, at `channels`, against their average."""
        total = sum(spectrum.epochs for spectrum in spectra)
        cross = np.zeros((len(HZ), len(channels), len(channels)))
        for spectrum in spectra:
            rows = [spectrum.channels.index(name) for name in channels]
            cross += spectrum.epochs / total * spectrum.cross[:, rows][:, :, rows]
        reference = np.eye(len(channels)) - 1 / len(channels)
        return cls(tuple(channels), reference @ cross @ reference, total)

    @property
    def power(self) -> np.ndarray:
        """(channels, frequencies)."""
        return np.einsum("fcc->cf", self.cross)

    @property
    def relative_power(self) -> np.ndarray:
        return self.power / self.power.mean()

    def bands(self, alpha_hz: float, relative: bool) -> np.ndarray:
        """(bands, channels, channels): the area under the spectrum, with straight lines between its bins."""
        grids = [alpha_hz + np.linspace(low, high, 201) for low, high in BANDS.values()]
        weights = [np.trapezoid(np.maximum(1 - np.abs(grid - HZ[:, None]), 0), grid) for grid in grids]
        return np.tensordot(np.array(weights), self.cross, axes=1) / (self.power.mean() if relative else 1)


class Peak(NamedTuple):
    hz: float
    height_db: float  # above the 1/f line


@dataclass(frozen=True)
class AlphaSettings(Settings):
    search_hz: tuple[_Frequency, _Frequency] = (6.0, 13.0)
    """The range in which the individual alpha frequency is sought: the largest peak of the posterior
    electrodes, interpolated between bins.
    """
    min_peak_db: NonNegative = 3.0
    """How far a peak must stand above the 1/f line. A player without such a peak has "no clear peak"."""
    fallback_hz: _Frequency = 10.0
    """The centre of the alpha bands for a player without a clear peak."""
    relative: bool = False
    """Report the change in relative power, in place of absolute power."""

    def __post_init__(self) -> None:
        if self.search_hz[0] >= self.search_hz[1]:
            raise UserError("analysis.alpha.search_hz is no range. Give [LOW,HIGH] in Hz, as in [6,13].")

    def peak(self, power: np.ndarray) -> Peak | None:
        """The most powerful local maximum of (frequencies,) that stands clear of the 1/f line, if any."""
        level_db = 10 * np.log10(power)
        low_hz, high_hz = self.search_hz
        flanks = (HZ >= 2) & (HZ <= 30) & ((low_hz > HZ) | (high_hz + 1 < HZ))
        line_db = np.polyval(np.polyfit(np.log(HZ[flanks]), level_db[flanks], 1), np.log(HZ))
        clear = [
            top
            for top in signal.find_peaks(level_db)[0]
            if low_hz <= HZ[top] <= high_hz and level_db[top] - line_db[top] >= self.min_peak_db
        ]
        if not clear:
            return None
        top = max(clear, key=lambda index: level_db[index])
        # A parabola through the top three bins places the peak between them.
        before, at, after = level_db[top - 1 : top + 2]
        return Peak(
            float(HZ[top] + (before - after) / (2 * (before - 2 * at + after))), float(at - line_db[top])
        )


MEASURES = ("phase_locking", "envelope_correlation")
SIGNIFICANCE = 0.05
MIN_EPOCHS = 5


def coupling(epochs: Mapping[str, np.ndarray], sfreq: float, bands: Bands) -> pd.DataFrame:
    """One row for each pair of players, band and measure. `epochs`: player -> (epochs, channels, samples).

    Each measure is taken within an epoch, then averaged over epochs and channels. The surrogates rotate one
    player's epochs by every possible step. `p_corrected` allows for all rows, through their largest z.
    """
    length = next(iter(epochs.values())).shape[-1]
    spectra = {player: fft.rfft(signals) for player, signals in epochs.items()}
    names, by_shift = [], []
    for band, weights in zip(bands, band_weights(bands, length, sfreq, "analysis.bands"), strict=True):
        courses = {player: _courses(spectrum[..., weights > 0]) for player, spectrum in spectra.items()}
        for first, second in itertools.combinations(epochs, 2):
            for name, ours, theirs in zip(MEASURES, courses[first], courses[second], strict=True):
                names.append((first, second, band, name))
                by_shift.append(_by_shift(ours, theirs))
    values = np.array(by_shift)  # (rows, shifts); shift 0 is what happened
    # Shift 0 counts in the mean and standard deviation too: only then are all shifts exchangeable.
    z = (values - values.mean(axis=1, keepdims=True)) / np.maximum(values.std(axis=1, keepdims=True), 1e-12)
    return pd.DataFrame(names, columns=["player", "partner", "band", "measure"]).assign(
        epochs=values.shape[1],
        value=values[:, 0],
        surrogate_mean=values[:, 1:].mean(axis=1),
        surrogate_sd=values[:, 1:].std(axis=1, ddof=1),
        p=np.mean(values >= values[:, :1], axis=1),
        p_corrected=np.mean(z.max(axis=0) >= z[:, :1], axis=1),
    )


def _courses(bins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Phases and envelopes as unit vectors, (channels, epochs, times), so that a product is the measure.

    Inverting only a band's bins gives its analytic signal at a low rate. It also shifts the frequency,
    but equally for everyone, which leaves phase differences as they are.
    """
    analytic = fft.ifft(bins, 4 * bins.shape[-1]).swapaxes(0, 1)
    size = np.abs(analytic)
    return _unit(analytic / np.maximum(size, 1e-30)), _unit(size - size.mean(axis=-1, keepdims=True))


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def _by_shift(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """(shifts,): the measure between our epoch i and their epoch i + shift, averaged."""
    products = (one @ other.conj().T for one, other in zip(ours, theirs, strict=True))
    pairs = np.asarray(sum(np.abs(each) if np.iscomplexobj(each) else each for each in products)) / len(ours)
    index = np.arange(len(pairs))
    return pairs[index, (index + index[:, None]) % len(index)].mean(axis=1)


_HIGH_PASS_HZ = 20.0
_MAINS_HZ = (50.0, 60.0)


@dataclass(frozen=True)
class EmgSettings(Settings):
    threshold: Annotated[float, Field(gt=1)] = 3.0
    """A muscle is on while its 50 ms RMS above 20 Hz exceeds this multiple of its quiet level."""
    shortest_s: Positive = 0.15
    """Briefer pauses are bridged, and then briefer bursts are dropped."""

    def periods(self, emg: np.ndarray, sfreq: float) -> list[Event]:
        """Spans named `on` and `off` that cover (samples,) without a gap."""
        power = _muscle_band(emg, sfreq) ** 2
        settled = _mean_over(power, 0.25 * sfreq)
        # Stretches of digital silence are padding or a loose lead, and say nothing about the quiet level.
        alive = _mean_over(np.diff(emg, prepend=emg[0]) != 0, 0.25 * sfreq) > 0.1
        quiet = np.percentile(settled[alive], 5) if alive.any() else np.inf
        active = _mean_over(power, 0.05 * sfreq) > self.threshold**2 * quiet
        for state in (False, True):
            for start, stop in _runs(active):
                if active[start] == state and stop - start < self.shortest_s * sfreq:
                    active[start:stop] = not state
        return [
            Event(start / sfreq, (stop - start) / sfreq, "on" if active[start] else "off")
            for start, stop in _runs(active)
        ]


def envelope(values: np.ndarray, length: int) -> np.ndarray:
    """The standard deviation of each `length` samples, for drawing."""
    return values[: len(values) // length * length].reshape(-1, length).std(axis=1)


def _muscle_band(emg: np.ndarray, sfreq: float) -> np.ndarray:
    """Without movement artefact or mains hum. The notches are wide, because a narrow one rings."""
    stages = [signal.butter(2, _HIGH_PASS_HZ, "high", fs=sfreq, output="sos")]
    stages += [signal.tf2sos(*signal.iirnotch(hz, 5, sfreq)) for hz in _MAINS_HZ if hz < 0.45 * sfreq]
    # Forwards only: a zero-phase filter would spread a burst to before its onset.
    return signal.sosfilt(np.vstack(stages), emg - emg[0])


def _mean_over(values: np.ndarray, samples: float) -> np.ndarray:
    return ndimage.uniform_filter1d(values.astype(float), max(round(samples), 1))


def _runs(states: np.ndarray) -> list[tuple[int, int]]:
    edges = [0, *(np.flatnonzero(np.diff(states)) + 1).tolist(), len(states)]
    return list(itertools.pairwise(edges))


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
    measured.markers = {marker.name for part in parts for marker in markers_of(part.raw)}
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
    playing = measured.markers.intersection(task.markers.get(task.conditions.task or "", ()))
    if not playing and WHOLE not in task.markers and not share_triggers(parts, task.triggers):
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
        values = raw.get_data([raw.ch_names.index(name)])[0]
        measured.traces.append(Trace(part.player, name, step / sfreq, envelope(values, step)))
        for period in [] if name in sounds else task.emg.periods(values, sfreq):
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
    if origin := epoch_origin(raw):  # a step may have resampled the epochs
        cleaned.info["temp"] = replace(origin, n_samples=cleaned.n_times // len(origin.selection))
    return cleaned, facts["log"]


def _describe(raw: mne.io.BaseRaw, rows: list[int]) -> Facts:
    return {
        "sfreq": raw.info["sfreq"],
        "channels": names(raw, rows),
        "positions": positions(raw, rows),
        "markers": events_of(raw),
    }


def cleaning_sentences(measured: Sequence[Measured], kind: str) -> list[str]:
    return logged((log for take in measured for log in take.logs.items()), kind)

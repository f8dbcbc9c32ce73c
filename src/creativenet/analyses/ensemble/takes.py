"""Who was recorded together, how they are brought onto one clock, and where each condition lies on it.

Continuous recordings are aligned by the triggers that all received, and epochs are paired by their numbers.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import mne
import numpy as np
import pandas as pd
from pydantic import Field
from scipy.ndimage import map_coordinates

from creativenet.errors import UserError, some
from creativenet.recordings.channels import channels_of
from creativenet.recordings.epochs import EpochOrigin, epoch_origin
from creativenet.recordings.events import JOIN, Event, annotate, events_of
from creativenet.recordings.reading import read_study_file
from creativenet.recordings.study import ReadSettings, StudyFile
from creativenet.settings import Settings

_TRIGGER = re.compile(r"(?<![a-z])(sync|trig|ttl)", re.IGNORECASE)
_ENDING = re.compile(r"(?<![a-z])(end|stop|off|pause|break)(?![a-z])", re.IGNORECASE)


class Block(NamedTuple):
    """One stretch of a condition, in samples."""

    first: int
    stop: int
    ended_by: str | None  # the marker that ended it; None for its own duration or the recording's end


def markers_of(raw: mne.io.BaseRaw) -> list[Event]:
    return [event for event in events_of(raw) if not event.is_bad]


def find_blocks(raw: mne.io.BaseRaw, names: Sequence[str], triggers: Collection[str]) -> Iterator[Block]:
    """The blocks that the markers `names` open. One without a duration lasts until the next non-trigger."""
    sfreq = raw.info["sfreq"]
    markers = markers_of(raw)
    for onset_s, duration_s, name, *_ in markers:
        if name not in names:
            continue
        stop_s, ended_by = onset_s + duration_s, None
        if duration_s * sfreq <= 1.5:
            later = (
                (other.onset_s, other.name)
                for other in markers
                if other.onset_s > onset_s and other.name not in triggers
            )
            stop_s, ended_by = next(later, (raw.n_times / sfreq, None))
        yield Block(round(onset_s * sfreq), min(round(stop_s * sfreq), raw.n_times), ended_by)


def passing_markers(
    raws: Sequence[mne.io.BaseRaw], conditions: Collection[str], listed: Sequence[str] | None
) -> list[str]:
    """The markers that fall inside a condition without ending it.

    Parameters
    ----------
    conditions : collection of str
        The markers that open a condition. These always end the one before, even if they serve as triggers.
    listed : sequence of str, optional
        The user's triggers. By default, a trigger is a marker that is named like one, or that recurs before
        the next condition begins.
    """
    if listed:
        return [name for name in listed if name not in conditions]
    found = set()
    for raw in raws:
        seen: Counter[str] = Counter()
        for name in (marker.name for marker in markers_of(raw)):
            if name in conditions:
                seen.clear()
                continue
            seen[name] += 1
            if seen[name] >= (3 if is_ending(name) else 1 if _TRIGGER.search(name) else 2):
                found.add(name)
    return sorted(found)


def is_ending(name: str) -> bool:
    """Whether a marker's name says that something ends."""
    return bool(_ENDING.search(name))


@dataclass(frozen=True)
class Seat:
    """One player's place in a take."""

    player: str
    file: StudyFile
    prefix: str | None = None  # of this player's channels, in a file with several caps

    def read(self, settings: ReadSettings) -> "Part":
        raw = read_study_file(self.file, replace(settings, prefix=self.prefix or settings.prefix))
        return Part(self.player, self.file.name, raw)


@dataclass(frozen=True)
class Take:
    """One stretch of time, and everyone who was recorded during it."""

    name: str
    seats: tuple[Seat, ...]

    @property
    def label(self) -> str | None:
        return self.seats[0].file.label


@dataclass(frozen=True, eq=False)
class Part:
    """One player's signals in a take."""

    player: str
    file: str
    raw: mne.io.BaseRaw

    def names(self, kind: str) -> list[str]:
        return channels_of(self.raw, kind)


def find_takes(files: Sequence[StudyFile], together: bool, caps: Sequence[str] | None) -> list[Take]:
    """Files with the same session and label are one take. A file with several caps is a take by itself."""
    if caps:
        several = len({file.subject for file in files}) > 1
        return [
            Take(
                file.name,
                tuple(Seat(f"{file.subject} " * several + cap_name(cap), file, cap) for cap in caps),
            )
            for file in files
        ]
    if not together:
        return [Take(file.name, (Seat(file.subject, file),)) for file in files]
    takes: dict[tuple[str, str | None], dict[str, Seat]] = {}
    for file in files:
        seats = takes.setdefault((file.session, file.label), {})
        if file.subject in seats:
            raise UserError(
                f"{seats[file.subject].file.name} and {file.name} are both subject '{file.subject}', in "
                "one session and with one label, so it is unclear who played with whom. In a "
                "manifest.csv, give each player their own subject and each take its own session; or set "
                "analysis.together=false."
            )
        seats[file.subject] = Seat(file.subject, file)
    return [Take(" ".join(filter(None, key)), tuple(seats.values())) for key, seats in takes.items()]


def cap_name(prefix: str) -> str:
    return prefix.strip(" -_.:/") or prefix


WHOLE = "all"  # the one condition when neither rest nor task is named


@dataclass(frozen=True)
class Conditions(Settings):
    """Each is a class of `data.classes`, a marker, or a file's label."""

    rest: str | None = "rest"
    """The class, marker or file label from which the change in power is measured. With `rest` and `task` both
    `null`, whole recordings are used and there is no change.
    """
    task: str | None = "playing"
    """The class, marker or file label that is compared with rest."""
    eyes_closed: str | None = "eyes_closed"
    """The condition in which the alpha frequency is sought. A player without it uses `rest`."""
    epoch_s: Annotated[float, Field(ge=1)] = 2.0
    """The length of an epoch; a spectrum at 1 Hz takes a second. Files that are already epoched keep shorter
    epochs, down to 1 s.
    """

    def __post_init__(self) -> None:
        if self.rest is not None and self.rest == self.task:
            raise UserError(
                f"analysis.conditions.rest and .task are both '{self.rest}'. Name two conditions."
            )

    def markers(self, classes: Mapping[str, Sequence[str]] | None) -> dict[str, Sequence[str]]:
        """Condition -> the markers that mean it."""
        if self.rest is None and self.task is None:
            return {WHOLE: ()}
        names = filter(None, (self.eyes_closed, self.rest, self.task))
        return {name: (classes or {}).get(name, (name,)) for name in names}

    def epoch_length(self, part: Part) -> int:
        """In samples. Files that are already cut keep their own epochs, if those are shorter."""
        sfreq, origin = part.raw.info["sfreq"], epoch_origin(part.raw)
        length = min(round(self.epoch_s * sfreq), origin.n_samples if origin else np.inf)
        if length < round(sfreq):
            raise UserError(
                f"{part.file} is cut into epochs of {length / sfreq:.2g} s, and a spectrum at 1 Hz needs 1 "
                "s. Give longer epochs, or the continuous recording."
            )
        return int(length)


def condition_blocks(
    parts: Sequence[Part], label: str | None, markers: Sequence[str], triggers: Sequence[str]
) -> list[Block]:
    """A condition's stretches, the same for all `parts`. No markers: everything."""
    raw = parts[0].raw
    if not markers or label in markers:
        origin = epoch_origin(raw)
        step = origin.n_samples if origin else raw.n_times
        return [Block(start, start + step, None) for start in range(0, raw.n_times, step)]
    # Only one amplifier may have been told what was going on.
    return next(filter(None, (list(find_blocks(part.raw, markers, triggers)) for part in parts)), [])


def epoch_starts(blocks: Sequence[Block], length: int) -> np.ndarray:
    """The first samples of consecutive epochs that fill `blocks`."""
    starts: list[int] = []
    for first, stop, _ in blocks:
        starts += range(max(first, starts[-1] + length if starts else 0), stop - length + 1, length)
    return np.array(starts, dtype=int)


def is_clean(raw: mne.io.BaseRaw, starts: np.ndarray, length: int) -> np.ndarray:
    """(epochs,): whether each touches no bad span, and crosses no join."""
    sfreq, clean = raw.info["sfreq"], np.ones(len(starts), bool)
    for onset_s, duration_s, *_ in filter(lambda marker: marker.is_bad, events_of(raw)):
        clean &= (starts >= round((onset_s + duration_s) * sfreq)) | (
            starts + length <= round(onset_s * sfreq)
        )
    return clean


_MAX_DRIFT_PPM = 2000  # crystals are within about 100; more means that the triggers are not the same events
_APART = "If these people were not recorded together, set analysis.together=false."


@dataclass(frozen=True)
class Clock:
    """A player's time is `offset_s + rate * t`, where t is the first player's."""

    offset_s: float
    rate: float
    residuals_s: np.ndarray  # (triggers,)

    @property
    def drift_ppm(self) -> float:
        return 1e6 * (self.rate - 1)

    @property
    def jitter_s(self) -> float:
        """The triggers' standard deviation about the line. Two of them always lie on it."""
        spare = len(self.residuals_s) - 2
        return float(np.sqrt(np.sum(self.residuals_s**2) / spare)) if spare > 0 else np.nan

    def shared_s(self, own_s: float) -> float:
        return (own_s - self.offset_s) / self.rate


def fit_clocks(parts: Sequence[Part], triggers: Sequence[str] | None, max_jitter_ms: float) -> list[Clock]:
    times_s = _trigger_times(parts, triggers)
    clocks = []
    for part, own_s in zip(parts, times_s, strict=True):
        centred_s, ahead_s = times_s[0] - times_s[0].mean(), own_s - times_s[0]
        # Rounding to samples would swamp a drift that is measured over less than this.
        measurable = np.ptp(centred_s) * _MAX_DRIFT_PPM / 1e6 > 2 / part.raw.info["sfreq"]
        drift = centred_s @ ahead_s / (centred_s @ centred_s) if measurable else 0.0
        offset_s = ahead_s.mean() - drift * times_s[0].mean()
        clock = Clock(float(offset_s), float(1 + drift), ahead_s - offset_s - drift * times_s[0])
        _check(clock, part, parts[0], own_s, max_jitter_ms)
        clocks.append(clock)
    return clocks


def share_triggers(parts: Sequence[Part], triggers: Sequence[str] | None) -> bool:
    """Whether every player has all of `triggers` or, without those, any one marker."""
    shared = set.intersection(*({marker.name for marker in markers_of(part.raw)} for part in parts))
    return shared >= set(triggers) if triggers else bool(shared)


def align(parts: Sequence[Part], clocks: Sequence[Clock]) -> tuple[list[Part], float]:
    """Every channel of every player on the same samples, for the time that all were recording.

    Also returns when that time starts in the first player's file.
    """
    sfreq = min(part.raw.info["sfreq"] for part in parts)
    first = int(np.ceil(max(clock.shared_s(0) for clock in clocks) * sfreq - 1e-6))
    end_s = min(clock.shared_s(part.raw.times[-1]) for part, clock in zip(parts, clocks, strict=True))
    times_s = np.arange(first, int(end_s * sfreq + 1e-6) + 1) / sfreq
    aligned = [_resampled(part, clock, times_s, sfreq) for part, clock in zip(parts, clocks, strict=True)]
    return aligned, first / sfreq


def _resampled(part: Part, clock: Clock, times_s: np.ndarray, sfreq: float) -> Part:
    # Trigger codes cannot be interpolated, and are annotations already.
    markers, raw = events_of(part.raw), part.raw.copy().drop_channels(part.names("stim"))
    if raw.info["sfreq"] > sfreq:
        raw.resample(sfreq)
    places = (clock.offset_s + clock.rate * times_s) * sfreq
    signals = [map_coordinates(signal, [places], order=5, mode="mirror") for signal in raw.get_data()]
    aligned = mne.io.RawArray(np.array(signals), raw.info)
    moved = (
        Event(clock.shared_s(onset_s) - times_s[0], duration_s / clock.rate, name)
        for onset_s, duration_s, name, *_ in markers
    )
    annotate(aligned, moved)
    return replace(part, raw=aligned)


def _trigger_times(parts: Sequence[Part], triggers: Sequence[str] | None) -> np.ndarray:
    """(players, triggers). The nth trigger of a name is the same event in every file."""
    markers = [markers_of(part.raw) for part in parts]
    counts = [Counter(marker.name for marker in own) for own in markers]
    for part, count in zip(parts, counts, strict=True):
        if not count:
            raise UserError(
                f"{part.file} has no triggers, so it cannot be aligned with the other players. Name its "
                "trigger channel with data.read.trigger, or give it an events table in the manifest. "
                f"{_APART}"
            )
        if missing := [name for name in triggers or () if name not in count]:
            raise UserError(
                f"analysis.triggers names '{missing[0]}', which {part.file} does not have. "
                f"Its markers: {some(list(count), 8)}."
            )
    names = list(triggers or (name for name in counts[0] if all(name in count for count in counts)))
    if not names:
        held = "; ".join(
            f"{part.file} has {some(list(count), 8)}" for part, count in zip(parts, counts, strict=True)
        )
        raise UserError(
            f"No marker is in every player's file, so they cannot be aligned: {held}. "
            f"Give the shared triggers one name, in events tables. {_APART}"
        )
    for name in names:
        if len({count[name] for count in counts}) > 1:
            held = ", ".join(
                f"{count[name]} in {part.file}" for part, count in zip(parts, counts, strict=True)
            )
            raise UserError(
                f"The players have unequal numbers of the trigger '{name}': {held}. Pairing them up would be "
                "a guess. Choose other markers with 'analysis.triggers=[NAME]', or list the matching ones in "
                "events tables (the manifest's events column)."
            )
    return np.array([[m.onset_s for name in names for m in own if m.name == name] for own in markers])


def _check(clock: Clock, part: Part, first: Part, own_s: np.ndarray, max_jitter_ms: float) -> None:
    worst = np.abs(clock.residuals_s).argmax()
    if (error_ms := 1000 * abs(clock.residuals_s[worst])) > max_jitter_ms:
        raise UserError(
            f"The triggers of {part.file} do not follow those of {first.file}: the one at "
            f"{own_s[worst]:.2f} s is {error_ms:.0f} ms off, after allowing for offset and drift. Choose "
            "the markers that all amplifiers received at once with 'analysis.triggers=[NAME]', or raise "
            f"analysis.max_jitter_ms. {_APART}"
        )
    if abs(clock.drift_ppm) > _MAX_DRIFT_PPM:
        raise UserError(
            f"By their triggers, {part.file} runs {clock.drift_ppm / 1e4:+.2g}% faster than {first.file}, "
            "which no clock does. Check the sampling rates, or choose other markers with "
            f"analysis.triggers. {_APART}"
        )


def match_epochs(parts: Sequence[Part]) -> tuple[list[Part], pd.DataFrame]:
    """Each player's epochs that everyone kept, in one order, and a table of all epochs.

    Epochs are matched on their number before any were dropped (MNE's `selection`), never on their row.
    """
    origins = _origins(parts)
    labels = [[marker.name for marker in markers_of(part.raw)] for part in parts]
    shared = sorted(set.intersection(*(set(origin.selection) for origin in origins)))
    files = ", ".join(part.file for part in parts)
    if not shared:
        raise UserError(f"No epoch was kept in all of {files}. Set analysis.together=false, or reject fewer.")
    rows = [[origin.selection.index(number) for number in shared] for origin in origins]
    names = [[own[row] for row in kept] for own, kept in zip(labels, rows, strict=True)]
    renumbered = all(origin.selection == tuple(range(len(origin.selection))) for origin in origins)
    if any(own != names[0] for own in names) or (renumbered and len({o.selection for o in origins}) > 1):
        raise UserError(
            f"The epochs of {files} were not numbered from one list of events, so they cannot be matched. "
            "Cut every player's epochs from the same events, or give the continuous recordings."
        )
    table = pd.DataFrame(
        [
            (part.player, row, number, number in shared)
            for part, origin in zip(parts, origins, strict=True)
            for row, number in enumerate(origin.selection)
        ],
        columns=["player", "row", "selection", "matched"],
    )
    return [_kept(*each, names[0]) for each in zip(parts, origins, rows, strict=True)], table


def _origins(parts: Sequence[Part]) -> list[EpochOrigin]:
    origins = [origin for part in parts if (origin := epoch_origin(part.raw))]
    shapes = {(round(origin.tmin_s, 4), origin.n_samples) for origin in origins}
    if len(origins) < len(parts) or len(shapes) > 1 or len({part.raw.info["sfreq"] for part in parts}) > 1:
        raise UserError(
            f"{', '.join(part.file for part in parts)} are not all cut into epochs with one start, length "
            "and rate, so they cannot be matched. Give all players continuous, or all cut in the same way."
        )
    return origins


def _kept(part: Part, origin: EpochOrigin, rows: Sequence[int], names: Sequence[str]) -> Part:
    samples = (origin.n_samples * np.array(rows)[:, None] + np.arange(origin.n_samples)).ravel()
    raw = mne.io.RawArray(part.raw.get_data()[:, samples], part.raw.info)
    raw.info["temp"] = replace(origin, selection=tuple(origin.selection[row] for row in rows))
    length_s = origin.n_samples / raw.info["sfreq"]
    trials = [Event(n * length_s, length_s, name) for n, name in enumerate(names)]
    annotate(raw, [*trials, *(Event(trial.onset_s, 0.0, JOIN) for trial in trials[1:])])
    return replace(part, raw=raw)

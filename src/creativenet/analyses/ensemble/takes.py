"""Which files were recorded together, who is in them, and where each condition's clean epochs lie."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

import mne
import numpy as np
from pydantic import Field

from creativenet.analyses.ensemble.preparation.blocks import Block, find_blocks
from creativenet.errors import UserError
from creativenet.recordings.epochs import epoch_origin
from creativenet.recordings.events import markers_of
from creativenet.recordings.reading import read_study_file
from creativenet.recordings.study import ReadSettings, StudyFile
from creativenet.settings import Settings


@dataclass(frozen=True)
class Seat:
    """One player's place in a take."""

    player: str
    file: StudyFile
    prefix: str | None = None  # of this player's channels, in a file with several caps


@dataclass(frozen=True)
class Take:
    """One stretch of time, and everyone who was recorded during it."""

    name: str
    seats: tuple[Seat, ...]

    @property
    def label(self) -> str | None:
        return self.seats[0].file.label

    def read(self, settings: ReadSettings) -> list["Part"]:
        return [
            Part(
                seat.player,
                seat.file.name,
                read_study_file(seat.file, replace(settings, prefix=seat.prefix or settings.prefix)),
            )
            for seat in self.seats
        ]


@dataclass(frozen=True, eq=False)
class Part:
    """One player's signals in a take."""

    player: str
    file: str
    raw: mne.io.BaseRaw

    def names(self, kind: str) -> list[str]:
        kinds = self.raw.get_channel_types()
        return [name for name, found in zip(self.raw.ch_names, kinds, strict=True) if found == kind]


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


def epoch_starts(
    parts: Sequence[Part], label: str | None, markers: Sequence[str], triggers: Sequence[str], length: int
) -> np.ndarray:
    """First samples of consecutive epochs, the same for all `parts`. No markers: everything."""
    starts: list[int] = []
    for first, stop, _ in condition_blocks(parts, label, markers, triggers):
        starts += range(max(first, starts[-1] + length if starts else 0), stop - length + 1, length)
    return np.array(starts, dtype=int)


def is_clean(raw: mne.io.BaseRaw, starts: np.ndarray, length: int) -> np.ndarray:
    """(epochs,): whether each touches no bad span, and crosses no join."""
    sfreq, clean = raw.info["sfreq"], np.ones(len(starts), bool)
    for onset_s, duration_s, _ in filter(lambda marker: marker.is_bad, markers_of(raw)):
        clean &= (starts >= round((onset_s + duration_s) * sfreq)) | (
            starts + length <= round(onset_s * sfreq)
        )
    return clean

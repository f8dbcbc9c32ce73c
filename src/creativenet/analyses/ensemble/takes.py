"""Which files were recorded at the same time, and who is in them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import mne

from creativenet.errors import UserError
from creativenet.recordings.reading import read_study_file
from creativenet.recordings.study import ReadSettings, StudyFile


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

"""Lab Streaming Layer: EEG from a source that may come and go, and probabilities to whoever listens."""

import logging
import os
import re
import threading
import time
import warnings
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from types import ModuleType
from typing import Any

import mne
import numpy as np

from creativenet.errors import UserError, nearest, require
from creativenet.inference.card import Card, printable
from creativenet.inference.live import Cue
from creativenet.recordings.channels import find_channel, name_channels, reference_name
from creativenet.recordings.events import Event, tidy
from creativenet.recordings.positions import place_channels
from creativenet.recordings.study import ReadSettings
from creativenet.recordings.units import unstated_scale, volts_per


@dataclass(frozen=True, eq=False)
class StreamChannels:
    rows: list[int]
    names: list[str]
    volts: np.ndarray  # (channels,) per number; NaN where the stream states no unit
    reference: str  # as their names state it


def eeg_channels(
    owner: str, labels: Sequence[str], types: Sequence[str], units: Sequence[str], read: ReadSettings
) -> StreamChannels:
    """The EEG among a stream's channels, named by the rules that name a file's. "" stands for unstated."""
    if read.channels and len(read.channels) != len(labels) and not all(labels):
        raise UserError(
            f"data.read.channels has {len(read.channels)} names, and {owner} {len(labels)} channels."
        )
    names = list(read.channels) if read.channels and len(read.channels) == len(labels) else list(labels)
    if not all(names):
        raise UserError(
            f"{owner} does not name its {len(labels)} channels. Give their names in order, as in "
            "'data.read.channels=[Fp1,Fp2,...]'."
        )
    kinds = ["eeg" if kind.lower() in ("", "eeg") else "misc" for kind in types]
    # A stream need not carry the EOG, trigger and spare channels that training set aside.
    known = [*names, *(name[len(read.prefix or "") :] for name in names), *(read.rename or {}).values()]
    present = {
        key: tuple(name for name in getattr(read, key) if find_channel(known, name))
        for key in ("eog", "ecg", "emg", "misc")
    }
    trigger = read.trigger if read.trigger and find_channel(known, read.trigger) else None
    settings = replace(read, trigger=trigger, **present)  # type: ignore[arg-type]
    with mne.use_log_level("error"), warnings.catch_warnings(action="ignore"):
        # Each channel holds its own number, which follows it through renaming and picking.
        raw = mne.io.RawArray(np.arange(len(names), dtype=float)[:, None], mne.create_info(names, 1.0, kinds))
        stated = name_channels(raw, Path(owner), settings, {})
        if "biosemi" in (read.montage or "").lower():  # these montages also rename the pins
            place_channels(raw, Path(owner), settings)
        raw.pick("eeg")
    rows = raw.get_data()[:, 0].astype(int).tolist()
    volts = [volts_per(read.unit) or _volts(units[row]) for row in rows]
    return StreamChannels(
        rows, list(raw.ch_names), np.array(volts), ", ".join(sorted(map(reference_name, stated)))
    )


def _volts(unit: str) -> float:
    """MNE-LSL states a unit as a power of ten."""
    return 10.0 ** int(unit) if re.fullmatch(r"0|-[369]", unit.strip()) else volts_per(unit) or np.nan


SILENCE_S = 3.0  # after this long without a sample, look for the source again
UNIT_S = 2.0  # of signal from which an unstated unit is judged
_ANSWER_S = 5.0
_RESOLVE_S = 1.0  # liblsl asks its KnownPeers only after half a second
_TYPE = "Probabilities"
_CONFIGS = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")

logger = logging.getLogger(__name__)


def library() -> ModuleType:
    return require("mne_lsl.lsl", "lsl")


def quieten() -> None:
    """Keep liblsl's log off the terminal, unless the user has a configuration, which this would hide."""
    if "LSLAPICFG" not in os.environ and not any(Path(name).expanduser().is_file() for name in _CONFIGS):
        try:
            library().set_config_content("[log]\nlevel = -3\n")
        except NotImplementedError:  # an older liblsl of the user's own
            return


class Source:
    """The stream whose name or source id is `name`. `connections` counts how often it was opened anew."""

    def __init__(self, name: str, read: ReadSettings) -> None:
        self.name, self._read, self._lsl = name, read, library()
        self.connections, self.sfreq, self.silent = 0, 0.0, False
        self.channels: list[str] = []
        self.reference = ""
        self._inlet: Any = None
        self._uid, self._offset_s = "", 0.0
        self._quiet_s = 0.0  # spent waiting in vain; time in which this process stood still does not count
        self._source_id: str | None = None
        self._held: list[tuple[np.ndarray, np.ndarray]] = []
        self._seen: set[str] = set()
        self._strangers: set[str] = set()

    def wait(self, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while not self._connect():
            if time.monotonic() > deadline:
                if self.name in self._seen:
                    advice = "It is listed, but does not answer: check the firewall."
                elif self._seen:
                    advice = nearest(self.name, sorted(self._seen))
                else:
                    advice = (
                        "No stream is visible. Start the amplifier's LSL program, and check the firewall."
                    )
                raise UserError(f"The LSL stream '{self.name}' was not found in {timeout_s:g} s. {advice}")

    def pull(self, timeout_s: float) -> tuple[np.ndarray, np.ndarray]:
        """All that has arrived: EEG (channels, samples) in volts, and stamps on this machine's clock."""
        if self._inlet is None or (self._quiet_s > SILENCE_S and not self._waiting()):
            if not self.silent:
                logger.warning("'%s' sends nothing. Waiting for it.", self.name)
            self.silent = True
            self._connect()
        nothing = np.empty((len(self.channels), 0)), np.empty(0)
        if self._inlet is None:
            return nothing
        fresh = []
        try:
            # Asking for one sample returns as soon as it arrives; asking for more would wait them out.
            fresh = self._chunk(timeout_s, 1)
            while fresh and (more := self._chunk(0.0, 4096)):
                fresh += more
            self._offset_s = self._inlet.time_correction(timeout=0.0)
        except TimeoutError:  # the clocks are being compared again; the last offset still serves
            pass
        except RuntimeError:  # liblsl's "lost"
            logger.warning("'%s' dropped out. Waiting for it to return.", self.name)
            self._inlet, self.silent = None, True
            return nothing
        if not fresh:
            self._quiet_s += timeout_s
            return nothing
        if self.silent:
            logger.warning("'%s' is sending again.", self.name)
        self._quiet_s, self.silent = 0.0, False
        self._held += fresh
        return self._in_volts() or nothing

    def close(self) -> None:
        self._inlet = None

    def _waiting(self) -> bool:
        return bool(self._inlet is not None and self._inlet.samples_available)

    def _chunk(self, timeout_s: float, most: int) -> list[tuple[np.ndarray, np.ndarray]]:
        values, stamps = self._inlet.pull_chunk(timeout_s, most)  # views of a buffer that is used again
        return [(values[:, self._rows].T.astype(float), stamps.copy())] if len(stamps) else []

    def _in_volts(self) -> tuple[np.ndarray, np.ndarray] | None:
        values, stamps = (np.concatenate(part, -1) for part in zip(*self._held, strict=True))
        if (unstated := np.isnan(self._volts)).any():
            if len(stamps) < UNIT_S * self.sfreq:
                return None
            self._volts[unstated] = unstated_scale(values[unstated], self.sfreq, Path(self._owner), None)
        self._held = []
        return values * (self._volts[:, None] * self._read.scale), stamps + self._offset_s

    @property
    def _owner(self) -> str:
        return f"The stream '{self.name}'"

    def _connect(self) -> bool:
        streams = self._lsl.resolve_streams(timeout=_RESOLVE_S)
        self._seen |= {printable(stream.name) for stream in streams if stream.stype != _TYPE}
        found = [stream for stream in streams if self.name in (stream.name, stream.source_id)]
        if len(found) > 1 and not self.connections:
            ids = ", ".join(printable(f"'{one.source_id}' on {one.hostname}") for one in found)
            raise UserError(f"{len(found)} streams are called '{self.name}'. Give one's source id: {ids}.")
        # Another person's amplifier may have the same name: it must not stand in for the one that is away.
        found = [stream for stream in found if stream.source_id == self._source_id] or [
            stream for stream in found if stream.uid not in self._strangers
        ]
        if len(found) != 1:
            return False
        # liblsl's own recovery needs a source id, and would hide the gap.
        inlet = self._lsl.StreamInlet(found[0], recover=False)
        try:
            inlet.open_stream(timeout=_ANSWER_S)
            info, offset_s = inlet.get_sinfo(timeout=_ANSWER_S), inlet.time_correction(timeout=_ANSWER_S)
        except (TimeoutError, RuntimeError):
            return False
        if not self._waiting():  # else the old connection woke up meanwhile, and has lost nothing
            if self._inlet is None or info.uid != self._uid:
                self._describe(info)
                self._strangers = {stream.uid for stream in streams} - {info.uid}
            self._inlet, self._offset_s = inlet, offset_s
        self._quiet_s = 0.0
        return True

    def _describe(self, info: Any) -> None:
        if isinstance(info.dtype, str) or not (info.sfreq or self._read.rate_hz):
            raise UserError(f"{self._owner} holds markers or has no regular rate. Give the EEG as --source.")
        fields = {field: _field(info, field) for field in ("label", "type", "unit")}
        eeg = eeg_channels(self._owner, fields["label"], fields["type"], fields["unit"], self._read)
        self.sfreq, self.channels = self._read.rate_hz or info.sfreq, eeg.names
        self._rows, self._volts, self.reference = eeg.rows, eeg.volts, eeg.reference
        self._uid, self._source_id = info.uid, info.source_id
        self._held = []
        self.connections += 1


class MarkerSource:
    """The markers of the stream whose name or source id is `name`: texts or numbers, in its first channel.

    A thread listens, because looking for a stream that has dropped out would hold up the EEG.
    """

    def __init__(self, name: str) -> None:
        self.name, self._lsl = name, library()
        self._cues: deque[Cue] = deque()
        self._stop = threading.Event()
        self._thread: threading.Thread | None = None

    def wait(self, timeout_s: float) -> None:
        deadline = time.monotonic() + timeout_s
        while (opened := self._open()) is None:
            if time.monotonic() > deadline:
                raise UserError(
                    f"No single marker stream '{self.name}' was found in {timeout_s:g} s. Start the program "
                    "that gives the cues, and check the stream's name or source id."
                )
        self._thread = threading.Thread(target=self._listen, args=(opened,), daemon=True)
        self._thread.start()

    def cues(self) -> list[Cue]:
        """Those that have arrived since the last call, with stamps on this machine's clock."""
        return [self._cues.popleft() for _ in range(len(self._cues))]

    def close(self) -> None:
        self._stop.set()
        if self._thread:
            self._thread.join()

    def _open(self) -> tuple[Any, float] | None:
        streams = self._lsl.resolve_streams(timeout=_RESOLVE_S)
        found = [stream for stream in streams if self.name in (stream.name, stream.source_id)]
        if len(found) != 1:
            return None
        inlet = self._lsl.StreamInlet(found[0], recover=False)
        try:
            inlet.open_stream(timeout=_ANSWER_S)
            return inlet, inlet.time_correction(timeout=_ANSWER_S)
        except (TimeoutError, RuntimeError):
            return None

    def _listen(self, opened: tuple[Any, float] | None) -> None:
        previous = ""
        while not self._stop.is_set():
            if opened is None:
                opened = self._open()
                continue
            inlet, offset_s = opened
            try:
                values, stamp = inlet.pull_sample(timeout=0.1)
                if stamp is not None:
                    # A trigger channel with a regular rate repeats its code, and rests at 0.
                    for marker in tidy([Event(1.0, 0.0, str(values[0]))]):
                        if not inlet.sfreq or marker.name not in (previous, "0"):
                            self._cues.append(Cue(stamp + offset_s, marker.name))
                        previous = marker.name
                opened = inlet, inlet.time_correction(timeout=0.0)
            except TimeoutError:  # the last offset still serves
                pass
            except RuntimeError:
                logger.warning("'%s' dropped out. Waiting for it to return.", self.name)
                opened = None


def open_outlet(name: str, source: str, card: Card) -> Any:
    """One channel for each class, or for the rating. Its rate is irregular, because steps may be skipped."""
    lsl = library()
    info = lsl.StreamInfo(name, _TYPE, len(card.classes), 0.0, "float32", f"{name} of {source}")
    info.set_channel_names([label if card.target else f"p_{label}" for label in card.classes])
    about = info.desc.append_child("decoder")
    about.append_child_value("description", card.describe())
    about.append_child_value("warnings", card.warning_codes)
    return lsl.StreamOutlet(info)


def _field(info: Any, name: str) -> list[str]:
    values, channel = [], info.desc.child("channels").child("channel")
    while not channel.empty():
        values.append(channel.child_value(name).strip())
        channel = channel.next_sibling("channel")
    return values if len(values) == info.n_channels else [""] * info.n_channels

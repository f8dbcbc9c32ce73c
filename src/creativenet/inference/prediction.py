"""A decoder on a whole recording: where its windows lie, how it is aligned, and the table of predictions.

Warns
-----
event_locked
    The decoder was trained on one window for each event, and is given sliding windows. Use `--at-markers`.
"""

import logging
import math
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.errors import UserError, nearest, some
from creativenet.inference.card import Card, codes_of, printable
from creativenet.inference.training_data import original_of, rereferenced, screen
from creativenet.models.contract import Arrays, Fitted, part
from creativenet.preprocessing.cache import CleanRecording, CleanStudy
from creativenet.preprocessing.load import clean_file
from creativenet.preprocessing.step import Step
from creativenet.recordings.events import Event
from creativenet.recordings.layouts.folders import events_beside
from creativenet.recordings.limits import is_folder_format
from creativenet.recordings.study import ReadSettings, StudyFile
from creativenet.windows import Signals, Windows
from creativenet.windows.cutting import touches_bad, window_starts
from creativenet.windows.trials import blocks_of

if TYPE_CHECKING:
    from creativenet.recordings.from_mne import Recorded


BATCH_VALUES = 1 << 22  # signal values in memory at a time
OK, CALIBRATION = "ok", "calibration"  # a window's status, unless a bad span or the signal's range names it

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the user has chosen to align on."""

    subject: str | None = None  # use the alignment that the decoder holds for them
    seconds: float | None = None  # align on the opening stretch
    recording: "Recorded | None" = None  # align on this, or on its opening `seconds`

    def settled(self, card: Card, sha256: str | None = None) -> "Calibration":
        """Checked, and with the default where the user chose nothing. `sha256` is the recording's."""
        aligned, measured = card.aligned, self.seconds is not None or self.recording is not None
        if aligned is None:
            if measured or self.subject is not None:
                raise UserError(
                    "This decoder was trained with align=none, so it takes no --calibrate, --calibration or "
                    "--subject. Leave them out, or train with align=calibration."
                )
            return self
        if self.subject is not None and measured:
            raise UserError("--subject uses a stored alignment, and calibration measures one. Choose one.")
        if self.subject is not None and self.subject not in aligned.subjects:
            raise UserError(
                f"The decoder holds no alignment for --subject {self.subject}. "
                f"{nearest(self.subject, aligned.subjects)} For a new person, use --calibrate SECONDS."
            )
        if self.seconds is not None and not card.windows.length_s <= self.seconds < math.inf:
            raise UserError(
                f"--calibrate {self.seconds:g} holds no window. Give {card.windows.length_s:g} s or more."
            )
        if measured or self.subject is not None:
            return self
        known = [subject for subject, hashes in aligned.subjects.items() if sha256 in hashes]
        personal = len(aligned.subjects) == 1 and (
            aligned.personal or tuple(aligned.subjects) == card.origin.subjects
        )
        if subjects := known or (list(aligned.subjects) if personal else []):
            advice = "" if known else " For another person or another day, use --calibrate SECONDS."
            logger.info("Using the stored alignment of %s.%s", printable(subjects[0]), advice)
            return replace(self, subject=subjects[0])
        if aligned.personal:
            raise UserError(
                f"This decoder has a personal part for each of {len(aligned.subjects)} people. Say whose "
                f"recording it is, as in --subject {printable(next(iter(aligned.subjects)))}. For a new "
                "person, use --calibrate SECONDS, which takes the shared part alone."
            )
        seconds = card.calibration_s
        logger.info("Calibrating on the first %g s, which get no prediction. See --calibrate.", seconds)
        return replace(self, seconds=seconds)


def checked_step(card: Card, step_s: float | None) -> float:
    if step_s is not None and not (math.isfinite(step_s) and step_s * card.sfreq >= 1):
        raise UserError(
            f"A step of {step_s:g} s is not possible. Give one sample ({1 / card.sfreq:g} s) or more."
        )
    return step_s or card.step_s


def place_windows(
    study: CleanStudy, card: Card, step_s: float | None = None, markers: bool | Sequence[str] = False
) -> Windows:
    """Windows of the study's one recording: sliding from its start, or cut at `markers` as training did.

    None is left out. In the table, `bad` names the bad span that a window touches, and `label` its marker.
    """
    (recording,), length = study.recordings, card.geometry.n_samples
    duration_s, step = recording.n_samples / study.sfreq, checked_step(card, step_s)
    if markers:
        settings, blocks = (
            replace(card.windows, step_s=step_s or card.windows.step_s),
            _marked(study, card, markers),
        )
    else:
        settings, blocks = replace(card.windows, start_s=0.0, step_s=step), [Event(0.0, duration_s, "")]
    starts = [window_starts(recording, block, study.sfreq, length, settings) for block in blocks]
    start = np.concatenate(starts)
    if not len(start):
        where = "at its markers" if markers else f"in its {duration_s:.3g} s"
        raise UserError(
            f"{recording.name} has no room {where} for one of the decoder's {card.windows.length_s:g} s "
            "windows. Use a longer recording, or train with a shorter data.windows.length_s."
        )
    bad = np.full(len(start), "", object)
    for name in sorted({span.name for span in recording.bad_spans}):
        spans = tuple(span for span in recording.bad_spans if span.name == name)
        bad[touches_bad(replace(recording, bad_spans=spans), study.sfreq, start, length)] = name
    label = np.repeat([block.name for block in blocks], [len(part) for part in starts])
    table = pd.DataFrame(
        {"recording": recording.name, "start": start, "stop": start + length, "label": label, "bad": bad}
    )
    return Windows(study, table.sort_values("start", kind="stable", ignore_index=True), (), card.windows)


def _marked(study: CleanStudy, card: Card, markers: bool | Sequence[str]) -> list[Event]:
    (recording,) = study.recordings
    names = card.markers if isinstance(markers, bool) else [markers] if isinstance(markers, str) else markers
    if blocks := list(blocks_of(recording, study.sfreq, {str(name): str(name) for name in names})):
        return blocks
    if markers is True and card.whole_files:
        return [Event(0.0, recording.n_samples / study.sfreq, "")]
    present = sorted({event.name for event in recording.events})
    raise UserError(
        f"{recording.name} has none of the markers {some(list(map(str, names)), 8)}; it has "
        f"{some(present, 8) or 'no markers'}. Name others with --markers, give a table with --events, or "
        "leave these options out for sliding windows."
    )


class Smoother:
    """An exponential moving average with the time constant `smooth_s`, over steps that may be uneven."""

    def __init__(self, smooth_s: float | None) -> None:
        if smooth_s is not None and not 0 <= smooth_s < math.inf:
            raise UserError(f"--smooth {smooth_s:g} is not a time. Give seconds, or 0 for no smoothing.")
        self._smooth_s = smooth_s
        self._last: tuple[float, np.ndarray] | None = None

    def __call__(self, time_s: float, probabilities: np.ndarray) -> np.ndarray:
        if self._smooth_s and self._last:
            kept = math.exp(-(time_s - self._last[0]) / self._smooth_s)
            probabilities = kept * self._last[1] + (1 - kept) * probabilities
        self._last = time_s, probabilities
        return probabilities


class Predictor(Protocol):
    """What is needed of a `Decoder`."""

    @property
    def card(self) -> Card: ...
    @property
    def arrays(self) -> Arrays: ...
    @property
    def steps(self) -> dict[str, Step]: ...
    @property
    def fitted(self) -> Fitted: ...
    def probabilities(self, signals: np.ndarray, reference: Arrays | None = None) -> np.ndarray: ...
    def stored_reference(self, subject: str) -> Arrays: ...


@dataclass(frozen=True, eq=False)
class Predictions:
    table: pd.DataFrame
    recording: CleanRecording
    warning_codes: str  # the decoder's, and those about this recording


def predict_recording(
    decoder: Predictor,
    recorded: "Recorded",
    read: ReadSettings,
    calibration: Calibration,
    *,
    step_s: float | None = None,
    markers: bool | Sequence[str] = False,
    events: Path | str | None = None,
    smooth_s: float | None = None,
) -> Predictions:
    """A window on a bad span keeps its row and gets no prediction: the run scored no such window."""
    card, smoother = decoder.card, Smoother(smooth_s)
    checked_step(card, step_s)
    markers = markers or list(getattr(recorded, "event_id", ())) or events is not None
    study = _cleaned(decoder, recorded, read, events)
    (recording,) = study.recordings
    windows = place_windows(study, card, step_s, markers)
    original = trained_on(decoder, study, recording)
    calibration = calibration.settled(card, original or recording.sha256)
    reference = given_reference(decoder, calibration, read)
    bad = windows.table["bad"].to_numpy(object, copy=True)
    if calibration.seconds and not reference:
        stretch = _stretch(card, place_windows(study, card, None, markers), calibration.seconds)
        reference = alignment(decoder, stretch.read(np.arange(len(stretch))))
        bad[windows.table["start"] < round(calibration.seconds * card.sfreq)] = CALIBRATION
    rows = np.flatnonzero(bad == "")
    if not len(rows):
        raise UserError(
            f"No window of {recording.name} can be predicted ({', '.join(sorted(set(bad)))}). "
            f"{'Shorten --calibrate, or use' if CALIBRATION in bad else 'Use'} a longer or cleaner recording."
        )
    bad[rows], outside = screen(card, windows, rows)
    caveats = [*study.caveats, *outside, *_misuse(card, recording.name, bool(original), bool(markers))]
    for note in study.notes:
        logger.info("%s", note)
    for caveat in caveats:
        logger.warning("Warning (%s): %s", caveat.code, caveat.message)
    onsets_s = windows.table["start"].to_numpy() / card.sfreq
    values = np.full((len(bad), len(card.classes)), np.nan)
    values[bad == ""] = outputs(decoder, windows, np.flatnonzero(bad == ""), reference)
    finite = np.isfinite(values).all(1)
    bad[(bad == "") & ~finite] = "BAD_undefined"
    for row in np.flatnonzero(finite):
        values[row] = smoother(onsets_s[row], values[row])
    answers = {
        "predicted": np.where(finite, np.array(card.classes, object)[values.argmax(1)], ""),
        **{f"p_{name}": column for name, column in zip(card.classes, values.T, strict=True)},
    }
    codes = codes_of([*card.warnings, *caveats])
    columns = {
        "onset_s": onsets_s,
        "duration_s": card.geometry.n_samples / card.sfreq,
        **({"predicted": values[:, 0]} if card.target else answers),
        "status": np.where(bad == "", OK, bad),
        **({"marker": windows.table["label"]} if markers else {}),
        **({"warnings": codes} if codes else {}),
    }
    return Predictions(pd.DataFrame(columns), recording, codes)


def outputs(decoder: Predictor, windows: Windows, rows: np.ndarray, reference: Arrays | None) -> np.ndarray:
    """(rows, classes) probabilities or (rows, 1) values, with a batch of windows in memory at a time."""
    card = decoder.card
    size = max(1, BATCH_VALUES // (len(card.channels) * card.geometry.n_samples))
    batches = (rows[start : start + size] for start in range(0, len(rows), size))
    found = [decoder.probabilities(windows.read(batch), reference) for batch in batches]
    return np.concatenate([np.empty((0, len(card.classes))), *found])


def trained_on(decoder: Predictor, study: CleanStudy, recording: CleanRecording) -> str | None:
    """The hash of the training recording whose signal `recording` holds, if any."""
    return original_of(study, recording, decoder.card.origin.recordings, part("landmarks", decoder.arrays))


def alignment(decoder: Predictor, signals: np.ndarray) -> Arrays:
    """The `reference` of the person from whom these (windows, channels, samples) come."""
    return decoder.fitted.reference(Signals(rereferenced(decoder.card, signals)), np.arange(len(signals)))


def given_reference(decoder: Predictor, calibration: Calibration, read: ReadSettings) -> Arrays | None:
    """The alignment, where it is stored or comes from a recording of its own."""
    if calibration.subject is not None:
        return decoder.stored_reference(calibration.subject)
    if calibration.recording is None:
        return None
    study, card = _cleaned(decoder, calibration.recording, read, None), decoder.card
    names = {event.name for event in study.recordings[0].events}
    markers = list(getattr(calibration.recording, "event_id", ())) or (
        card.windows.step_s is None and bool(names & set(card.markers))
    )
    stretch = _stretch(card, place_windows(study, card, None, markers), calibration.seconds)
    rows = np.arange(len(stretch))
    if outside := screen(card, stretch, rows)[1]:
        raise UserError(f"The calibration recording cannot be aligned on. {outside[0].message}")
    return alignment(decoder, stretch.read(rows))


def _stretch(card: Card, windows: Windows, seconds: float | None) -> Windows:
    """The good windows of the first `seconds`."""
    table = windows.table
    last = round(seconds * card.sfreq) if seconds else np.inf
    rows = np.flatnonzero((table["bad"] == "") & (table["stop"] <= last))
    if not len(rows):
        raise UserError(
            f"The calibration stretch of {table['recording'][0]} holds no whole window clear of bad spans. "
            "Lengthen it with --calibrate SECONDS, or give another recording with --calibration."
        )
    return windows.subset(rows)


def _cleaned(
    decoder: Predictor, recorded: "Recorded", read: ReadSettings, events: Path | str | None
) -> CleanStudy:
    table = None if events is None else Path(events).expanduser()
    if table and not table.is_file():
        raise UserError(f"--events {table} is not a file. Check the path.")

    def clean(file: StudyFile, settings: ReadSettings) -> CleanStudy:
        return clean_file(
            file, settings, decoder.steps, decoder.card.sfreq, decoder.card.channels, decoder.card.markers
        )

    if isinstance(recorded, Path | str):
        path = Path(recorded).expanduser()
        if path.is_dir() and not is_folder_format(path):
            raise UserError(f"{path} is a folder. Give one recording at a time.")
        return clean(StudyFile(path, path.name, "", events=table or events_beside(path)), read)
    from creativenet.recordings.from_mne import save_signal

    with tempfile.TemporaryDirectory() as folder:
        path = save_signal(recorded, Path(folder), "recording")
        as_fif = replace(read, unit=None, rate_hz=None, channels=None, stream=None, cnt_format=None)
        return clean(StudyFile(path, "The recording", "", events=table), as_fif)


def _misuse(card: Card, name: str, trained: bool, at_markers: bool) -> Iterator[Caveat]:
    if trained:
        yield Caveat(
            "trained_on",
            f"The decoder was trained on the signal of {name}, or on part of it. Agreement with its labels "
            "says nothing about new data.",
        )
    if card.windows.step_s is None and not at_markers:
        yield Caveat(
            "event_locked",
            "The decoder was trained on one window per event, and its score does not hold for sliding "
            "windows. To cut them as training did, use --at-markers.",
        )

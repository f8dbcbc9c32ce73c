"""A decoder on a whole recording.

Warns
-----
event_locked
    The decoder was trained on one window for each event, and is given sliding windows. Use `--at-markers`.
"""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.inference.amplitude import amplitude_of, check_amplitude
from creativenet.inference.calibration import Calibration
from creativenet.inference.predict.placing import checked_step, place_windows
from creativenet.inference.smoothing import Smoother
from creativenet.inference.storage.card import Card
from creativenet.models.contract import Arrays, Fitted
from creativenet.preprocessing.cleaned import CleanRecording, CleanStudy
from creativenet.preprocessing.load import clean_file
from creativenet.preprocessing.step import Step
from creativenet.recordings.layouts.folders import events_beside
from creativenet.recordings.limits import is_folder_format
from creativenet.recordings.study import ReadSettings, StudyFile
from creativenet.windows import Windows

if TYPE_CHECKING:
    from creativenet.recordings.from_mne import Recorded

BATCH_VALUES = 1 << 22  # signal values in memory at a time
OK, CALIBRATION = "ok", "calibration"  # a window's status, unless that is the name of a bad span

logger = logging.getLogger(__name__)


class Predictor(Protocol):
    """What is needed of a `Decoder`."""

    @property
    def card(self) -> Card: ...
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
    trained_on: bool  # whether the decoder was fitted on some of this recording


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
    calibration = calibration.settled(card, recording.sha256)
    reference = given_reference(decoder, calibration, read)
    bad = windows.table["bad"].to_numpy(object, copy=True)
    if calibration.seconds and not reference:
        reference = _measured(decoder, place_windows(study, card, None, markers), calibration.seconds)
        bad[windows.table["start"] < round(calibration.seconds * card.sfreq)] = CALIBRATION
    rows = np.flatnonzero(bad == "")
    if not len(rows):
        raise UserError(
            f"No window of {recording.name} can be predicted ({', '.join(sorted(set(bad)))}). "
            f"{'Shorten --calibrate, or use' if CALIBRATION in bad else 'Use'} a longer or cleaner recording."
        )
    onsets_s = windows.table["start"].to_numpy() / card.sfreq
    probabilities = np.full((len(bad), len(card.classes)), np.nan)
    size = max(1, BATCH_VALUES // (len(card.channels) * card.geometry.n_samples))
    for batch in np.split(rows, range(size, len(rows), size)):
        probabilities[batch] = decoder.probabilities(windows.read(batch), reference)
    finite = np.isfinite(probabilities).all(1)
    bad[(bad == "") & ~finite] = "BAD_undefined"
    for row in np.flatnonzero(finite):
        probabilities[row] = smoother(onsets_s[row], probabilities[row])
    columns = {
        "status": np.where(bad == "", OK, bad),
        **({"marker": windows.table["label"]} if markers else {}),
    }
    result = Predictions(
        prediction_table(card, onsets_s, probabilities, columns),
        recording,
        recording.sha256 in card.origin.recordings,
    )
    check_amplitude(recording.name, amplitude_of(windows, rows), card.amplitude_v)
    _remark(card, study, result, bool(markers))
    return result


def prediction_table(card: Card, onsets_s: np.ndarray, probabilities: np.ndarray, more: dict) -> pd.DataFrame:
    """`probabilities` is (windows, classes), and NaN where there is no prediction.

    For a rating it is (windows, 1), and `predicted` holds its values.
    """
    best = np.array(card.classes, object)[probabilities.argmax(1)]
    answers = {
        "predicted": np.where(np.isfinite(probabilities).all(1), best, ""),
        **{f"p_{name}": column for name, column in zip(card.classes, probabilities.T, strict=True)},
    }
    return pd.DataFrame(
        {
            "onset_s": onsets_s,
            "duration_s": card.geometry.n_samples / card.sfreq,
            **({"predicted": probabilities[:, 0]} if card.target else answers),
            **more,
            **({"warnings": card.warning_codes} if card.warnings else {}),
        }
    )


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
    return _measured(decoder, place_windows(study, card, None, markers), calibration.seconds)


def _measured(decoder: Predictor, windows: Windows, seconds: float | None) -> Arrays:
    table = windows.table
    last = round(seconds * decoder.card.sfreq) if seconds else np.inf
    rows = np.flatnonzero((table["bad"] == "") & (table["stop"] <= last))
    if not len(rows):
        raise UserError(
            f"The calibration stretch of {table['recording'][0]} holds no whole window clear of bad spans. "
            "Lengthen it with --calibrate SECONDS, or give another recording with --calibration."
        )
    return decoder.fitted.reference(windows.subset(rows), np.arange(len(rows)))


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


def _remark(card: Card, study: CleanStudy, result: Predictions, at_markers: bool) -> None:
    name = result.recording.name
    for note in study.notes:
        logger.info("%s", note)
    for caveat in study.caveats:
        logger.warning("Warning (%s): %s", caveat.code, caveat.message)
    if result.trained_on:
        logger.warning(
            "Warning (trained_on): the decoder was trained on %s, or on part of it. Agreement with its "
            "labels says nothing about new data.",
            name,
        )
    if card.windows.step_s is None and not at_markers:
        logger.warning(
            "Warning (event_locked): the decoder was trained on one window per event, and its score does not "
            "hold for sliding windows. To cut them as training did, use --at-markers."
        )

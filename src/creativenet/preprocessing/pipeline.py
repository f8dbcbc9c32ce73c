"""Running the steps: on a recording in memory, or on a stream, chunk by chunk, with the same result."""

import warnings
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from creativenet.code_identity import code_identity
from creativenet.errors import UserError, some
from creativenet.files import plain
from creativenet.preprocessing.step import Log, Processor, Raw, Step, find, good_rows, rows_of, samples
from creativenet.preprocessing.steps import SHIPPED
from creativenet.preprocessing.steps.amplitude import AmplitudeGate, Gate, Marker, StillGate
from creativenet.preprocessing.steps.asr import Repairer
from creativenet.preprocessing.steps.bad_channels import Interpolate
from creativenet.preprocessing.steps.broken_channels import BrokenChannels
from creativenet.preprocessing.steps.filters import Notch
from creativenet.preprocessing.steps.reference import Reference
from creativenet.preprocessing.steps.resampling import Resample

LEFT_BAD = "remaining_bad_channels"  # the log's entry for channels that were still bad after the last step


def apply_steps(raw: Raw, steps: Mapping[str, Step], copy: bool = True) -> tuple[Raw, dict[str, Log]]:
    """The cleaned recording, and what each step found. With `copy=False`, `raw` is used up.

    Every channel stays, in its place and in step with the EEG. Rejected spans become BAD_ annotations.
    No bad EEG channel is left: each is interpolated or, where that is impossible, retyped as misc.
    """
    import mne

    log = {}
    with mne.use_log_level("error"), warnings.catch_warnings():
        # Convergence and filter lengths are reported in the log, and the result is checked below.
        warnings.filterwarnings("ignore", module=r"mne|mne_icalabel|meegkit|sklearn")
        raw = (raw.copy() if copy else raw).load_data()
        _check(raw, "The recording")
        for name, step in steps.items():
            try:
                raw, log[name] = step.apply(raw)
            except UserError as error:
                raise UserError(f"preprocess.{name}: {error}") from None
            _check(raw, f"After preprocess.{name}, the recording")
        if len(good_rows(raw)) < len(rows_of(raw, "eeg")):
            raw, log[LEFT_BAD] = Interpolate().apply(raw)
    return raw, plain(log)


def steps_key(steps: Mapping[str, Step]) -> list[object]:
    """The steps as part of a cache key. A user's own is also known by its source, so edits take effect."""
    return [
        [name, type(step).__name__ if type(step) in SHIPPED.values() else code_identity(type(step)), step]
        for name, step in steps.items()
    ]


def logged(logs: Iterable[tuple[str, Mapping[str, Log]]], kind: str) -> list[str]:
    """Each sentence that a step logged under `kind`, once. `logs` are those of `apply_steps`, with a name."""
    everyone: set[str] = set()
    owners: dict[tuple[str, str], dict[str, None]] = {}
    for name, by_step in logs:
        everyone.add(name)
        for step, log in by_step.items():
            if kind in log:
                owners.setdefault((step, log[kind]), {})[name] = None
    return [
        f"{'Cleaning' if step == LEFT_BAD else f'preprocess.{step}'}, in "
        f"{'every recording' if len(names) == len(everyone) > 1 else some(list(names))}: {sentence}"
        for (step, sentence), names in owners.items()
    ]


def require_channels(owner: str, channels: Sequence[str], wanted: Sequence[str]) -> None:
    if missing := [name for name in wanted if not find([name], channels)]:
        raise UserError(
            f"{owner} lacks {len(missing)} of the {len(wanted)} EEG channels used in training: "
            f"{some(missing, 12)}. Its usable EEG channels are {some(channels, 12)}. "
            "Record with the same cap, or train on recordings with the channels that both have."
        )


def needs_new_average(steps: Mapping[str, Step], channels: Sequence[str], kept: Sequence[str]) -> bool:
    """An average over channels that only some recordings have would tell a model which one it sees."""
    references = [step.to for step in steps.values() if isinstance(step, Reference)]
    return references[-1:] == ["average"] and 1 < len(kept) < len(channels)


def _check(raw: Raw, subject: str) -> None:
    rows = good_rows(raw)
    if not rows:
        raise UserError(f"{subject} has no good EEG channel. See its channels with 'creativenet inspect'.")
    for row in rows:
        if not np.isfinite(samples(raw)[row]).all():
            raise UserError(
                f"{subject} holds NaN or infinite values in channel {raw.ch_names[row]}. "
                "Mark the channel as bad, or fix the values."
            )


def check_live(steps: Mapping[str, Step]) -> None:
    """Refuse steps that need samples from the future."""
    if late := [f"preprocess.{name}" for name, step in steps.items() if not step.runs_live]:
        raise UserError(
            f"{', '.join(late)} cannot run live: {'they need' if len(late) > 1 else 'it needs'} samples "
            "that have not arrived yet. Train with preprocess=causal."
        )


class LiveCleaner:
    """The live counterpart of `clean_file`: call it with each (channels, samples) chunk, in volts.

    `sfreq` and `channels` are the stream's rate and all of its EEG channels; `to_sfreq` and `to_channels`
    are those of the training study. A call gives float32 (to_channels, samples), perhaps with no sample:
    resampling holds back `resampling.LOOK_AHEAD` of them. After a gap or a NaN, make a new cleaner, as
    offline cleaning starts afresh after a gap, and let it `inherit`.

    `gates` watch `to_channels` as well, after the opening repairs, reference and notch. With any gate, a
    signal that is flat is bad too.
    """

    def __init__(
        self,
        steps: Mapping[str, Step],
        sfreq: float,
        channels: Sequence[str],
        to_sfreq: float,
        to_channels: Sequence[str],
        gates: Sequence[AmplitudeGate] = (),
    ) -> None:
        check_live(steps)
        self._processors: list[Processor] = []
        self._to_sfreq, self._watch_at, watched = to_sfreq, 0, channels
        raw_sfreq = sfreq
        self._gates = [Gate(gate, sfreq) for gate in gates]
        for at, step in enumerate(steps.values()):
            self._processors.append(step.live(sfreq, channels))
            sfreq, channels = step.output(sfreq, channels)
            if at == self._watch_at and isinstance(step, BrokenChannels | Reference | Notch):
                self._watch_at, watched = at + 1, channels
        processors: Sequence[object] = self._processors
        self._markers = [one for one in processors if isinstance(one, Marker)]
        gated = gates or any(isinstance(marker, Gate) for marker in self._markers)
        self._still = [StillGate(raw_sfreq)] if gated else []
        require_channels("The stream", channels, to_channels)
        rows, self._watched = find(to_channels, channels), find(to_channels, watched)
        self._processors += [lambda chunk: chunk[rows], Resample(to_sfreq).live(sfreq, to_channels)]
        if needs_new_average(steps, channels, to_channels):
            self._processors.append(Reference("average").live(to_sfreq, to_channels))

    def __call__(self, chunk: np.ndarray) -> np.ndarray:
        chunk = np.asarray(chunk, dtype=float)
        for still in self._still:
            still(chunk)
        for at, process in enumerate(self._processors):
            for gate in self._gates if at == self._watch_at else ():
                gate(chunk[self._watched])
            chunk = process(chunk)
        return chunk.astype(np.float32)

    def bad(self, start: int, stop: int, gates: bool = True) -> str:
        """The name of a bad span among these cleaned samples, or "". The steps' own are those of a file."""
        for markers in (self._markers, [*self._gates, *self._still] if gates else []):
            if found := [marker.name for marker in markers if marker.touches(start, stop, self._to_sfreq)]:
                return max(found)
        return ""

    def forget(self, before: int) -> None:
        """Drop the bad spans that end well before this cleaned sample."""
        for marker in (*self._markers, *self._gates, *self._still):
            marker.forget(before / self._to_sfreq - 1)

    def inherit(self, earlier: "LiveCleaner") -> None:
        """Take over ASR's calibration, if the rate and the channels are still the same."""
        for new, old in zip(self._markers, earlier._markers, strict=True):
            both = isinstance(new, Repairer) and isinstance(old, Repairer)
            if both and (new.sfreq, new.channels) == (old.sfreq, old.channels):  # type: ignore[attr-defined]
                new.learnt = old.learnt  # type: ignore[attr-defined]

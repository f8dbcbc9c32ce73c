"""A trigger or a stimulator that leaks into the EEG. It shows at the event, sooner than a cortex answers.

Warns
-----
crosstalk
    The audit found that the EEG's jump at the event predicts the labels, before the cortex can respond. A
    trigger or a stimulator may leak into the EEG. Interpolate over the pulse before any filter.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from creativenet.auditing.artefacts import Artefact, over_files, shared_channels
from creativenet.auditing.case import Case
from creativenet.auditing.check import Check
from creativenet.preprocessing.step import Log, Raw, Step, samples
from creativenet.recordings.epochs import epoch_origin
from creativenet.recordings.events import events_of
from creativenet.windows import Windows

_BEFORE_S, _EARLY_S = 0.01, 0.03
_CLEAR_S = 0.1  # after the event: a pulse and its ringing have died down


def _events(windows: Windows) -> np.ndarray:
    """For each window, the sample of its trial's event, counted from the window's start."""
    study, table = windows.study, windows.table
    tmin = table["recording"].map({one.name: (one.epoch_s or (0.0,))[0] for one in study.recordings})
    first = table.groupby("block")["start"].transform("min") - table["start"]
    return np.asarray((first - (windows.settings.start_s + tmin.astype(float)) * study.sfreq).round(), int)


def artefact(case: Case) -> Artefact | Check:
    """The sign is the uncleaned EEG's jump within 30 ms of the event, and 0 in a window without its event."""
    windows = case.windows
    sfreq, at = windows.study.sfreq, _events(windows)
    holds = (at > -_CLEAR_S * sfreq) & (at < windows.geometry.n_samples)
    holds &= (
        ~windows.table["recording"]
        .isin([one.name for one in windows.study.recordings if not one.events])
        .to_numpy()
    )
    if not holds.any():
        return Check("crosstalk", "not_applicable", "No window holds a marker.")
    early = max(round(_EARLY_S * sfreq), 2)
    table = windows.table.assign(start=windows.table["start"] + at - early)[holds]
    around = replace(windows, table=table, settings=replace(windows.settings, length_s=2 * early / sfreq))
    found = over_files(around, case.data, shared_channels(windows, "eeg"), _jumps, baseline_s=0)
    jumps = np.zeros((len(windows), *found.shape[1:]))
    jumps[holds] = found
    # One pulse reaches every channel, so their mean shows it where each alone is too noisy.
    signs = {"onset": [jumps.reshape(len(jumps), -1), jumps.mean(axis=1)]}
    advice = "Send one trigger code for all trials, or interpolate over the pulse before any filter."
    return Artefact("crosstalk", "the trigger", signs, partial(_without, case=case), advice)


def _jumps(pieces: np.ndarray) -> np.ndarray:
    """(windows, channels, samples) centred on the event -> (windows, channels, 2): early and later rise."""
    half = pieces.shape[2] // 2
    before, *after = np.array_split(pieces, [half - 1, half + half // 2], axis=2)
    return np.dstack([(part - before[:, :, -1:]).mean(axis=2) for part in after])


@dataclass(frozen=True)
class _Bridge(Step):
    """Draws a straight line over the time just after each of `markers`, before a filter can ring with it."""

    markers: tuple[str, ...] = ()

    def apply(self, raw: Raw) -> tuple[Raw, Log]:
        sfreq, origin, signal = raw.info["sfreq"], epoch_origin(raw), samples(raw)
        for event in events_of(raw):
            at_s = event.onset_s - (origin.tmin_s if origin else 0)
            first, last = max(round((at_s - _BEFORE_S) * sfreq) - 1, 0), round((at_s + _CLEAR_S) * sfreq)
            if event.name in self.markers and last < raw.n_times:
                signal[:, first : last + 1] = np.linspace(
                    signal[:, first], signal[:, last], last - first + 1
                ).T
        return raw, {}

    def describe(self) -> str:
        return f"interpolated over the {_CLEAR_S:g} s after each marker"


def _without(windows: Windows, case: Case) -> tuple[Windows, str]:
    """The same windows, cleaned anew with the time after each trial's marker bridged."""
    assert case.data is not None
    bridge = _Bridge(tuple(sorted(windows.table["marker"].astype(str).unique())))
    study = case.refitter.windows(case.data, {"bridge_over_markers": bridge, **case.steps}).study
    return replace(windows, study=study), f"the first {_CLEAR_S:g} s after the marker"

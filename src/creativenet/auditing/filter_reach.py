"""How far a filter carries a signal in time, and what it carries it into.

Warns
-----
filter_reach
    A zero-phase filter carries an event, such as a marked response, back into windows that end before it.
    Resampling, ASR and a filter in the header of a FIF or EEGLAB file count too. Or a band-pass of any kind
    reaches further than `split.gap_s`. Use the filter, the start or the gap that the warning gives.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Final

import numpy as np
import pandas as pd

from creativenet.auditing.case import Case
from creativenet.auditing.check import Check
from creativenet.auditing.metadata import MetadataClassifier, classes_or_halves, joint_codes
from creativenet.errors import some
from creativenet.preprocessing.cache import CleanRecording, cached
from creativenet.preprocessing.step import Step
from creativenet.preprocessing.steps.asr import Asr
from creativenet.preprocessing.steps.filters import BandPass, Notch
from creativenet.preprocessing.steps.resampling import LOOK_AHEAD
from creativenet.splits.fold import Fold, Timeline
from creativenet.splits.split import Split
from creativenet.windows import Windows

# The share of a signal's amplitude that may leak: of ongoing EEG, and of a response as large as a blink.
_OF_EEG, _OF_RESPONSE = 0.05, 0.005
_BEFORE = 0.1  # a window is one before the event if no more than this share of it lies after
_ANALYSIS_LOWPASS_HZ = 45.0  # an amplifier's own lies higher
_CAUSAL: Final = "minimum_phase"
_TELLING = 0.3  # the margin over chance at which a later event predicts the class
_ANALYSIS_FORMATS = (".fif", ".gz", ".set")  # a filter in such a header is seldom the amplifier's


def zero_phase(steps: Mapping[str, Step]) -> dict[str, BandPass | Notch]:
    """The filters among `steps` that look ahead in time."""
    filters = {name: step for name, step in steps.items() if isinstance(step, BandPass | Notch)}
    return {name: step for name, step in filters.items() if not step.runs_live and not step.idle}


def reach_s(steps: Mapping[str, BandPass | Notch], sfreq: float, share: float = _OF_EEG) -> float:
    """The seconds, before or after a signal, beyond which filters pass on less than `share` of it."""
    if not (filters := list(steps.values())):
        return 0.0

    def build() -> tuple[np.ndarray, dict[str, Any]]:
        import mne

        lowest_hz = min(1.0, *(getattr(step, "low_hz", None) or 1.0 for step in filters))
        half = round(8 / lowest_hz * sfreq)
        impulse = (np.arange(2 * half + 1) == half).astype(float)
        raw = mne.io.RawArray(impulse[None], mne.create_info(1, sfreq, "eeg"), verbose="error")
        for step in filters:
            raw = step.apply(raw)[0]
        response = np.abs(raw.get_data()[0])
        leaked = np.cumsum([response[:half], response[:half:-1]], axis=1).max(axis=0)
        return np.empty((0, 0)), {"reach_s": float(np.sum(leaked > share) / sfreq)}

    return float(cached(["reach on both sides", share, filters, sfreq], build).facts["reach_s"])


def check_filter_reach(
    windows: Windows, steps: Mapping[str, Step], split: Split | None = None, folds: Sequence[Fold] = ()
) -> Check:
    """Whether a filter reaches from after an event into a window before it, or across the split's gap.

    Returns
    -------
    Check
        `details` holds `reach_s`, and a true `before_event`, `looks_ahead`, `in_files` or `across_gap` for
        what was found. `earlier_s` is how far windows must move to escape what `looks_ahead`.
    """
    study, settings = windows.study, windows.settings
    # A notch rings for long, but at a frequency where ongoing EEG has next to no power.
    passes = {name: step for name, step in steps.items() if isinstance(step, BandPass) and not step.idle}
    reach, found, advice = reach_s(passes, study.sfreq), {}, []
    names = " and ".join(f"preprocess.{name}" for name in zero_phase(steps))
    # From the end of each recording's windows to their event. Sliding windows run on through the trial.
    leads = {
        one.name: (-settings.start_s - settings.length_s - (one.epoch_s or (0,))[0], _stated_reach_s(one))
        for one in study.recordings
        if settings.step_s is None
    }
    leads = {name: lead for name, lead in leads.items() if lead[0] >= -_BEFORE * settings.length_s}
    furthest = reach_s(zero_phase(steps), study.sfreq, _OF_RESPONSE) if leads else 0.0
    if furthest and any(lead < furthest for lead, _ in leads.values()):
        found["before_event"] = (
            f"The windows end before their event, but the zero-phase filter ({names}) reaches "
            f"{furthest:.2g} s back in time, so what follows the event leaks into them."
        )
    elif _later_event_tells(windows, folds, steps):
        found["before_event"] = (
            "An event that predicts the label follows the windows, within the reach of the zero-phase filter "
            f"({names}), so its response leaks into them."
        )
    if found:
        causal = " ".join(f"preprocess.{name}.method={_CAUSAL}" for name in zero_phase(steps))
        advice.append(f"Set {causal}, or use preprocess=causal.")
    ahead = {one.name: _look_ahead(one, steps, study.sfreq) for one in study.recordings if one.name in leads}
    lacking, what = max(
        ((ahead[name][0] - leads[name][0], ahead[name][1]) for name in ahead), default=(0, "")
    )
    earlier_s = math.ceil(100 * lacking) / 100
    if what and earlier_s > 0:
        found["looks_ahead"] = (
            f"The windows end before their event, but {what} looks ahead, so what follows the event leaks "
            "into them."
        )
        advice.append(
            f"End them {earlier_s:g} s earlier: data.windows.start_s={settings.start_s - earlier_s:g}."
        )
    if filtered := [name for name, (lead, stated) in leads.items() if max(lead, 0) < stated]:
        found["in_files"] = (
            f"The windows end before their event, and {some(filtered)} had been filtered before "
            "being saved. If that filter had zero phase, as is usual, what follows the event is in them."
        )
        advice.append("Start from the unfiltered recordings, with preprocess=causal.")
    if getattr(split, "gap_s", reach) < reach and _crosses(windows, folds, reach):
        found["across_gap"] = (
            f"The band-pass reaches {reach:.2g} s, which is more than split.gap_s, so test "
            "and training windows share some signal."
        )
        advice.append(f"Set split.gap_s={math.ceil(reach)}, or raise the filter's low edge.")
    if not found:
        return Check("filter_reach", "passed")
    details = {"reach_s": reach, "earlier_s": earlier_s, **dict.fromkeys(found, True)}
    return Check("filter_reach", "found", " ".join(found.values()), " ".join(advice), details)


def control(check: Check, case: Case) -> Check:
    """Refit with causal filters, earlier windows or a wider gap. A filter in the files cannot be undone."""
    if check.status != "found" or check.details.get("in_files"):
        return check
    assert case.data is not None
    data, steps, split, changes = case.data, dict(case.steps), case.split, []
    if check.details.get("before_event"):
        steps |= {name: replace(step, method=_CAUSAL) for name, step in zero_phase(steps).items()}
        changes.append("causal filters")
    if check.details.get("looks_ahead"):
        earlier = replace(data.windows, start_s=data.windows.start_s - check.details["earlier_s"])
        data = replace(data, windows=earlier)
        changes.append("earlier windows")
    windows = case.refitter.windows(data, steps) if changes else case.windows
    if check.details.get("across_gap"):
        gap_s = math.ceil(check.details["reach_s"])
        split = replace(split, **{"gap_s": gap_s})
        changes.append(f"a gap of {gap_s} s")
    return case.weighed(check, case.resplit("out_of_reach", windows, split), f"With {' and '.join(changes)}")


def _look_ahead(recording: CleanRecording, steps: Mapping[str, Step], sfreq: float) -> tuple[float, str]:
    """The seconds by which steps that are no filters look ahead, and what they are called."""
    parts = {f"preprocess.{name}": step.window_s for name, step in steps.items() if isinstance(step, Asr)}
    if (rate := recording.provenance.get("rate_hz", sfreq)) != sfreq:
        parts["the filter of resampling"] = LOOK_AHEAD / min(rate, sfreq)
    return sum(parts.values()), " with ".join(parts)


def _stated_reach_s(recording: CleanRecording) -> float:
    """Half the length of MNE's default filter for the band that the header states."""
    if recording.provenance.get("format") not in _ANALYSIS_FORMATS:
        return 0.0
    low_hz, high_hz = (recording.provenance.get(key) or 0 for key in ("highpass_hz", "lowpass_hz"))
    edges = [low_hz] * (low_hz >= 0.09) + [high_hz] * (0 < high_hz <= _ANALYSIS_LOWPASS_HZ)
    return float(max((1.65 / min(max(hz / 4, 2), hz) for hz in edges), default=0))


def _later_event_tells(windows: Windows, folds: Sequence[Fold], steps: Mapping[str, Step]) -> bool:
    """Whether a response or a feedback follows within the filters' reach, and predicts the class."""
    table, sfreq = windows.table, windows.study.sfreq
    if windows.settings.step_s is not None or not folds or "marker" not in table or not zero_phase(steps):
        return False
    markers, places = set(table["marker"].unique()), table.groupby("recording").indices
    following, ends = np.full(len(table), "", object), table["stop"].to_numpy() / sfreq
    reach = reach_s(zero_phase(steps), sfreq, _OF_RESPONSE)
    for one in windows.study.recordings:
        others = sorted(event for event in one.events if event.name not in markers)
        if others and not one.epoch_s and (rows := places.get(one.name)) is not None:
            onsets = np.array([*(event.onset_s for event in others), np.inf])
            names = np.array([*(event.name for event in others), ""], object)
            at = np.searchsorted(onsets, ends[rows] - _BEFORE * windows.settings.length_s)
            following[rows] = np.where(onsets[at] < ends[rows] + reach, names[at], "")
    codes, labels = pd.factorize(following)[0], classes_or_halves(windows)
    if not (codes.max() and labels.max()):
        return False
    subjects = pd.factorize(table["subject"])[0]
    classifier = MetadataClassifier(joint_codes(codes, subjects, labels), labels, subjects, folds)
    return classifier.margin(classifier.by_category(codes[classifier.first])) >= _TELLING


def _crosses(windows: Windows, folds: Sequence[Fold], reach: float) -> bool:
    """No filter reaches from one epoch of a file into the next."""
    unbroken = [one.name for one in windows.study.recordings if not one.epoch_s]
    open_to, timeline = windows.table["recording"].isin(unbroken).to_numpy(), Timeline(windows.table)
    samples = round(reach * windows.study.sfreq)
    return any(timeline.touches(fold.test[open_to[fold.test]], fold.taught, samples).any() for fold in folds)

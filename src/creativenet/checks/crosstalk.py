"""A trigger or a stimulator that leaks into the EEG. It shows at the event, sooner than a cortex answers.

Warns
-----
crosstalk
    The audit found that the EEG's jump at the event predicts the labels, before the cortex can respond. A
    trigger or a stimulator may leak into the EEG. Start the windows later.
"""

from dataclasses import replace

import numpy as np

from creativenet.checks.artefacts import ReadChannels, other_channels
from creativenet.errors import UserError
from creativenet.windows import Windows

_EARLY_S = 0.03
CLEAR_S = 0.1  # after the event: a pulse and its ringing have died down


def _events(windows: Windows) -> np.ndarray:
    """For each window, the sample of its trial's event, counted from the window's start."""
    study, table = windows.study, windows.table
    tmin = table["recording"].map({one.name: (one.epoch_s or (0.0,))[0] for one in study.recordings})
    first = table.groupby("block")["start"].transform("min") - table["start"]
    return np.asarray((first - (windows.settings.start_s + tmin.astype(float)) * study.sfreq).round(), int)


def onset_features(windows: Windows, read: ReadChannels) -> list[np.ndarray]:
    """The uncleaned EEG's jump within 30 ms of each window's event, as two sets of features (windows, n).

    A window that does not hold its event gets zeros. There are no features if none does.
    """
    sfreq, at = windows.study.sfreq, _events(windows)
    holds = (at > -CLEAR_S * sfreq) & (at < windows.geometry.n_samples)
    if not holds.any():
        return []
    early = max(round(_EARLY_S * sfreq), 2)
    table = windows.table.assign(start=windows.table["start"] + at - early)[holds]
    around = replace(windows, table=table, settings=replace(windows.settings, length_s=2 * early / sfreq))
    sets: list[np.ndarray] = []
    for rows, pieces in other_channels(around, "eeg", read, baseline_s=0):
        before, *after = np.array_split(
            pieces, [(half := pieces.shape[2] // 2) - 1, half + half // 2], axis=2
        )
        jumps = [part - before[:, :, -1:] for part in after]
        means = np.hstack([part.mean(axis=2) for part in jumps])
        # One pulse reaches every channel, so their mean shows it where each alone is too noisy.
        found = means, np.column_stack([part.mean(axis=(1, 2)) for part in jumps])
        sets = sets or [np.zeros((len(windows), one.shape[1])) for one in found]
        for features, one in zip(sets, found, strict=True):
            features[np.flatnonzero(holds)[rows]] = one
    return sets


def after_onset(windows: Windows) -> tuple[Windows, str]:
    """The same windows from 0.1 s after their event on, and a phrase that says what was removed."""
    sfreq, settings = windows.study.sfreq, windows.settings
    cut = int(_events(windows).max()) + round(CLEAR_S * sfreq)
    if (left := windows.geometry.n_samples - cut) < CLEAR_S * sfreq:
        raise UserError("The windows end too soon after their event.")
    later = replace(settings, start_s=settings.start_s + cut / sfreq, length_s=left / sfreq)
    table = windows.table.assign(start=windows.table["start"] + cut)
    return replace(windows, table=table, settings=later), f"all up to {CLEAR_S:g} s after the event"

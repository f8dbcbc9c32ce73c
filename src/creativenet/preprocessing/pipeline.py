"""Running the steps on a recording in memory, and reading their logs."""

import warnings
from collections.abc import Iterable, Mapping

import numpy as np

from creativenet.code_identity import code_identity
from creativenet.errors import UserError
from creativenet.files import plain
from creativenet.preprocessing.harmonise import some
from creativenet.preprocessing.step import Log, Raw, Step, good_rows, rows_of, samples
from creativenet.preprocessing.steps import SHIPPED
from creativenet.preprocessing.steps.bad_channels import Interpolate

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

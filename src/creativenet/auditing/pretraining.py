"""Starting weights that have met the tested people under other names, or in other files.

A run knows what its weights saw by names and hashes alone. The audit opens the study that trained them, and
looks for copies and for the same people across the two.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from creativenet.auditing.case import Case
from creativenet.auditing.check import Check
from creativenet.auditing.copies import check_copies
from creativenet.auditing.same_person import check_same_person
from creativenet.caveats import Caveat
from creativenet.config.stored import read_config
from creativenet.errors import UserError, some
from creativenet.models.weights import find_weights, load_weights
from creativenet.preprocessing.cache import CleanRecording, CleanStudy
from creativenet.preprocessing.load import load_study
from creativenet.preprocessing.steps.resampling import Resample
from creativenet.recordings.study import DataSettings
from creativenet.settings import parse

_CODE = "pretrained_on_test"
_EARLIER = " (earlier)"  # after the names of that study's files and subjects


def control(case: Case, warnings: Sequence[Caveat] = ()) -> Check:
    """Whether the weights have seen the tested people. The run's own `warnings` may say so already."""
    if known := [warning for warning in warnings if warning.code == _CODE]:
        return Check(_CODE, "found", known[0].message)
    if not case.weights:
        return Check(_CODE, "not_applicable")
    try:
        both = _with_earlier(case, find_weights(case.weights))
    except UserError as error:
        advice = "Keep the weights in their own folder, and their study where its config.yaml says."
        return Check(_CODE, "not_checked", f"Only names and hashes were compared. {error}", advice)
    tested = case.windows.table.iloc[np.concatenate([fold.test for fold in case.folds])]
    for check, column, what in (
        (check_copies, "recording", "the same signals as"),
        (check_same_person, "subject", "people who are as alike as one person to"),
    ):
        names = set(tested[column])
        pairs = check(both).details.get("pairs", ())
        if met := [" = ".join(pair) for pair in pairs if pair[0] in names and pair[1].endswith(_EARLIER)]:
            message = (
                f"The starting weights (model.weights) were trained on {what} those tested here: "
                f"{some(met)}. The score may include what the weights remember."
            )
            return Check(_CODE, "found", message, "Pretrain on other people, using data.subjects.")
    return Check(_CODE, "passed")


def _with_earlier(case: Case, weights: list[Path]) -> CleanStudy:
    """The run's study, and then the recordings behind `weights` that it does not know by name or hash."""
    own = case.windows.study
    saw = {
        digest for path in weights for seen in load_weights(path, False)[1]["saw"].values() for digest in seen
    }
    saw -= {one.sha256 for one in own.recordings}
    if not saw:
        return own
    steps = {name: step for name, step in case.steps.items() if not step.learns}
    earlier = load_study(_data_behind(weights[0]), {**steps, "to_the_rate_of_the_run": Resample(own.sfreq)})
    if saw - {one.sha256 for one in earlier.recordings}:
        raise UserError("Some recordings that trained the weights are no longer in their study.")
    if not (shared := [name for name in own.channels if name in earlier.channels]):
        raise UserError("The two studies share no channel.")

    def on_shared(study: CleanStudy, one: CleanRecording, ending: str) -> CleanRecording:
        rows = tuple(one.rows[study.channels.index(name)] for name in shared)
        return replace(one, rows=rows, name=one.name + ending, subject=one.subject + ending)

    named = {one.subject for one in own.recordings}
    recordings = (
        *(on_shared(own, one, "") for one in own.recordings),
        *(
            on_shared(earlier, one, _EARLIER)
            for one in earlier.recordings
            if one.sha256 in saw and one.subject not in named
        ),
    )
    return CleanStudy(recordings, own.sfreq, tuple(shared), (None,) * len(shared))


def _data_behind(weights: Path) -> DataSettings:
    """From the config beside the weights, or beside the folder of folds that holds them."""
    folder = weights.parents[2] if weights.parent.parent.name == "folds" else weights.parent
    try:
        data = read_config(folder / "config.yaml")["data"]
    except (OSError, KeyError, UserError):
        raise UserError(f"{folder} has no config.yaml that names the study behind the weights.") from None
    return parse(DataSettings, data, "data")

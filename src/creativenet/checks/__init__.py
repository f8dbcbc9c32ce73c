"""Flaws of a study that give a high score on meaningless labels, found before any model is trained.

Each module is one check, and gives a `Check`. `artefacts`, `crosstalk` and `rivals` need a run's score, so
only the audit uses them.
"""

from collections.abc import Mapping, Sequence

from creativenet.checks.copies import check_copies
from creativenet.checks.filter_reach import check_filter_reach
from creativenet.checks.finding import Check, warnings_of
from creativenet.checks.identity import check_identity
from creativenet.checks.order import check_order, with_start_order
from creativenet.checks.recording_facts import check_recording_facts
from creativenet.checks.stimuli import check_stimuli
from creativenet.errors import UserError
from creativenet.preprocessing.cache import CleanStudy
from creativenet.preprocessing.step import Step
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split
from creativenet.windows import Windows

__all__ = ["Check", "check_recordings", "check_study", "refuse_copies", "warnings_of", "with_start_order"]


def check_study(
    windows: Windows, folds: Sequence[Fold], split: Split, steps: Mapping[str, Step]
) -> list[Check]:
    """Make every check that needs no training.

    Parameters
    ----------
    windows : Windows
        The labelled windows.
    folds : sequence of Fold
        The folds that `split` makes of them.
    split : Split
    steps : mapping of str to Step
        The cleaning that the recordings went through.

    Returns
    -------
    list of Check
        A continuous target has no `stimulus_confound` here: its own design covers that.
    """
    study = windows.study
    return [
        check_copies(study),
        check_identity(study),
        *([check_stimuli(windows, folds, split.per_subject)] if windows.targets is None else []),
        check_recording_facts(windows, folds),
        check_order(study, windows, folds),
        check_filter_reach(windows, steps, split, folds),
    ]


def check_recordings(study: CleanStudy) -> list[Check]:
    """The checks that need no labels."""
    return [check_copies(study), check_identity(study), check_order(study)]


def refuse_copies(checks: Sequence[Check], split: Split) -> None:
    """Raise a `UserError` if two recordings share a signal, unless the split allows leakage."""
    for check in checks:
        pairs = check.details.get("pairs", ()) if check.code == "near_duplicate" else ()
        if any(one != other for one, other in pairs) and not split.allow_leakage:
            raise UserError(
                f"{check.message} {check.advice} To go on with a warning on every output, set "
                "split.allow_leakage=true."
            )

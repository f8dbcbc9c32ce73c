"""The checks that every run makes before it trains."""

from collections.abc import Mapping, Sequence

from creativenet.auditing.check import Check
from creativenet.auditing.copies import check_copies
from creativenet.auditing.file_order import check_order
from creativenet.auditing.filter_reach import check_filter_reach
from creativenet.auditing.same_person import check_same_person
from creativenet.auditing.set_up import check_set_up
from creativenet.auditing.stimuli import check_stimuli
from creativenet.preprocessing.cache import CleanStudy
from creativenet.preprocessing.step import Step
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split
from creativenet.windows import Windows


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
    """
    study = windows.study
    return [
        check_copies(study),
        check_same_person(study),
        check_stimuli(windows, folds, split),
        check_set_up(windows, folds),
        check_order(study, windows, folds),
        check_filter_reach(windows, steps, split, folds),
    ]


def check_recordings(study: CleanStudy) -> list[Check]:
    """The checks that need no labels."""
    return [check_copies(study), check_same_person(study), check_order(study)]

"""The outcome of one check."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from creativenet.caveats import Caveat

# A check's code -> what it looks for.
TITLES = {
    "near_duplicate": "copies of a signal",
    "same_person": "one person under two names",
    "stimulus_confound": "classes made of fixed stimuli",
    "recording_confound": "properties of the recordings that predict the class",
    "order_conflict": "the files' order against their start times",
    "filter_reach": "the filters' reach",
    "eyes": "eye movements",
    "muscles": "muscle activity",
    "crosstalk": "the trigger's crosstalk",
    "rival_cause": "neighbouring events and other conditions",
    "cluster_confound": "groups of people who share a class",
    "pretrained_on_test": "the people whom the starting weights have seen",
    "best_of_many": "the choice among a sweep's runs",
}


@dataclass(frozen=True)
class Check:
    """What one check of a study found.

    Attributes
    ----------
    code : str
        A key of `TITLES`, and the code of the warning if something was found.
    status : {"passed", "found", "explained", "not_checked"}
        Only the audit gives "explained": the flaw is there, and the score does not rest on it.
    message : str
        What was found, or why the check could not be made.
    advice : str
        What to do.
    details : dict
        The finding as plain data.
    """

    code: str
    status: Literal["passed", "found", "explained", "not_checked"]
    message: str = ""
    advice: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)


def warnings_of(checks: Sequence[Check]) -> list[Caveat]:
    """A warning for each check that found something."""
    return [Caveat(one.code, f"{one.message} {one.advice}") for one in checks if one.status == "found"]

"""The outcome of one check."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from creativenet.caveats import Caveat

# A check's code -> what it looks for.
TITLES = {
    "chance": "chance",
    "overlap": "samples or trials that are both trained on and tested",
    "drift": "drift over time",
    "near_duplicate": "copies of a signal",
    "same_person": "one person under two names",
    "stimulus_confound": "classes made of fixed stimuli",
    "recording_confound": "properties of the recordings that predict the class",
    "order_conflict": "when each file was recorded",
    "filter_reach": "the filters' reach",
    "eyes": "eye movements",
    "muscles": "muscle activity",
    "crosstalk": "the trigger's crosstalk",
    "rival_cause": "neighbouring events and other conditions",
    "lopsided_rejection": "artefacts that cleaning found mostly in one class",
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
    status : {"passed", "found", "explained", "not_checked", "not_applicable"}
        Only the audit gives "explained": the flaw is there, and the score does not rest on it. A flaw that
        is "not_checked" could be there, and one that is "not_applicable" cannot matter to this design.
    message : str
        What was found, or why the check could not be made.
    advice : str
        What to do.
    details : dict
        The finding as plain data.
    """

    code: str
    status: Literal["passed", "found", "explained", "not_checked", "not_applicable"]
    message: str = ""
    advice: str = ""
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def decisive(self) -> bool:
        """Whether the flaw is enough to explain the score."""
        return bool(self.details.get("decisive"))

    def as_decisive(self) -> "Check":
        return replace(self, status="found", details={**self.details, "decisive": True})

    def adding(self, sentence: str) -> "Check":
        return replace(self, message=f"{self.message} {sentence}".strip())


def warnings_of(checks: Sequence[Check]) -> list[Caveat]:
    """A warning for each check that found something."""
    return [Caveat(one.code, f"{one.message} {one.advice}") for one in checks if one.status == "found"]

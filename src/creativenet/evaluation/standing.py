"""What goes with a score wherever it is shown or stored: its clock, its warnings and the audit's verdict.

Warns
-----
clock_explains
    The time of a window alone, without any EEG, gives half or more of the score's margin over chance, so
    drift may be all that the model reads. Record each class in five or more blocks, in random order.
failed_audit
    The run's audit found its score not trustworthy.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from creativenet.caveats import Caveat
from creativenet.evaluation.metrics import main_score
from creativenet.evaluation.verdict import number

# Something explains a score if it accounts for this share of the score's margin over chance.
MOST = 0.5
_LUCKY_CLOCK = 0.2  # of the way from chance to perfect: the best of five clocks often gets this far by luck

Verdict = Literal["not audited", "trustworthy", "not trustworthy", "cannot tell"]
_VERDICTS: dict[bool | None, Verdict] = {True: "trustworthy", False: "not trustworthy", None: "cannot tell"}


@dataclass(frozen=True)
class Standing:
    """What a score has to be read with. As text, it is one or two sentences on the clock and the audit.

    Attributes
    ----------
    metric : str
        The score that heads the run, such as `balanced_accuracy`.
    clock : float or None
        What the time of a window alone scores by that metric. None where each subject has one rating.
    warnings : tuple of Caveat
        The run's own, with `clock_explains` and `failed_audit` where they apply.
    verdict : {"not audited", "trustworthy", "not trustworthy", "cannot tell"}
    reason : str
        The audit's weightiest reason, unless it trusts the score.
    """

    metric: str
    clock: float | None
    warnings: tuple[Caveat, ...]
    verdict: Verdict = "not audited"
    reason: str = ""

    def __str__(self) -> str:
        clock = f"Time alone, without EEG, scores {number(self.clock, self.metric)}. " * (
            self.clock is not None
        )
        if self.verdict == "not audited":
            return f"{clock}The run has not been audited."
        return f"{clock}The audit's verdict: {self.verdict}. {self.reason}".strip()


def standing_of(metrics: Mapping[str, Any], audit: Mapping[str, Any] | None = None) -> Standing:
    """From the content of a run's metrics.json and, if it has a current one, of its audit.json."""
    clocks = (
        () if metrics.get("between_subjects") else (metrics.get("design") or {}).get("clocks", {}).values()
    )
    warnings = [Caveat(item["code"], item["message"]) for item in metrics.get("warnings", [])]
    warnings += [one for one in clock_caveats(metrics) if one.code not in {old.code for old in warnings}]
    verdict = _VERDICTS[audit["trustworthy"]] if audit else "not audited"
    reason = audit["reasons"][0] if audit and not audit["trustworthy"] else ""
    if verdict == "not trustworthy":
        warnings.insert(0, Caveat("failed_audit", f"The audit found this score not trustworthy. {reason}"))
    return Standing(main_score(metrics), max(clocks, default=None), tuple(warnings), verdict, reason)


def clock_caveats(scores: Mapping[str, Any]) -> list[Caveat]:
    """A warning if the clock explains the `scores` from `summarise`. A rating has `rating_drifts`."""
    if scores.get("regression") or not scores.get("design"):
        return []
    score, chance = (scores[part]["balanced_accuracy"] for part in ("mean", "chance"))
    clock = max(scores["design"]["clocks"].values())
    if score <= chance or clock - chance < max(MOST * (score - chance), _LUCKY_CLOCK * (1 - chance)):
        return []
    message = (
        f"The time of a window alone, without any EEG, scores {number(clock)} on these folds, beside the "
        f"model's {number(score)}. EEG drifts, so the model may tell the time and not the classes. "
        "Record each class in five or more blocks, in random order."
    )
    return [Caveat("clock_explains", message)]

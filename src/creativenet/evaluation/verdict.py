"""Scores in plain words, the same on the terminal and in the reports."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from creativenet.evaluation.metrics import PERCENTAGES
from creativenet.evaluation.uncertainty import ALPHA

MISSING = "–"


def number(value: float | None, metric: str = "balanced_accuracy") -> str:
    if value is None or not math.isfinite(value):
        return MISSING
    return f"{value:z.1%}" if metric in PERCENTAGES else f"{value:z.3f}"


def span(interval: Sequence[float] | None, metric: str = "balanced_accuracy") -> str:
    return " to ".join(number(end, metric) for end in interval) if interval else MISSING


def p_value(p: float | None) -> str:
    if p is None:
        return MISSING
    if p < 1e-4:
        return "< 0.0001"
    return f"{p:.2f}" if p >= 0.1 else f"{p:.3f}" if p >= 0.001 else f"{p:.4f}"


def p_equals(p: float) -> str:
    return f"p {p_value(p)}" if p < 1e-4 else f"p = {p_value(p)}"


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 'es' if noun.endswith('s') else 's'}"


def verdict(metrics: Mapping[str, Any], *, audited: bool = False) -> str:
    """What the content of a metrics.json shows, in a few sentences.

    If `audited`, the audit's verdict follows this one, and a missing group test needs no remark.
    """
    subjects, chance = metrics["subjects"], metrics["chance"]["balanced_accuracy"]
    interval = metrics["intervals"]["balanced_accuracy"]
    who = f"over {len(subjects)} subjects" if len(subjects) > 1 else f"for subject {next(iter(subjects))}"
    sentences = [
        f"Balanced accuracy {who} is {number(metrics['mean']['balanced_accuracy'])}"
        + (f" (95% interval {span(interval)})" if interval else "")
        + f"; chance is {number(chance)}."
    ]
    if any(one["missing_classes"] for one in subjects.values()):
        pooled = number(metrics["pooled"]["balanced_accuracy"])
        sentences.append(f"Some subjects lack a class, which can skew that mean; pooled, it is {pooled}.")
    if metrics.get("simulated"):
        sentences.insert(0, "The data are simulated.")
    if metrics["test"]["p"] is not None:
        sentences.append(_finding(metrics["test"], chance))
    elif not audited:
        sentences.append(f"No p-value is given. {metrics['test']['reason']}")
    if baseline := metrics.get("baseline"):
        score = number(baseline["mean"]["balanced_accuracy"])
        sentences.append(f"The linear baseline, {baseline['name']}, scores {score} on the same folds.")
    return " ".join(sentences)


def _finding(test: Mapping[str, Any], chance: float) -> str:
    level = "chance"
    if test["against"] > chance + 5e-4:
        level = f"the {number(test['against'])} that the time of a window alone gives on these folds"
    if test["p"] <= ALPHA:
        return f"The score is significantly above {level} ({p_equals(test['p'])})."
    return f"The score is not significantly above {level} ({p_equals(test['p'])})."

"""Scores in plain words, the same on the terminal and in the reports."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from creativenet.evaluation.metrics import PERCENTAGES, main_score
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


def discount_note(permutation: Mapping[str, Any]) -> str:
    """What was taken off the score of a permutation test, as audit.json holds it. Empty if nothing was."""
    if not (discount := permutation.get("discount")):
        return ""
    observed = permutation["observed"]
    return (
        f"The classes' order was not random, and gives a clock {100 * discount:.1f} points more than "
        f"permuted orders do. So the permutations were compared with {number(observed - discount)}, and not "
        f"with the score of {number(observed)}."
    )


def counted(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 'es' if noun.endswith('s') else 's'}"


def verdict(metrics: Mapping[str, Any], *, audited: bool = False) -> str:
    """What the content of a metrics.json shows, in a few sentences.

    If `audited`, the audit's verdict follows this one, and a missing group test needs no remark.
    """
    sentences = _of_ratings(metrics) if metrics.get("regression") else _of_classes(metrics)
    if metrics.get("simulated"):
        sentences.insert(0, "The data are simulated.")
    if metrics["test"]["p"] is not None:
        sentences.append(_finding(metrics))
    elif not audited:
        sentences.append(f"No p-value is given. {metrics['test']['reason']}")
    if baseline := metrics.get("baseline"):
        score = number(baseline["mean"][main_score(metrics)], main_score(metrics))
        sentences.append(f"The linear baseline, {baseline['name']}, scores {score} on the same folds.")
        own, theirs = metrics.get("channels"), baseline.get("channels")
        if own and theirs and set(own) != set(theirs):
            sentences.append(
                f"It sees {_channels(theirs)} and the network {_channels(own)}, so the difference is not the "
                "model's alone."
            )
    return " ".join(sentences)


def _of_ratings(metrics: Mapping[str, Any]) -> list[str]:
    subjects, mean, design = metrics["subjects"], metrics["mean"], metrics.get("design") or {}
    who = (
        f"within each of {len(subjects)} subjects"
        if len(subjects) > 1
        else f"for subject {next(iter(subjects))}"
    )
    if metrics["between_subjects"]:
        who = f"across {counted(len(subjects), 'subject')}"
    interval = metrics["intervals"]["pearson_r"]
    r = number(mean["pearson_r"], "pearson_r") + (
        f" (95% interval {span(interval, 'pearson_r')})" if interval else ""
    )
    sentences = [
        f"Predicted and true '{metrics['target']}' correlate {who} with "
        f"{'a mean ' * (len(subjects) > 1 and not metrics['between_subjects'])}r of {r}."
        if mean["pearson_r"] is not None
        else f"No correlation exists {who}: the tested values of '{metrics['target']}' do not differ.",
        f"The mean absolute error is {number(mean['mae'], 'mae')}, against "
        f"{number(metrics['chance']['mae'], 'mae')} for the training mean.",
    ]
    if mean["partial_r"] is not None:
        removed = f"drift and '{design['stimulus']}'" if design.get("stimuli_seen") else "drift"
        removed = "each fold's training mean" if metrics["between_subjects"] else removed
        sentences.append(
            f"With {removed} removed, the partial r is {number(mean['partial_r'], 'partial_r')}."
        )
    return sentences


def _of_classes(metrics: Mapping[str, Any]) -> list[str]:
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
        # Runs without `levels` were stored with a plain mean over subjects.
        how = (
            "so each class's recall is averaged first" if "levels" in metrics else "which can skew that mean"
        )
        sentences.append(f"Some subjects lack a class, {how}; pooled, it is {pooled}.")
    return sentences


def _channels(names: Sequence[str]) -> str:
    return counted(len(names), "channel") + (f" ({', '.join(names)})" if len(names) <= 4 else "")


def _finding(metrics: Mapping[str, Any]) -> str:
    test, level = metrics["test"], "chance"
    if metrics.get("regression"):
        return f"That is {'not ' * (test['p'] > ALPHA)}significantly above 0 ({p_equals(test['p'])})."
    if test["against"] > metrics["chance"]["balanced_accuracy"] + 5e-4:
        level = f"the {number(test['against'])} that the time of a window alone gives on these folds"
    if test["p"] <= ALPHA:
        return f"The score is significantly above {level} ({p_equals(test['p'])})."
    return f"The score is not significantly above {level} ({p_equals(test['p'])})."

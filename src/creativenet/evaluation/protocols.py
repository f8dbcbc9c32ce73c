"""Which frequency bands people's classifiers rely on (Sasaki et al. 2019).

Tests for each number of groups of classes, and between those numbers (Chung et al. 2023).
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from creativenet.evaluation import ranks
from creativenet.evaluation.metrics import bits_per_decision
from creativenet.evaluation.run import Run
from creativenet.evaluation.uncertainty import p_above, variance_factor

TOP = 6


def among_top(weights: np.ndarray) -> np.ndarray:
    """Whether each of the absolute `weights` (people, bands, filters) is among its person's `TOP` largest."""
    order = np.argsort(-weights.reshape(len(weights), -1), axis=1, kind="stable")
    return np.asarray(order.argsort(axis=1) < TOP).reshape(weights.shape)


def band_summary(weights: np.ndarray, bands: Sequence[str]) -> pd.DataFrame:
    """Summarise absolute weights over people.

    Parameters
    ----------
    weights : ndarray, shape (people, bands, filters)

    Returns
    -------
    DataFrame
        For each band: `in_top`, the share of people with one of their `TOP` largest weights in it, and the
        mean of its `largest` weight, with its `standard_error`.
    """
    largest = pd.DataFrame(weights.max(axis=2), columns=list(bands))
    in_top = among_top(weights).any(axis=2).mean(axis=0)
    return pd.DataFrame({"in_top": in_top, "largest": largest.mean(), "standard_error": largest.sem()})


def band_tests(values: np.ndarray, bands: Sequence[str]) -> list[dict[str, Any]]:
    """Wilcoxon's test between each two bands of `values` (people, bands), with Holm's correction."""
    pairs = [
        {"first": first, "second": second, "difference": float(np.mean(one - other))}
        | ranks.wilcoxon(one, other)
        for (first, one), (second, other) in itertools.combinations(zip(bands, values.T, strict=True), 2)
    ]
    return ranks.with_holm(pairs)


def mean_filters(filters: np.ndarray) -> np.ndarray:
    """The mean of (folds, filters, channels) over folds, once each has the sign of the first fold's."""
    signs = np.where(np.sum(filters * filters[0], axis=2, keepdims=True) < 0, -1, 1)
    return np.asarray(np.mean(signs * filters, axis=0))


SCORES = ("accuracy", "itr_bits_per_s")


def scores_by_k(run: Run) -> pd.DataFrame:
    """One row for each subject and number of groups `k`, up to the single classes.

    The columns are `subject`, `group`, `k`, `chance` and `SCORES`. Empty without `groupings=true`.
    """
    if not run.config.get("groupings"):
        return pd.DataFrame()
    folds = (run.optional(f"folds/{fold:03d}/fold.json") or {} for fold in run.predictions["fold"].unique())
    stored = pd.DataFrame([score for fold in folds for score in fold.get("groupings") or []])
    if stored.empty:
        return stored
    subjects, duration_s = run.metrics["subjects"], stored["duration_s"].iloc[0]
    confusions = {
        **{key: np.sum(own.tolist(), axis=0) for key, own in stored.groupby(["subject", "k"])["confusion"]},
        **{(name, len(one["confusion"])): np.array(one["confusion"]) for name, one in subjects.items()},
    }
    rows = []
    for (subject, k), confusion in sorted(confusions.items()):
        tested = confusion.sum(axis=1)
        balanced = np.mean(confusion.diagonal()[tested > 0] / tested[tested > 0])
        rows.append(
            {
                "subject": subject,
                "group": subjects[subject].get("group"),
                "k": k,
                "chance": tested.max() / tested.sum(),
                "accuracy": confusion.trace() / tested.sum(),
                "itr_bits_per_s": bits_per_decision(balanced, k) / duration_s,
            }
        )
    return pd.DataFrame(rows)


def run_variance_factor(run: Run) -> float:
    """Above 1 where the run's folds share training data, so that its subjects are not independent."""
    shared = (run.metrics.get("design") or {"shared_training": True})["shared_training"]
    return variance_factor(shared, run.predictions["fold"].nunique())


def run_tests(scores: pd.DataFrame, factor: float = 1.0) -> dict[str, list[dict[str, Any]]]:
    """The tests within one run, from `scores_by_k`. Holm's correction covers each list.

    Returns
    -------
    dict
        `chance`: for each k, the means and a one-sided t-test of accuracy against chance. `groups`: for each
        k and score, Mann-Whitney's test between groups of subjects. `itr`: Dunn's test between each two k.
    """
    several = scores["subject"].nunique() > 1
    chance, groups = [], []
    for k, own in scores.groupby("k"):
        p = p_above((own["accuracy"] - own["chance"]).to_numpy(), 0, factor) if several else None
        means = own[["chance", *SCORES]].mean().to_dict()
        chance.append({"k": k, **means, "sd": own["accuracy"].std(), "p": p})
        by_subject = own.set_index("subject")
        for score in SCORES:
            found = ranks.compare_groups(by_subject[score].to_dict(), by_subject["group"].dropna().to_dict())
            groups += [{"k": k, "score": score, **pair} for pair in (found["pairs"] if found else [])]
    itr = ranks.dunn(list(scores["itr_bits_per_s"]), list(scores["k"].astype(str)), factor) if several else []
    return {"chance": ranks.with_holm(chance), "groups": ranks.with_holm(groups), "itr": itr}


def two_way_tests(
    scores: Sequence[pd.DataFrame], factors: Mapping[str, Sequence[str]], factor: float = 1.0
) -> dict[str, list[dict[str, Any]]]:
    """Scheirer-Ray-Hare and Dunn's tests over runs that cross two factors.

    Parameters
    ----------
    scores : sequence of DataFrame
        Each run's `scores_by_k`.
    factors : mapping
        Two names, each with every run's level. The first is the classifier, the second the features.
    factor : float
        From `run_variance_factor`.

    Returns
    -------
    dict
        `accuracy`: both factors, for each k. `itr`: the first factor and k, for each level of the second.
        Each entry says `within` what it tests, and holds `effects` and `dunn`.
    """
    first, second = factors
    table = pd.concat(
        own.assign(**{name: levels[index] for name, levels in factors.items()}, K=own["k"].astype(str))
        for index, own in enumerate(scores)
    )

    def tests(within: str, score: str, names: Sequence[str]) -> list[dict[str, Any]]:
        found = []
        for level, own in table.groupby(within, sort=False):
            values, levels = list(own[score]), {name: list(own[name]) for name in names}
            dunn = {name: ranks.dunn(values, each, factor) for name, each in levels.items()}
            effects = ranks.scheirer_ray_hare(values, levels, factor)
            found.append({"within": f"{within} = {level}", "effects": effects, "dunn": dunn})
        return found

    return {
        "accuracy": tests("K", "accuracy", [first, second]),
        "itr": tests(second, "itr_bits_per_s", [first, "K"]),
    }

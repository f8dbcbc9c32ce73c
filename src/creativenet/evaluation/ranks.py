"""Rank tests on one score per subject. All p-values are two-sided."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

# Scores are ratios, and rounding error must not break their ties.
_DECIMALS = 12


def wilcoxon(first: Sequence[float] | np.ndarray, second: Sequence[float] | np.ndarray) -> dict[str, float]:
    """The signed-rank test of paired scores; equal pairs are dropped.

    `p` is exact, ties included, up to 200 pairs. `z` and `p_normal` are the normal approximation that papers
    print. `rank_biserial` runs from -1 (the second is always higher) to 1 (the first is).
    """
    differences = np.round(np.subtract(first, second), _DECIMALS)
    differences = differences[differences != 0]
    if not len(differences):
        return {"p": 1.0, "z": 0.0, "p_normal": 1.0, "rank_biserial": 0.0}
    ranks = stats.rankdata(np.abs(differences))
    signed = float(np.sign(differences) @ ranks)
    z = signed / float(np.sqrt(ranks @ ranks))
    p_normal = float(2 * stats.norm.sf(abs(z)))
    smaller_sum = (ranks.sum() - abs(signed)) / 2
    p = _exact_signed_rank(ranks, smaller_sum) if len(ranks) <= 200 else p_normal
    return {"p": p, "z": z, "p_normal": p_normal, "rank_biserial": signed / float(ranks.sum())}


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's step-down correction, in the order given."""
    order = np.argsort(p_values)
    adjusted = np.empty(len(order))
    adjusted[order] = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1))
    return [float(p) for p in adjusted.clip(max=1)]


def scheirer_ray_hare(
    values: Sequence[float], factors: Mapping[str, Sequence[str]], variance_factor: float = 1.0
) -> list[dict[str, Any]]:
    """Two-way analysis of variance on mid-ranks: `H = SS_effect / (SS_total / (N - 1))`, chi-square.

    Sums of squares are of type II, so cells may differ in size. The denominator corrects for ties.
    A `variance_factor` above 1, for scores that are not independent, adds `p_corrected`.
    """
    ranks = stats.rankdata(np.round(values, _DECIMALS))
    (first_name, first), (second_name, second) = (
        (name, pd.get_dummies(pd.Series(list(levels))).to_numpy(float)) for name, levels in factors.items()
    )
    both = np.hstack([first, second])
    cells = (first[:, :, None] * second[:, None, :]).reshape(len(ranks), -1)
    effects = []
    for name, without, with_it in (
        (first_name, second, both),
        (second_name, first, both),
        (f"{first_name} × {second_name}", both, cells),
    ):
        (before, rank_before), (after, rank_after) = _residual(without, ranks), _residual(with_it, ranks)
        if df := rank_after - rank_before:
            h = max(before - after, 0.0) / ranks.var(ddof=1) if np.ptp(ranks) else 0.0
            effects.append({"effect": name, "h": float(h), "df": df, **_p_values(h, df, variance_factor)})
    return effects


def dunn(
    values: Sequence[float], levels: Sequence[str], variance_factor: float = 1.0
) -> list[dict[str, Any]]:
    """Dunn's test between each two levels, on the ranks of all values, with Holm's correction."""
    ranks, names = stats.rankdata(np.round(values, _DECIMALS)), np.asarray(levels)
    pairs: list[dict[str, Any]] = []
    for first, second in itertools.combinations(dict.fromkeys(levels), 2):
        one, other = ranks[names == first], ranks[names == second]
        error = np.sqrt(ranks.var(ddof=1) * (1 / len(one) + 1 / len(other)))
        z = float((one.mean() - other.mean()) / error) if error else 0.0
        pairs.append({"first": first, "second": second, "z": z, **_p_values(z**2, 1, variance_factor)})
    return with_holm(with_holm(pairs), "p_corrected")


def compare_groups(
    scores: Mapping[str, float], groups: Mapping[str, str], seed: int = 0
) -> dict[str, Any] | None:
    """Mann-Whitney tests between groups of subjects, with Holm's correction; None without two groups."""
    members: dict[str, list[float]] = {}
    for subject, value in scores.items():
        if groups.get(subject) and value is not None and np.isfinite(value):
            members.setdefault(groups[subject], []).append(round(value, _DECIMALS))
    if len(members) < 2:
        return None
    pairs = [
        {"first": first, "second": second, **_mann_whitney(members[first], members[second], seed)}
        for first, second in itertools.combinations(sorted(members), 2)
    ]
    sizes = {
        name: {"n": len(members[name]), "mean": float(np.mean(members[name]))} for name in sorted(members)
    }
    return {"groups": sizes, "pairs": with_holm(pairs)}


def with_holm(tests: list[dict[str, Any]], key: str = "p") -> list[dict[str, Any]]:
    """`tests`, each with `<key>_holm` added: None where its own p-value is."""
    adjusted = iter(holm([test[key] for test in tests if test.get(key) is not None]))
    return [{**test, f"{key}_holm": None if test.get(key) is None else next(adjusted)} for test in tests]


def _exact_signed_rank(ranks: np.ndarray, smaller_sum: float) -> float:
    """SciPy is exact only without ties, and accuracies tie often. Doubled mid-ranks are whole numbers."""
    shares = np.zeros(round(2 * ranks.sum()) + 1)
    shares[0] = 1
    for rank in np.rint(2 * ranks).astype(int):
        shares = (shares + np.roll(shares, rank)) / 2
    return float(min(1, 2 * shares[: round(2 * smaller_sum) + 1].sum()))


def _mann_whitney(first: list[float], second: list[float], seed: int) -> dict[str, float]:
    method: Any = "auto"
    if min(len(first), len(second)) < 2:
        method = "exact"
    elif len({*first, *second}) < len(first) + len(second) <= 40:
        method = stats.PermutationMethod(n_resamples=9999, rng=np.random.default_rng(seed))
    result = stats.mannwhitneyu(first, second, method=method)
    return {
        "difference": float(np.mean(first) - np.mean(second)),
        "u": float(result.statistic),
        "rank_biserial": float(2 * result.statistic / (len(first) * len(second)) - 1),
        "p": float(result.pvalue),
    }


def _p_values(chi_square: float, df: int, variance_factor: float) -> dict[str, float | None]:
    corrected = float(stats.chi2.sf(chi_square / variance_factor, df)) if variance_factor > 1 else None
    return {"p": float(stats.chi2.sf(chi_square, df)), "p_corrected": corrected}


def _residual(design: np.ndarray, values: np.ndarray) -> tuple[float, int]:
    weights, _, rank, _ = np.linalg.lstsq(design, values)
    return float(np.sum((values - design @ weights) ** 2)), int(rank)

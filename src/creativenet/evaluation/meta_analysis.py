"""Runs on several studies, combined as in MOABB's meta-analysis (Jayaram and Barachant 2018)."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

from creativenet.evaluation import ranks
from creativenet.evaluation.combinations import Combination, combinations, label
from creativenet.evaluation.comparison import BASELINES, require_metric
from creativenet.evaluation.metrics import LOWER_IS_BETTER
from creativenet.evaluation.run import Run
from creativenet.evaluation.uncertainty import ALPHA, mean_interval, p_above
from creativenet.files import plain


def meta_analysis(runs: Sequence[Run], metric: str = "balanced_accuracy") -> dict[str, Any] | None:
    """Compare methods within each study, and combine the studies.

    A method is a model, with any other setting but the seed in which the runs of a study differ. Within a
    study, the effect is the mean of the subjects' paired differences over their standard deviation, and
    its p-value comes from a t-test, corrected where folds share training data. Effects are averaged, and
    p-values combined by Stouffer's method, with the square root of the number of subjects as the weight.

    Parameters
    ----------
    runs : sequence of Run
        Finished runs.
    metric : str
        A score in metrics.json.

    Returns
    -------
    dict or None
        `studies`, `methods` from best to worst, the `reference` method, and `pairs` of methods. None unless
        two methods have two studies in common.
    """
    require_metric(runs, metric)
    cells: dict[str, dict[str, Combination]] = {}
    for one in (found := combinations(runs, metric)):
        within = {key: value for key, value in one.test.items() if key != "data"}
        cells.setdefault(label({**one.method, **within}), {})[one.test["data"]] = one
    studies = [one.test["data"] for one in found]
    if all(len(one.keys() & other.keys()) < 2 for one, other in itertools.combinations(cells.values(), 2)):
        return None
    sign = 1 if metric in LOWER_IS_BETTER else -1
    # Means over different studies cannot be ranked against each other, so the complete methods come first.
    methods = sorted(
        (_standing(method, row) for method, row in cells.items()),
        key=lambda one: (-len(one["studies"]), sign * one["mean"]),
    )
    order = [one["name"] for one in methods]
    pairs = ranks.with_holm([_pair(*two, cells) for two in itertools.combinations(order, 2)])
    for pair in pairs:
        pair["significant"] = None if pair["p"] is None else pair["p_holm"] <= ALPHA
    complete = [one["name"] for one in methods if len(one["studies"]) == len(methods[0]["studies"])]
    reference = next((name for name in BASELINES if name in order), complete[-1])
    result = {"studies": list(dict.fromkeys(studies)), "methods": methods, "reference": reference}
    return dict(plain(result | {"pairs": pairs}))


def _standing(method: str, cells: Mapping[str, Combination]) -> dict[str, Any]:
    studies = {
        study: {
            "mean": cell.mean,
            "sd": cell.scores.std() if len(cell.scores) > 1 else None,
            "interval": cell.interval,
            "chance": cell.chance,
            "clock": cell.standing.clock,
            "verdict": cell.standing.verdict,
            "warnings": [caveat.code for caveat in cell.standing.warnings],
            "n_subjects": len(cell.scores),
            "n_runs": len(cell.runs),
        }
        for study, cell in cells.items()
    }
    return {"name": method, "mean": np.mean([one["mean"] for one in studies.values()]), "studies": studies}


def _pair(first: str, second: str, cells: Mapping[str, Mapping[str, Combination]]) -> dict[str, Any]:
    common = [study for study in cells[first] if study in cells[second]]
    effects = {study: _effect(cells[first][study], cells[second][study]) for study in common}
    paired = {study: effect for study, effect in effects.items() if effect}
    tested = [effect for effect in paired.values() if effect["z"] is not None]
    pair = {
        "first": first,
        "second": second,
        "studies": paired,
        "not_paired": [study for study in common if study not in paired],
        "difference": np.mean([effect["difference"] for effect in paired.values()]) if paired else None,
        "effect_size": None,
        "p": None,
    }
    if tested:
        weights = np.sqrt([effect["n_subjects"] for effect in tested])
        z = weights @ [effect["z"] for effect in tested] / np.linalg.norm(weights)
        pair["p"] = 2 * stats.norm.sf(abs(z))
    if sized := [effect for effect in tested if effect["effect_size"] is not None]:
        weights = np.sqrt([effect["n_subjects"] for effect in sized])
        pair["effect_size"] = np.average([effect["effect_size"] for effect in sized], weights=weights)
    return pair


def _effect(first: Combination, second: Combination) -> dict[str, Any] | None:
    """None unless the two were tested on the same windows of their common subjects."""
    differences = (first.scores - second.scores).dropna()
    if not first.shares_windows(second):
        return None
    values, factor = differences.to_numpy(), max(first.variance_factor, second.variance_factor)
    effect = {
        "difference": values.mean(),
        "interval": mean_interval(values, factor),
        "n_subjects": len(values),
        "effect_size": values.mean() / values.std(ddof=1) if np.ptp(values) > 1e-12 else None,
        "z": None,
    }
    if len(values) > 1:
        sign = np.sign(values.mean())
        effect["z"] = sign * stats.norm.isf(min(p_above(sign * values, 0, factor), 0.5))
    return effect

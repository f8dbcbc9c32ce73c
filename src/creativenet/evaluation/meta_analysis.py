"""Runs on several studies, combined as in MOABB's meta-analysis (Jayaram and Barachant 2018)."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from creativenet.evaluation import ranks
from creativenet.evaluation.comparison import ScoredRun, factors_of, require_metric, settings_of
from creativenet.evaluation.metrics import LOWER_IS_BETTER
from creativenet.evaluation.run import Run
from creativenet.evaluation.uncertainty import ALPHA, mean_interval, p_above
from creativenet.files import plain

BASELINE = "tangent_logreg"
_STUDY_KEYS = ("data.name", "data.root", "data.manifest", "data.trial_table", "data.trial_table_marker")


@dataclass(frozen=True)
class _Cell:
    """One method's runs on one study. They differ in their seeds alone."""

    runs: Sequence[ScoredRun]

    @property
    def scores(self) -> pd.Series:
        """Each subject's mean over the runs: seeds repeat a subject, and add none."""
        return pd.DataFrame([run.scores for run in self.runs]).mean()

    @property
    def variance_factor(self) -> float:
        return max(run.variance_factor for run in self.runs)

    def windows(self, subject: str) -> frozenset[tuple[Any, ...]]:
        return frozenset().union(*(run.windows.get(subject, ()) for run in self.runs))


def studies_of(runs: Sequence[Run]) -> list[str]:
    """The name of each run's study. Runs that share a recording are of one study, whatever its name."""
    files = [set(map(str, (run.metrics.get("inputs") or {}).values())) or {_title(run)} for run in runs]
    first = list(range(len(runs)))  # the first run of each run's study
    for one, other in itertools.combinations(range(len(runs)), 2):
        if first[one] != first[other] and files[one] & files[other]:
            kept, merged = sorted((first[one], first[other]))
            first = [kept if index == merged else index for index in first]
    names, taken = {}, Counter[str]()
    for index in dict.fromkeys(first):
        taken[title := _title(runs[index])] += 1
        names[index] = title if taken[title] == 1 else f"{title} ({taken[title]})"
    return [names[index] for index in first]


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
    studies = studies_of(runs)
    grouped: dict[str, dict[str, list[ScoredRun]]] = {}
    for run, study, method in zip(runs, studies, _methods_of(runs, studies), strict=True):
        grouped.setdefault(method, {}).setdefault(study, []).append(ScoredRun(method, run, metric))
    cells = {method: {study: _Cell(own) for study, own in row.items()} for method, row in grouped.items()}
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
    reference = BASELINE if BASELINE in order else complete[-1]
    result = {"studies": list(dict.fromkeys(studies)), "methods": methods, "reference": reference}
    return dict(plain(result | {"pairs": pairs}))


def _title(run: Run) -> str:
    data = run.config.get("data")
    root = data.get("root") if isinstance(data, Mapping) else None
    return PurePath(str(root)).name if run.choice("data") == "folder" and root else run.choice("data")


def _methods_of(runs: Sequence[Run], studies: Sequence[str]) -> list[str]:
    """Only differences within a study count: between studies, windows and cleaning differ by nature."""
    unseeded = [replace(run, config={**run.config, "seed": 0}) for run in runs]
    keys: dict[str, None] = {}
    for study in dict.fromkeys(studies):
        for model in dict.fromkeys(run.choice("model") for run in runs):
            own = [
                run
                for run, name in zip(unseeded, studies, strict=True)
                if name == study and run.choice("model") == model
            ]
            keys |= dict.fromkeys(factors_of(own) if own else ())
    # A copy of a study in another folder or under another name is the same study.
    varied = [key for key in keys if key not in _STUDY_KEYS]
    return [
        ", ".join(
            [run.choice("model")]
            + [f"{key.removesuffix('.name')}={settings[key]}" for key in varied if key in settings]
        )
        for run, settings in ((run, settings_of(run)) for run in runs)
    ]


def _standing(method: str, cells: Mapping[str, _Cell]) -> dict[str, Any]:
    studies = {
        study: {
            "mean": np.mean([run.run.metrics["mean"][run.metric] for run in cell.runs]),
            "sd": cell.scores.std() if len(cell.scores) > 1 else None,
            "interval": mean_interval(cell.scores.to_numpy(), cell.variance_factor),
            "chance": cell.runs[0].run.metrics["chance"][cell.runs[0].metric],
            "n_subjects": len(cell.scores),
            "n_runs": len(cell.runs),
        }
        for study, cell in cells.items()
    }
    return {"name": method, "mean": np.mean([one["mean"] for one in studies.values()]), "studies": studies}


def _pair(first: str, second: str, cells: Mapping[str, Mapping[str, _Cell]]) -> dict[str, Any]:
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


def _effect(first: _Cell, second: _Cell) -> dict[str, Any] | None:
    """None unless the two were tested on the same windows of their common subjects."""
    differences = (first.scores - second.scores).dropna()
    if differences.empty or any(first.windows(name) != second.windows(name) for name in differences.index):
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

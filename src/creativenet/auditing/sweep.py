"""The best of a sweep's many runs passes a test by chance more often than one run does.

Warns
-----
best_of_many
    The audited run is one of a multirun, and is not significant once corrected for that choice. Let
    `search=optuna` or `model=auto` choose inside each fold, or test the choice on new recordings.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from creativenet.auditing.check import Check
from creativenet.auditing.permutation import PermutationTest
from creativenet.evaluation.metrics import main_score
from creativenet.evaluation.run import Run
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.evaluation.verdict import p_equals
from creativenet.files import read_json


def control(run: Run, permutation: PermutationTest) -> Check:
    """Correct the p-value of `run` for the other runs of the sweep that it lies in.

    As in Benjamini and Hochberg's procedure, p is multiplied by the number of runs and divided by this one's
    rank among their scores.
    """
    if not (others := _other_margins(run.path.resolve())):
        return Check("best_of_many", "not_applicable")
    count, rank = len(others) + 1, 1 + sum(other >= _margin(run.metrics) for other in others)
    p = min(_finest_p(permutation, run) * count / rank, 1.0)
    message = (
        f"This run ranks {rank} among the {count} of its sweep. Corrected for that choice, its test is "
        f"{'not ' * (p > ALPHA)}significant ({p_equals(p)})."
    )
    advice = "Let search=optuna or model=auto choose inside each fold, or test this choice on new recordings."
    return Check("best_of_many", "found" if p > ALPHA else "explained", message, advice, {"p": p})


def _other_margins(folder: Path) -> list[float]:
    """Of the other finished jobs, if a multirun made `folder`. One whose folder has gone still counts."""
    for root in folder.parents:
        try:
            jobs = {
                root / job["folder"]: job["finished"] for job in read_json(root / "multirun.json")["jobs"]
            }
        except (OSError, ValueError, KeyError, TypeError):
            continue
        if folder in jobs:
            return [_stored_margin(job) for job, finished in jobs.items() if finished and job != folder]
    return []


def _stored_margin(folder: Path) -> float:
    try:
        return _margin(read_json(folder / "metrics.json"))
    except (OSError, ValueError, KeyError, TypeError):
        return -np.inf


def _margin(metrics: dict[str, Any]) -> float:
    score, chance = (metrics[part][main_score(metrics)] or 0.0 for part in ("mean", "chance"))
    return float((score - chance) / (1 - chance))


def _finest_p(permutation: PermutationTest, run: Run) -> float:
    """A score above every permutation gets the tail of their distribution, since 1 / n may be too coarse."""
    if permutation.p is None or permutation.observed is None:
        return float(run.metrics["test"]["p"] or 1.0)
    null, observed = np.array(permutation.null), permutation.observed - permutation.discount
    if observed <= null.max():
        return float(permutation.p)
    deviations = (observed - null.mean()) / max(null.std(ddof=1) * np.sqrt(1 + 1 / len(null)), 1e-12)
    return float(min(permutation.p, special.stdtr(len(null) - 1, -deviations)))

"""The three questions of an audit, put to one model and one set of windows."""

import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.classes import class_test
from creativenet.evaluation.design import describe_design
from creativenet.experiment.audit.controls import FollowUp
from creativenet.experiment.audit.judgement import Evidence, judge
from creativenet.experiment.audit.permutation import permutation_test
from creativenet.experiment.audit.placebo import placebo_source, placebo_windows
from creativenet.experiment.audit.refits import Outcome, Refitter, cause_of, ladder, outcome, score_each
from creativenet.files import plain
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split
from creativenet.windows import Windows


def examine(
    windows: Windows,
    split: Split,
    folds: Sequence[Fold],
    predictions: pd.DataFrame,
    refitter: Refitter,
    permutations: int,
    seed: int,
) -> dict[str, Any]:
    """The content of audit.json, for the run that made `predictions` on `folds`.

    If `refitter` has the run's plan, its checks are followed up, and artefacts are scored.
    """
    run, design = outcome(windows, split, folds, predictions), describe_design(windows.table, folds)
    rungs, skipped = climb(windows, split, run, refitter)
    placebo, about_placebo = try_placebo(windows, split, refitter)

    def predict(labelled: Windows, parts: list[Fold]) -> pd.DataFrame:
        refitter.on_refit("permutations", permutations + 1)
        return refitter.predict(split, labelled, parts)

    make_folds = partial(refitter.make_folds, split)
    together = partial(refitter.permuted, split, total=permutations + 1)
    permutation = permutation_test(windows, make_folds, predict, permutations, seed, predict_all=together)
    group_p = class_test(predictions, windows.classes, design)["p"]
    checks, alone, controls = list(refitter.doubts), {}, {}
    if refitter.plan:
        follow_up = FollowUp(refitter.plan, predictions, run, refitter)
        checks = [*follow_up.checks(), *checks]
        rungs, alone, controls = rungs | follow_up.rungs, follow_up.alone, follow_up.controls
    judgement = judge(Evidence(run, design, rungs, placebo, permutation, group_p, checks))
    no_placebo = {"balanced_accuracy": None, "chance": run.chance}
    audit = {
        **dataclasses.asdict(judgement),
        "ladder": {name: rung.balanced_accuracy for name, rung in rungs.items()},
        "chance": run.chance,
        "placebo": {**(dataclasses.asdict(placebo) if placebo else no_placebo), **about_placebo},
        "permutation": permutation,
        "run": run,
        "rungs": rungs,
        "skipped": skipped,
        "checks": checks,
        "artefacts": alone,
        "controls": controls,
    }
    return dict(plain(audit))


def climb(
    windows: Windows, own: Split, run: Outcome, refitter: Refitter
) -> tuple[dict[str, Outcome], dict[str, str]]:
    """Each rung's outcome, and for the rungs that the data do not allow, the reason."""
    return score_each(
        ladder(own), lambda split: run if split is own else refitter.score(windows, split, split.name)
    )


def try_placebo(windows: Windows, split: Split, refitter: Refitter) -> tuple[Outcome | None, dict[str, Any]]:
    """With as many classes as the run, or with two where a class is too short for that."""
    about: dict[str, Any] = {"source": placebo_source(windows), "reason": None}
    for n_classes in dict.fromkeys([len(windows.classes), 2]):
        try:
            slices = placebo_windows(windows, n_classes)
            return refitter.score(slices, split, "placebo"), {**about, "reason": None}
        except UserError as error:
            about["reason"] = cause_of(error)
    return None, about

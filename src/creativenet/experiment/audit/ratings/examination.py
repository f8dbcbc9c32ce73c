"""The ladder, the placebo and the permutation test for a rating, and the verdict that follows."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.ratings.design import DRIFTING, RatingDesign, describe_ratings, rating_caveats
from creativenet.evaluation.ratings.scores import unit_codes
from creativenet.evaluation.ratings.summary import obstacle, rating_scores, rating_test
from creativenet.evaluation.uncertainty import ALPHA, Interval
from creativenet.evaluation.verdict import number, p_equals
from creativenet.experiment.audit.judgement import Judgement
from creativenet.experiment.audit.permutation import PermutationTest
from creativenet.experiment.audit.ratings.permutation import permute_ratings
from creativenet.experiment.audit.refits import MOST, Refitter, ladder, score_each
from creativenet.files import plain
from creativenet.splits.fold import Fold
from creativenet.splits.grouped import GroupKFold
from creativenet.splits.split import Split
from creativenet.windows import Windows

_UNSEEN = "unseen_stimuli"
_VERDICTS = {
    True: "The audit finds nothing against this score.",
    False: "This score is not trustworthy.",
    None: "The audit cannot tell whether this score reflects the rating.",
}


@dataclass(frozen=True)
class RatingOutcome:
    """A correlation, and what to hold it against. Where none exists, it is NaN."""

    split: str
    pearson_r: float
    partial_r: float
    chance: float
    clock: float
    interval: Interval | None
    subjects: dict[str, float]


def examine_ratings(
    windows: Windows,
    split: Split,
    folds: Sequence[Fold],
    predictions: pd.DataFrame,
    refitter: Refitter,
    permutations: int,
    seed: int,
) -> dict[str, Any]:
    """The content of audit.json, for the run that made `predictions` on `folds`."""
    assert windows.targets is not None
    design = describe_ratings(windows.table, windows.targets, folds, windows.facts)
    run = rating_outcome(windows, split, folds, predictions)

    def refit(stage: str, rated: Windows, rung: Split, parts: Sequence[Fold]) -> RatingOutcome:
        refitter.on_refit(stage, 1)
        return rating_outcome(rated, rung, parts, refitter.predict(rung, rated, parts))

    def score(rung: Split) -> RatingOutcome:
        if design.unit == "subject" and rung.per_subject:
            raise UserError("Each subject has a single rating.")
        return run if rung is split else refit(rung.name, windows, rung, refitter.make_folds(rung, windows))

    splits = ladder(split)
    if design.stimuli_seen and design.stimulus:
        splits.append(GroupKFold(_UNSEEN, split.validation_fraction, by=design.stimulus))
    rungs, skipped = score_each(splits, score)
    placebo = None
    if design.unit != "subject":
        order = pd.Series(unit_codes(windows.table, design.unit)).groupby(windows.subjects).rank("dense")
        placebo = refit("placebo", windows.with_targets(order.to_numpy(float)), split, folds)

    def refits(arrangements: Iterable[np.ndarray]) -> Iterator[pd.DataFrame]:
        labellings = ((windows.with_targets(ratings), list(folds)) for ratings in arrangements)
        return refitter.permuted(split, labellings, permutations + 1)

    permutation = permute_ratings(windows.table, windows.targets, design, refits, permutations, seed)
    group_p = rating_test(predictions, design)["p"]
    about_placebo = {"source": "time", "reason": None if placebo else "Each subject has a single rating."}
    judgement = _judge(windows.classes[0], run, design, rungs, placebo, permutation, group_p)
    audit = {
        **vars(judgement),
        "metric": "pearson_r",
        "ladder": {name: rung.pearson_r for name, rung in rungs.items()},
        "chance": 0.0,
        "placebo": {**(vars(placebo) if placebo else {"pearson_r": None, "chance": 0.0}), **about_placebo},
        "permutation": permutation,
        "run": run,
        "rungs": rungs,
        "skipped": skipped,
    }
    return dict(plain(audit))


def rating_outcome(
    windows: Windows, split: Split, folds: Sequence[Fold], predictions: pd.DataFrame
) -> RatingOutcome:
    assert windows.targets is not None
    design = describe_ratings(windows.table, windows.targets, folds, windows.facts)
    found = rating_scores(predictions, design)
    subjects = {
        name: one["pearson_r"] for name, one in found["subjects"].items() if np.isfinite(one["pearson_r"])
    }
    scores = found["mean"]["pearson_r"], found["mean"]["partial_r"]
    return RatingOutcome(split.name, *scores, 0.0, design.clock, found["intervals"]["pearson_r"], subjects)


def _judge(
    name: str,
    run: RatingOutcome,
    design: RatingDesign,
    rungs: Mapping[str, RatingOutcome],
    placebo: RatingOutcome | None,
    permutation: PermutationTest,
    group_p: float | None,
) -> Judgement:
    """False if something explains the correlation; true if nothing does and `partial_r` is significant."""
    p = group_p if permutation.p is None else permutation.p
    test = "test over subjects" if permutation.p is None else "permutation test"
    significant = p is not None and p <= ALPHA
    r, partial = (number(value, "pearson_r") for value in (run.pearson_r, run.partial_r))
    advice = {caveat.code: caveat.message for caveat in rating_caveats(design, name)}
    if reason := obstacle(design):
        return Judgement(
            False, _VERDICTS[False], [reason, advice.get("shared_ratings", "Use split=within_subject.")]
        )
    remarks = []
    if placebo and placebo.pearson_r >= DRIFTING:
        remarks.append(f"The EEG drifts: it gives a trial's place in time with r = {placebo.pearson_r:.3f}.")
    if design.stimuli_seen:
        unseen = rungs.get(_UNSEEN)
        if unseen is None:
            return Judgement(None, _VERDICTS[None], [advice["stimulus_confound"], *remarks])
        after = number(unseen.pearson_r, "pearson_r")
        change = f"On unseen values of '{design.stimulus}', r goes from {r} to {after}."
        if run.pearson_r > 0 and not unseen.pearson_r >= MOST * run.pearson_r:
            return Judgement(False, _VERDICTS[False], [change, advice["stimulus_confound"]])
        remarks.insert(0, change)
    if design.drifts:
        drift = f"Time alone gives r = {design.clock:.3f}. Without drift, the r of {r} becomes {partial}"
        if not significant and run.pearson_r > 0 and not run.partial_r >= MOST * run.pearson_r:
            way = "Present the trials in random order, so that high and low ratings alternate."
            return Judgement(False, _VERDICTS[False], [f"{drift}.", *remarks, way])
        remarks.insert(0, f"{drift}: report that.")
    if p is None:
        return Judgement(
            None, _VERDICTS[None], [f"No permutation test was run. {permutation.reason}", *remarks]
        )
    result = f"The {test} of the partial r is {'not ' * (not significant)}significant ({p_equals(p)})."
    return Judgement(significant or None, _VERDICTS[significant or None], [result, *remarks])

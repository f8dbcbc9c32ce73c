"""The audit's follow-up of the checks, without its ladder, placebo and permutations."""

from dataclasses import replace

from creativenet.experiment.audit.controls import FollowUp
from creativenet.experiment.audit.refits import Refitter, outcome
from creativenet.experiment.crossvalidation import cross_validate
from creativenet.experiment.plan import make_folds


def followed_up(plan):
    """What the audit makes of each check, by its code; and all that it scored."""

    def predict(split, windows, folds):
        return cross_validate(replace(plan.recipe, split=split), windows, folds)

    predictions = predict(plan.recipe.split, plan.windows, plan.folds)
    run = outcome(plan.windows, plan.recipe.split, plan.folds, predictions)
    assert run.balanced_accuracy > 0.75
    refitter = Refitter(
        lambda split, windows: make_folds(replace(plan.recipe, split=split), windows), predict
    )
    follow_up = FollowUp(plan, predictions, run, refitter)
    return {check.code: check for check in follow_up.checks()}, follow_up


def standing(checks):
    return [code for code, check in checks.items() if check.status == "found"]

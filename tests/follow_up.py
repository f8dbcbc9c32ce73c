"""The audit's controls, without its ladder, placebo and permutations."""

from creativenet.auditing.verdict import controlled
from creativenet.engines import log_folder
from creativenet.engines.local import Local
from creativenet.experiment.audit import case_of
from creativenet.experiment.reopening import Refits
from creativenet.experiment.search import Search


def trained(plan):
    """The run of `plan` as the audit sees it."""
    with Local(workers=1).open(log_folder()) as pool:  # it stays usable, since it is this process
        refits = Refits(pool, plan, Search())
    (predictions,) = refits.predict(plan.recipe.split, [(plan.windows, plan.folds)])
    return case_of(refits, predictions)


def followed_up(plan):
    """What the audit makes of each check, by its code; and all that it scored."""
    case = trained(plan)
    assert case.run.margin() > 0.5 or case.run.headline > 0.75
    return {check.code: check for check in controlled(case, plan.checks)}, case


def standing(checks):
    return [code for code, check in checks.items() if check.status == "found"]

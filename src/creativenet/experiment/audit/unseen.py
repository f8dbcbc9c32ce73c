"""Stimuli and groups of people that no warning named, held out in turn. For classes and ratings.

Warns
-----
cluster_confound
    The audit found that people of one site, family, batch or day share their label, and that the score does
    not hold over such groups. Use `split=group_kfold` by that column, and record more groups.
"""

from collections.abc import Callable, Sequence

from creativenet.checks import Check
from creativenet.checks.recording_facts import gathers_people
from creativenet.checks.stimuli import cluster_columns, kept_apart, leaning_columns, unseen_stimuli
from creativenet.checks.stimuli.columns import how_to_hold_out
from creativenet.errors import UserError
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.evaluation.verdict import p_equals
from creativenet.experiment.audit.refits import MOST, Remainder
from creativenet.experiment.plan import Plan
from creativenet.splits.fold import Fold

_MOST_REFITS = 3


# The name of a rung or control, and its folds -> what the model scores on them.
Refit = Callable[[str, Sequence[Fold]], Remainder]


def leaning_stimuli(plan: Plan, refit: Refit) -> Check | None:
    """Songs that most people like are too loose a set to warn of, and can still carry the score."""
    columns = leaning_columns(plan.windows, plan.recipe.split.per_subject)
    return _first_fall(plan, "stimulus_confound", "unseen_stimuli", columns, refit)


def clusters(plan: Plan, refit: Refit, p_over: Callable[[str], float]) -> list[Check]:
    """Whether the score rests on sites, families or batches. Nothing where each model is one subject's.

    `p_over` tests the run's own predictions with the values of a column as the units.
    """
    windows, split = plan.windows, plan.recipe.split
    if split.per_subject:
        return []
    columns = cluster_columns(windows)
    if found := _first_fall(plan, "cluster_confound", "unseen_groups", columns, refit):
        return [found]
    for column in columns:  # another column, such as a score on a questionnaire, may only grade the class
        meant = gathers_people(column) or str(getattr(split, "by", "")).casefold() == column.casefold()
        if meant and (p := p_over(column)) > ALPHA:
            message = (
                f"People with the same {column} share their {_target(plan)}, so they are not independent. "
                f"With its values as the units the score is not significant ({p_equals(p)})."
            )
            advice = f"Record people who differ in it within each {column}, or add more values of {column}."
            return [Check("cluster_confound", "found", message, advice)]
    return [Check("cluster_confound", "passed")]


def _first_fall(plan: Plan, code: str, rung: str, columns: Sequence[str], refit: Refit) -> Check | None:
    windows, per_subject = plan.windows, plan.recipe.split.per_subject
    who = "People" if code == "cluster_confound" else "Trials"
    for column in [name for name in columns if not kept_apart(windows, plan.folds, name)][:_MOST_REFITS]:
        try:
            left = refit(rung, unseen_stimuli(windows, plan.folds, column, per_subject))
        except UserError:
            continue
        if left.share < MOST:
            message = (
                f"{who} with the same {column} tend to have the same {_target(plan)}, and with each {column} "
                f"unseen the model scores {left.score}."
            )
            what = "groups" if who == "People" else "stimuli"
            advice = f"To test on unseen {what}, {how_to_hold_out(column, windows, per_subject)}."
            return Check(code, "found", message, advice, {"decisive": True} if left.clearly_less else {})
    return None


def _target(plan: Plan) -> str:
    return "class" if plan.windows.targets is None else "rating"

"""Sites, families or batches of people who share a label, which a model can recognise.

Warns
-----
cluster_confound
    The audit found that people of one site, family, batch or day share their label, and that the score does
    not hold over such groups. Use `split=group_kfold` by that column, and record more groups.
"""

from creativenet.auditing.case import Case
from creativenet.auditing.check import Check
from creativenet.auditing.metadata import DAY, STEM, codes_of, facts_of
from creativenet.auditing.set_up import gathers_people
from creativenet.auditing.stimuli import held_out_in_turn, of_people, p_over_values, shared_by_people
from creativenet.evaluation.uncertainty import ALPHA
from creativenet.evaluation.verdict import p_equals
from creativenet.windows import Windows


def cluster_columns(windows: Windows) -> list[str]:
    """The columns that gather people of one class, several such groups to a class: sites, families, days."""
    found: dict[bytes, str] = {}
    for column in (*facts_of(windows), f"{STEM}subject", DAY):
        if of_people(windows, column) and shared_by_people(windows, column):
            found.setdefault(codes_of(windows, column).tobytes(), column)
    return list(found.values())


def control(case: Case) -> Check:
    """Hold out each group in turn, and test the run's own predictions with groups as the units."""
    if case.split.per_subject or case.run.margin() <= 0:
        return Check("cluster_confound", "not_applicable")
    columns, by = cluster_columns(case.windows), str(getattr(case.split, "by", "")).casefold()
    check = held_out_in_turn(Check("cluster_confound", "passed"), case, columns, "groups")
    # Another column, such as a score on a questionnaire, may only grade the class.
    meant = [name for name in columns if gathers_people(name) or name.casefold() == by]
    for column in meant if check.status == "passed" else ():
        if (p := p_over_values(case.windows, case.folds, case.predictions, column)) > ALPHA:
            message = (
                f"People with the same {column} share their {case.task.noun}, so they are not independent. "
                f"With its values as the units the score is not significant ({p_equals(p)})."
            )
            advice = f"Record people who differ in it within each {column}, or add more values of {column}."
            return Check("cluster_confound", "found", message, advice)
    return check

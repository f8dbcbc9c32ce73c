"""The audit of a run folder: its config is prepared again, and audit.json joins its files."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from creativenet.auditing.case import Case
from creativenet.auditing.permutation import PermutationTest, permutation_test
from creativenet.auditing.verdict import examine
from creativenet.errors import UserError
from creativenet.evaluation.permutations import FEWEST_PERMUTATIONS
from creativenet.evaluation.run import load_run, read_addition, write_addition
from creativenet.experiment.reopening import Refits, refitting
from creativenet.report.run import write_report

LINEAR_PERMUTATIONS = 99


def audit_run(
    path: Path | str,
    permutations: int | None = None,
    on_refit: Callable[[str, int], None] = lambda stage, refits: None,
    overrides: Sequence[str] = (),
) -> dict[str, Any]:
    """Write audit.json, redraw the report, and return the audit.

    `permutations` are added to those of an earlier audit. By default a linear model gets as many as it
    lacks of `LINEAR_PERMUTATIONS`, and a network or a search none: each repeats the whole run.
    `on_refit` is told of each refit as it starts: the stage's name, and how many refits that stage takes.
    `overrides` choose the engine and the device of the refits, as in `engine.workers=2`.
    """
    run = load_run(path)
    stored = read_addition(run, "audit.json")
    earlier = PermutationTest(**stored["permutation"]) if stored and stored["permutation"]["p"] else None
    made = earlier.n if earlier else 0
    if permutations and (permutations < 0 or made + permutations < FEWEST_PERMUTATIONS):
        raise UserError(
            f"--permutations {permutations} cannot reach p = 0.05. Give {FEWEST_PERMUTATIONS} or more, or 0 "
            "to leave the test out."
        )
    (probe := run.path / ".audit-probe").touch()  # a read-only folder fails now, not after the refits
    probe.unlink(missing_ok=True)
    with refitting(run, overrides) as refits:
        if permutations is None:
            permutations = 0 if refits.costly else max(LINEAR_PERMUTATIONS - made, 0)
        case, plan = case_of(refits, run.predictions), refits.plan
        case.on_refit = on_refit
        test = permutation_test(case, permutations, plan.recipe.seed, earlier)
        findings = examine(case, plan.checks, test, run)
    audit = write_addition(run, "audit.json", {"simulated": plan.windows.study.simulated, **findings})
    write_report(run.path)
    return audit


def case_of(refits: Refits, predictions: pd.DataFrame) -> Case:
    """The run that `refits` repeats, and that made `predictions`."""
    plan, recipe = refits.plan, refits.plan.recipe
    weights = getattr(recipe.model, "weights", None)
    return Case(
        plan.windows, recipe.split, plan.folds, predictions, refits, recipe.data, recipe.steps, weights
    )

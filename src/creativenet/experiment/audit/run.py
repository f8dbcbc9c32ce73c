"""The audit of a run folder: its config is prepared again, and audit.json joins its files."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from creativenet.config.placement import placed
from creativenet.engines import log_folder
from creativenet.errors import UserError
from creativenet.evaluation.run import Run, load_run, write_addition
from creativenet.experiment.audit.controls import doubts_of, heeding_checks
from creativenet.experiment.audit.earlier_study import check_earlier_study
from creativenet.experiment.audit.examination import examine
from creativenet.experiment.audit.permutation import FEWEST_PERMUTATIONS
from creativenet.experiment.audit.ratings.controls import RatingFollowUp
from creativenet.experiment.audit.ratings.examination import examine_ratings
from creativenet.experiment.audit.refits import Refitter
from creativenet.experiment.audit.sweep import heeding_sweep
from creativenet.experiment.audit.tasks import CannotFit, PooledFits
from creativenet.experiment.crossvalidation import labelled_table
from creativenet.experiment.plan import Config, Plan, make_folds, prepare
from creativenet.report.run import write_report
from creativenet.settings import instantiate
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split
from creativenet.windows import Windows

LINEAR_PERMUTATIONS = 99


def audit_run(
    path: Path | str,
    permutations: int | None = None,
    on_refit: Callable[[str, int], None] = lambda stage, refits: None,
    overrides: Sequence[str] = (),
) -> dict[str, Any]:
    """Write audit.json, redraw the report, and return the audit.

    By default a linear model gets `LINEAR_PERMUTATIONS`, and a network or a search none: each repeats
    the whole run.
    `on_refit` is told of each refit as it starts: the stage's name, and how many refits that stage takes.
    `overrides` choose the engine and the device of the refits, as in `engine.workers=2`.
    """
    if permutations and permutations < FEWEST_PERMUTATIONS:
        raise UserError(
            f"--permutations {permutations} cannot reach p = 0.05. Give {FEWEST_PERMUTATIONS} or more, or 0 "
            "to leave the test out."
        )
    run = load_run(path)
    (probe := run.path / ".audit-probe").touch()  # a read-only folder fails now, not after the refits
    probe.unlink(missing_ok=True)
    config = placed(run.config, overrides)
    engine, plan = instantiate(config["engine"], "engine"), plan_again(run, config)
    recipe, search = plan.recipe, instantiate(run.config["search"], "search")
    if permutations is None:
        permutations = 0 if recipe.model.has_network or search.name != "none" else LINEAR_PERMUTATIONS

    def folds_of(split: Split, windows: Windows) -> list[Fold]:
        return make_folds(replace(recipe, split=split), windows)

    with engine.open(log_folder()) as pool:
        fits = PooledFits(pool, config, recipe, search)
        doubts = doubts_of(plan, run.caveats)
        if not any(doubt.code == "pretrained_on_test" for doubt in doubts):
            doubts += check_earlier_study(plan)
        refitter = Refitter(folds_of, fits.predict, on_refit, fits.predict_all, plan, doubts)
        given = plan.windows, recipe.split, plan.folds, run.predictions, refitter, permutations, recipe.seed
        try:
            if plan.windows.targets is None:
                findings = examine(*given)
            else:
                follow_up = RatingFollowUp(plan, run.predictions, refitter)
                findings = heeding_checks(examine_ratings(*given), follow_up, doubts)
        except CannotFit as error:
            raise UserError(str(error)) from None
    findings = {"simulated": plan.windows.study.simulated, **heeding_sweep(findings, run)}
    audit = write_addition(run, "audit.json", findings)
    write_report(run.path)
    return audit


def plan_again(run: Run, config: Config) -> Plan:
    """The windows and folds of a finished run, from its `config`, checked against what it scored."""
    plan = prepare(config, judging=True)
    require_same_data(run, plan)
    return plan


def require_same_data(run: Run, plan: Plan) -> None:
    advice = "These are other data than the run scored. Restore them, or repeat the run."
    then = run.metrics.get("inputs") or {}
    now = {recording.name: recording.sha256 for recording in plan.windows.study.recordings}
    for name in dict.fromkeys([*then, *now]):
        if then.get(name) != now.get(name):
            what = "has been added" if name not in then else "has gone" if name not in now else "has changed"
            raise UserError(f"The recording {name} {what} since the run in {run.path}. {advice}")
    tested = pd.concat(
        [labelled_table(plan.windows.learning_from(fold.taught)).iloc[fold.test] for fold in plan.folds]
    )
    starts = (run.predictions["onset_s"] * plan.windows.study.sfreq).round().astype(int)
    planned, scored = (
        sorted(zip(table["subject"], table["recording"], start, table["label"], strict=True))
        for table, start in ((tested, tested["start"]), (run.predictions, starts))
    )
    if planned != scored:
        raise UserError(
            f"{run.path / 'config.yaml'} no longer gives the test windows of predictions.csv: it, or the "
            f"study's labels, changed since the run. {advice}"
        )

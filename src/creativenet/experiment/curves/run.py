"""Adding a curve to a run's folder: KIND_curve.json, KIND_curve.csv, and a section of its report."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from creativenet.config.placement import placed
from creativenet.evaluation.metrics import main_score
from creativenet.evaluation.run import Run, write_addition
from creativenet.evaluation.summary import summarise
from creativenet.evaluation.tables import write_table
from creativenet.experiment.curves.learning import LearningCurve, learning_curve
from creativenet.experiment.curves.time_course import TimeCourse, time_course
from creativenet.experiment.refits import refitting
from creativenet.experiment.reopening import plan_again
from creativenet.progress import counting
from creativenet.report.run import write_report
from creativenet.splits.fold import Fold


def add_time_curve(run: Run, settings: TimeCourse) -> dict[str, Any]:
    """Decode at each time after the event, on the run's folds. Returns the content of time_curve.json."""
    plan = plan_again(run, placed(run.config, ()))
    curve = time_course(plan.windows, plan.folds, plan.recipe.inputs, settings, plan.recipe.seed)
    rows = [
        {"subject": subject, "time_s": time_s, curve["metric"]: score}
        for subject, scores in curve["subjects"].items()
        for time_s, score in zip(curve["times_s"], scores, strict=True)
    ]
    return _store(run, "time", curve, rows)


def add_learning_curve(run: Run, settings: LearningCurve, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Refit the run's model, with its search, on less data. Returns the content of learning_curve.json.

    `overrides` choose the engine and the device, as in `engine.workers=2`.
    """
    metric = main_score(run.metrics)
    with refitting(run, overrides) as refits:
        plan, repeats = refits.plan, settings.repeats_for(refits.plan.recipe.model)
        with counting("Learning curve", len(settings.fractions) * repeats) as advance:

            def score(folds: Sequence[Fold]) -> dict[str, Any]:
                (predictions,) = refits.predict(plan.recipe.split, [(plan.windows, folds)])
                advance()
                summary = summarise(predictions, plan.windows.classes, ordered=False, groups={}, seed=0)
                return _scores(summary, metric)

            curve = learning_curve(plan, settings, _scores(run.metrics, metric), score)
    rows = [
        {"subject": subject, "fraction": point["fraction"], f"n_{curve['by']}": point["size"], metric: value}
        for point in curve["points"]
        for subject, value in point["subjects"].items()
    ]
    return _store(run, "learning", curve | {"metric": metric, "chance": run.metrics["chance"][metric]}, rows)


def _scores(metrics: dict[str, Any], metric: str) -> dict[str, Any]:
    """Each subject's score; or the run's alone, where subjects have a single class or rating each."""
    subjects, n_classes = metrics["subjects"], len(metrics["classes"])
    single = n_classes > 1 and all(len(one["missing_classes"]) == n_classes - 1 for one in subjects.values())
    if single or metrics.get("between_subjects"):
        return {"everyone": metrics["mean"][metric]}
    return {subject: one[metric] for subject, one in subjects.items()}


def _store(run: Run, kind: str, curve: dict[str, Any], rows: list[dict[str, Any]]) -> dict[str, Any]:
    write_table(pd.DataFrame(rows), run.path / f"{kind}_curve.csv")
    stored = write_addition(run, f"{kind}_curve.json", curve)
    write_report(run.path)
    return stored

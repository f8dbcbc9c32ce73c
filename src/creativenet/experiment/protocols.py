"""The further scores that some protocols ask of each fold, and their sections of the report.

One is how the score on a new person grows with their calibration time. The other merges ordered classes into
fewer groups of neighbours (Chung 2023), chosen on validation data.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations
from math import comb
from typing import Any

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.metrics import bits_per_decision
from creativenet.evaluation.task import task_of
from creativenet.exhibit import Exhibit
from creativenet.experiment.crossvalidation import fit_job, sparing_validation, stops_early
from creativenet.experiment.plan import Plan, Recipe
from creativenet.models.contract import Fitted, Job, Model
from creativenet.splits.fold import Fold
from creativenet.splits.leave_one_out import Calibrated
from creativenet.windows.groups import places_of

SHARES = (0.25, 0.5, 1.0)  # of the calibration time
LINES = {"adapted": "others, adapted to this person", "alone": "this person alone"}
MOST_GROUPINGS = 200  # each costs a fit in every fold; 7 classes have 25, and 12 have 245


def calibration_curve(
    recipe: Recipe, job: Job, test: np.ndarray, base: Fitted, adapted: Fitted
) -> Iterator[dict[str, Any]]:
    """Scores on the fold's own test rows. `base` has seen no calibration labels, `adapted` all of them."""
    split, windows, model = recipe.split, job.windows, recipe.model
    if not isinstance(split, Calibrated) or not split.curve:
        return

    def point(line: str, seconds: float, fitted: Fitted, fold: Fold) -> dict[str, Any]:
        task, outputs = task_of(windows), fitted.predict_aligned(windows, test, fold.reference)
        score = task.selection_score(outputs, task.truth(windows)[test], windows.subjects[test])
        return {"line": line, "calibration_s": seconds, task.metric: score}

    if not len(job.fold.reference):  # alignment needs some of the person's data
        yield point("adapted", 0.0, base, job.fold)
    for share in SHARES:
        shorter = replace(split, calibration_s=share * split.calibration_s)
        rows = np.intersect1d(job.fold.calibration, shorter.stretch(windows.table, windows.study.sfreq))
        if len(np.unique(windows.labels[rows])) < len(windows.classes):
            continue
        unused = np.setdiff1d(job.fold.calibration, rows)
        fold = replace(job.fold, calibration=rows, reference=np.setdiff1d(job.fold.reference, unused))
        quiet = replace(job, fold=fold, checkpoint=None, on_epoch=None)
        yield point(
            "adapted", shorter.calibration_s, adapted if share == 1 else model.adapt(base, quiet), fold
        )
        try:
            alone = model.fit(replace(quiet, fold=Fold(rows, reference=fold.reference)))
        except UserError:  # too few windows for this classifier: the line starts later
            continue
        yield point("alone", shorter.calibration_s, alone, fold)


def calibration_section(folds: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The report's section, from each fold's `fold.json`."""
    points = pd.DataFrame([point for fold in folds for point in fold.get("calibration", [])])
    if points.empty:
        return []
    key = "pearson_r" if "pearson_r" in points else "balanced_accuracy"
    name, per = ("Pearson's r", "") if key == "pearson_r" else ("balanced accuracy", " per class")
    scores = points.groupby(["line", "calibration_s"])[key]
    means = scores.mean().unstack()
    caption = "Mean over subjects. Every point is scored on the same test windows."
    lines = [LINES[line] for line in means.index]
    axes = f"calibration time{per} (s)", name
    exhibit = Exhibit(
        "lines",
        f"{'Accuracy' if per else name} against calibration time",
        lines,
        list(means),
        means.to_numpy().tolist(),
        caption,
        *axes,
    )
    table = [
        {
            "trained on": LINES[line],
            f"calibration{per} (s)": seconds,
            name: round(own.mean(), 3),
            "SD": round(own.std(), 3),
            "subjects": len(own),
        }
        for (line, seconds), own in scores
    ]
    text = "Other people's data save calibration time where the adapted model beats the person alone."
    return [{"title": "Calibration", "text": text, "exhibits": [exhibit], "table": table}]


def balanced_groupings(n_classes: int, k: int) -> Iterator[np.ndarray]:
    """Each class's group, for every cut into `k` runs of neighbours whose sizes differ by at most one."""
    size, larger = divmod(n_classes, k)
    for places in combinations(range(k), larger):
        yield np.repeat(np.arange(k), size + np.isin(np.arange(k), places))


def check_groupings(plan: Plan) -> None:
    """Refuse now what would fail, or never end, inside a fold."""
    n_classes = len(plan.windows.classes)
    if plan.recipe.groupings and plan.windows.targets is not None:
        raise UserError(
            "groupings=true merges classes, and data.regression=true has none. Set groupings=false."
        )
    if not plan.recipe.groupings or n_classes < 3:
        return
    if not plan.recipe.data.ordered:
        raise UserError(
            "groupings=true merges neighbouring classes, and these have no order. List data.classes from low "
            "to high and set data.ordered=true, or set groupings=false."
        )
    if (count := sum(comb(k, n_classes % k) for k in range(2, n_classes))) > MOST_GROUPINGS:
        raise UserError(
            f"groupings=true would try {count} groupings of {n_classes} classes in every fold; the limit is "
            f"{MOST_GROUPINGS}. Merge some in data.classes, or set groupings=false."
        )
    if not all(len(fold.validation) for fold in plan.folds):
        raise UserError(
            "groupings=true chooses on validation data, and there are too few windows to spare some of every "
            "class. Use more trials, or set groupings=false."
        )


def grouping_scores(recipe: Recipe, job: Job, test: np.ndarray, fitted: Fitted) -> list[dict[str, Any]]:
    """For each number of groups and tested subject: the grouping chosen, and its confusion matrix on `test`.

    `fitted` is the fold's model of the single classes.
    """
    windows, scores = job.windows, []
    n_classes = len(windows.classes)
    if not recipe.groupings or n_classes < 3:
        return []
    model, trial = recipe.model, sparing_validation(recipe.model, job)
    judged = fit_job(model, trial) if model.is_network and not stops_early(model) else fitted
    for k in range(2, n_classes):
        groups = chosen_grouping(model, trial, judged, job.fold.validation, k)
        predicted = _probabilities(model, job, fitted, groups, test).argmax(1)
        cells = groups[windows.labels[test]] * k + predicted
        scores += [
            {
                "k": k,
                "subject": subject,
                "grouping": " / ".join(_names(windows.classes, groups)),
                "confusion": np.bincount(cells[places], None, k * k).reshape(k, k),
                "chance": np.bincount(groups).max() / n_classes,
                "duration_s": windows.geometry.n_samples / windows.study.sfreq,
                "refitted": not model.is_network,
            }
            for subject, places in places_of(windows.subjects[test]).items()
        ]
    return scores


def chosen_grouping(model: Model, job: Job, fitted: Fitted, rows: np.ndarray, k: int) -> np.ndarray:
    """The grouping with the best balanced accuracy on `rows`, which no fit trains on; the first of equals."""

    def score(groups: np.ndarray) -> float:
        probabilities = _probabilities(model, job, fitted, groups, rows)
        truth = groups[job.windows.labels[rows]]
        return task_of(job.windows).selection_score(probabilities, truth, job.windows.subjects[rows])

    return max(balanced_groupings(len(job.windows.classes), k), key=score)


def groupings_section(folds: Sequence[dict[str, Any]]) -> list[dict[str, Any]]:
    """The report's section, from each fold's `fold.json`."""
    scores = pd.DataFrame([score for fold in folds for score in fold.get("groupings") or []])
    if scores.empty:
        return []
    table = [_row(own) for _, own in scores.groupby("k")]
    exhibit = Exhibit(
        "lines",
        "Accuracy against the number of groups",
        ["accuracy", "chance"],
        [row["groups"] for row in table],
        [[row[line] for row in table] for line in ("accuracy", "chance")],
        "Mean over subjects. Chance is the largest group's share of the classes.",
        "groups",
        "accuracy",
    )
    how = (
        "the model was fitted again on it"
        if scores["refitted"].all()
        else "the network's probabilities were averaged within its groups"
    )
    text = (
        "Neighbouring classes were merged into groups of near-equal size. In each fold the grouping was "
        f"chosen on validation data; {how}, and scored on the test windows."
    )
    return [{"title": "Groups of classes", "text": text, "exhibits": [exhibit], "table": table}]


def _probabilities(
    model: Model, job: Job, fitted: Fitted, groups: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """(rows, groups). A network is too costly to fit again for every grouping."""
    if model.is_network:
        members = np.eye(groups.max() + 1)[groups]
        return fitted.predict_aligned(job.windows, rows, job.fold.reference) @ (members / members.sum(0))
    names = _names(job.windows.classes, groups)
    windows = job.windows.relabelled(np.array(names)[groups[job.windows.labels]], names)
    setup = replace(job.setup, classes=names)
    grouped = fit_job(model, replace(job, windows=windows, setup=setup, checkpoint=None, on_epoch=None))
    return grouped.predict_aligned(windows, rows, job.fold.reference)


def _names(classes: Sequence[str], groups: np.ndarray) -> tuple[str, ...]:
    return tuple(" ".join(np.array(classes)[groups == group]) for group in np.unique(groups))


def _row(scores: pd.DataFrame) -> dict[str, Any]:
    """One number of groups. A subject's folds are summed before they are scored."""
    first, tally = scores.iloc[0], scores["grouping"].value_counts()
    confusions = [np.sum(own.tolist(), axis=0) for _, own in scores.groupby("subject")["confusion"]]
    accuracy = pd.Series([one.trace() / one.sum() for one in confusions])
    balanced = [np.mean(one.diagonal()[one.any(1)] / one.sum(1)[one.any(1)]) for one in confusions]
    bits = np.mean([bits_per_decision(one, first["k"]) for one in balanced])
    return {
        "groups": int(first["k"]),
        "chosen most often": f"{tally.index[0]} ({tally.iloc[0]} of {len(scores)})",
        "accuracy": round(accuracy.mean(), 3),
        "SD": round(accuracy.std(), 3),
        "chance": round(first["chance"], 3),
        "balanced accuracy": round(np.mean(balanced), 3),
        "ITR (bit/s)": round(bits / first["duration_s"], 3),
    }

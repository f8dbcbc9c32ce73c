"""A finished run's recordings, windows, folds and models, found again and checked against what it scored."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.evaluation.run import Run
from creativenet.experiment.crossvalidation import labelled_table
from creativenet.experiment.fold_task import DONE, fold_folder
from creativenet.experiment.plan import Config, Plan, Recipe, make_folds, prepare, setup_of
from creativenet.migrations import other_rules
from creativenet.models.calibration import ProbabilityCalibration
from creativenet.models.contract import Fitted
from creativenet.models.weights import WEIGHTS, load_weights
from creativenet.preprocessing.cache import CleanStudy
from creativenet.preprocessing.harmonise import some
from creativenet.preprocessing.load import asked_markers, clean_study
from creativenet.recordings.layouts import find_study
from creativenet.settings import parse
from creativenet.splits.fold import ROLES, Fold
from creativenet.windows import Windows, study_windows
from creativenet.windows.target import Target

REPRODUCED = 0.02  # of the probabilities' range, or a rating's SD; a GPU's arithmetic differs from a CPU's
_PLACE = ["subject", "recording", "start"]


def plan_again(run: Run, config: Config) -> Plan:
    """The windows and folds of a finished run, from its `config`, to fit its model again."""
    plan = prepare(config, judging=True)
    _require_same_recordings(run, plan.windows.study)
    tested = [labelled_table(plan.windows.learning_from(fold.taught)).iloc[fold.test] for fold in plan.folds]
    if _rows(pd.concat(tested), "label") != _rows(_scored(run, plan.windows.study), "label"):
        raise _other_windows(run)
    return plan


def study_again(run: Run, recipe: Recipe) -> CleanStudy:
    """The run's cleaned recordings. Those that were added to the study since are left out."""
    names, study = run.metrics["inputs"], find_study(recipe.data)
    files = {file.name: file for file in study.files}
    if gone := [name for name in names if name not in files]:
        raise UserError(
            f"{study.root} no longer holds {some(gone)}, which the run used. Put them back, say where the "
            "study is with --root FOLDER, or train again."
        )
    study = replace(study, files=tuple(files[name] for name in names))
    cleaned = clean_study(study, recipe.data.read, recipe.steps, markers=asked_markers(recipe.data))
    _require_same_recordings(run, cleaned)
    return cleaned


def windows_again(run: Run, recipe: Recipe, study: CleanStudy) -> Windows:
    """The windows that the run had, to fit its model again."""
    windows = recipe.align.grouped(study_windows(study, recipe.data))
    label = [] if windows.target and windows.target.is_median else ["label"]  # a median differs by fold
    if not set(_rows(_scored(run, study), *label)) <= set(_rows(labelled_table(windows), *label)):
        raise _other_windows(run)
    return windows


def fold_again(run: Run, recipe: Recipe, study: CleanStudy, index: int) -> tuple[Windows, Fold]:
    """The windows and the rows of a fold whose fitted model is taken as it is."""
    scored = _scored(run, study).query(f"fold == {index}")
    with suppress(*[UserError] if other_rules(run.metrics) else []):
        windows = windows_again(run, recipe, study)
        for fold in make_folds(recipe, windows)[index : index + 1]:
            if _rows(windows.table.iloc[fold.test]) == _rows(scored):
                return windows, fold
        raise _other_windows(run)
    return _fold_as_stored(run, recipe, study, scored)


def fold_summary(run: Run, index: int) -> dict[str, Any]:
    path = fold_folder(run.path, index) / DONE
    if (summary := run.optional(str(path.relative_to(run.path)))) is None:
        raise UserError(f"{path} is missing. Copy the run's whole folder, or repeat the run.")
    return dict(summary)


def model_again(
    run: Run, recipe: Recipe, windows: Windows, fold: Fold, index: int
) -> tuple[Fitted, ProbabilityCalibration | None]:
    """A fold's model from its stored weights, checked against its predictions, and its calibration."""
    path = fold_folder(run.path, index) / WEIGHTS
    scored = run.predictions[run.predictions["fold"] == index]
    state, stored = load_weights(path)[0], fold_summary(run, index).get("probability_calibration")
    calibration = parse(ProbabilityCalibration, stored, DONE) if stored else None
    try:
        fitted = recipe.model.restore(state, setup_of(recipe, windows))
        columns = [f"p_{name}" for name in windows.classes] if windows.targets is None else ["predicted"]
        stated = scored[columns].to_numpy()
        scale = np.ptp(stated) + 1e-6 if windows.targets is None else windows.targets.std()
        again = fitted.predict_aligned(windows, fold.test[:8], fold.reference)
        again = calibration(again) if calibration else again
        same = len(scored) == len(fold.test) and np.abs(again - stated[:8]).max() <= REPRODUCED * scale
    except (LookupError, RuntimeError, ValueError):
        same = False
    if not same:
        raise UserError(
            f"{path} no longer gives the predictions of fold {index}: the run's folder or the code has "
            "changed. Train again."
        )
    return fitted, calibration


def _fold_as_stored(
    run: Run, recipe: Recipe, study: CleanStudy, scored: pd.DataFrame
) -> tuple[Windows, Fold]:
    """From predictions.csv and splits.csv alone, so nothing may be fitted to the result.

    They do not tell the label of a window that no fold tested. It gets the first class, or the mean rating.
    """
    settings = recipe.data.windows.lasting(scored["duration_s"].iloc[0])
    classes = tuple(run.metrics["classes"])
    length, step = (round(s * study.sfreq) for s in (settings.length_s, settings.step_s or settings.length_s))
    spans = run.splits[(run.splits["fold"] == scored["fold"].iloc[0]) & (run.splits["role"] != "test")]
    tiles = pd.DataFrame(
        [
            (span.role, span.subject, span.recording, start)
            for span in spans.itertuples()
            for start in range(
                round(span.start_s * study.sfreq), round(span.stop_s * study.sfreq) - length + 1, step
            )
        ],
        columns=["role", *_PLACE],
    )
    known = _scored(run, study).drop_duplicates(_PLACE)[[*_PLACE, "label"]]
    unknown = scored["predicted_by_mean"].iloc[0] if recipe.data.regression else classes[0]
    tiles = tiles.merge(known, how="left").fillna({"label": unknown})
    table = pd.concat([tiles, scored.assign(role="test")], ignore_index=True)
    sessions = {one.name: one.session for one in study.recordings}
    table = table.assign(
        session=table["recording"].map(sessions),
        block=np.arange(len(table)),
        stop=table["start"] + length,
        marker=table.get("marker", None if recipe.data.target else table["label"]),
    ).sort_values(["recording", "start"], ignore_index=True)
    target = Target(recipe.data.target, "values") if recipe.data.target else None
    if recipe.data.regression:
        target, table = Target(classes[0], "regression"), table.assign(**{classes[0]: table["label"]})
        table["label"] = classes[0]
    subjects = dict(zip(table["recording"], table["subject"], strict=True))
    recordings = tuple(replace(one, subject=subjects.get(one.name, one.subject)) for one in study.recordings)
    windows = Windows(replace(study, recordings=recordings), table, classes, settings, target=target)
    train, validation, test, calibration = (np.flatnonzero(table["role"] == role) for role in ROLES)
    fold = Fold(train, validation, test, calibration, adapt=recipe.split.name == "calibrated")
    (aligned,) = recipe.align.apply(table, study.sfreq, recipe.split, [fold])
    return recipe.align.grouped(windows), replace(fold, reference=aligned.reference)


def _scored(run: Run, study: CleanStudy) -> pd.DataFrame:
    return run.predictions.assign(start=(run.predictions["onset_s"] * study.sfreq).round().astype(int))


def _rows(table: pd.DataFrame, *more: str) -> list[tuple[object, ...]]:
    return sorted(table[[*_PLACE, *more]].itertuples(index=False, name=None))


def _require_same_recordings(run: Run, study: CleanStudy) -> None:
    then, now = run.metrics.get("inputs") or {}, {one.name: one.sha256 for one in study.recordings}
    for name in dict.fromkeys([*then, *now]):
        if then.get(name) != now.get(name):
            what = "has been added" if name not in then else "has gone" if name not in now else "has changed"
            table = " (or a table that belongs to it)" * (name in then and name in now)
            raise UserError(
                f"The recording {name}{table} {what} since the run in {run.path}. These are other data than "
                "the run scored. Restore them, or train again."
            )


def _other_windows(run: Run) -> UserError:
    cause = other_rules(run.metrics) or "The run's config.yaml, or the study's manifest or labels, changed."
    return UserError(
        f"The windows in {run.path / 'predictions.csv'} are not those that the study gives now. {cause} "
        "Restore what was changed, or train again."
    )

"""A finished run, taken up again for an export, an audit or a curve.

Its recordings, windows, folds and models are found again, and checked against what it scored. `Refits` then
fits its model with something changed, on any engine.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from creativenet.auditing.case import Labelling
from creativenet.config.compose import placed
from creativenet.engines import Pool, capacity, engine_of, log_folder
from creativenet.errors import UserError, some
from creativenet.evaluation.run import Run
from creativenet.experiment.crossvalidation import fit_job, fold_predictions, labelled_table
from creativenet.experiment.fold_task import DONE, fold_folder
from creativenet.experiment.plan import (
    Config,
    FitTask,
    Plan,
    Recipe,
    job_of,
    load_windows,
    make_folds,
    prepare,
    setup_of,
)
from creativenet.experiment.search import Search
from creativenet.migrations import other_rules
from creativenet.models.calibration import ProbabilityCalibration
from creativenet.models.contract import Fitted
from creativenet.models.weights import WEIGHTS, load_weights
from creativenet.preprocessing.cache import CleanStudy
from creativenet.preprocessing.load import asked_markers, clean_study
from creativenet.preprocessing.step import Step
from creativenet.recordings.layouts import find_study
from creativenet.recordings.study import DataSettings
from creativenet.settings import instantiate, parse
from creativenet.splits.fold import ROLES, Fold
from creativenet.splits.split import Split
from creativenet.windows import Windows, study_windows
from creativenet.windows.target import Target

REPRODUCED = 0.02  # of the probabilities' range, or a rating's SD; a GPU's arithmetic differs from a CPU's
TASKS_PER_WORKER = 8  # in one batch: enough to hide its slowest task, and few window tables in memory
# A classical model's labellings in one batch. They are fitted fold by fold, so that a fold's features are
# computed once for all of them, even where those of all folds do not fit in memory together.
SHARING_LABELLINGS = 20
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


class _CannotFit(Exception):
    """The engine or the device failed. Unlike a `UserError`, this is no reason to skip a check and go on."""


@dataclass(frozen=True, eq=False)
class _Refit(FitTask):
    recipe: Recipe
    search: Search
    windows: Windows
    fold: Fold
    place: tuple[int, int]  # which labelling of the batch, and which of its folds


def _refit(task: _Refit) -> tuple[tuple[int, int], pd.DataFrame | UserError]:
    # Nothing is written, and on other labels another column may pass for the stimulus.
    windows, fold = replace(task.windows, write_facts=True), task.fold
    if task.recipe.model.has_network:
        from creativenet.models.networks.training.devices import choose_device  # imports PyTorch

        choose_device(task.recipe.trainer)
    try:
        with task.recipe.threads():
            recipe = task.search.choose(task.recipe, windows, fold)
            fitted = fit_job(recipe.model, job_of(recipe, windows, fold))
            return task.place, fold_predictions(fitted, windows, fold, task.place[1])
    except UserError as error:
        return task.place, error


@dataclass(frozen=True, eq=False)
class Refits:
    """Fits a run's model, with its search, under any split and any labels. Each fold is a task of `pool`."""

    pool: Pool
    plan: Plan
    search: Search

    def windows(self, data: DataSettings, steps: Mapping[str, Step]) -> Windows:
        return load_windows(replace(self.plan.recipe, data=data, steps=dict(steps)))

    def folds(self, split: Split, windows: Windows) -> list[Fold]:
        return make_folds(replace(self.plan.recipe, split=split), windows)

    @property
    def costly(self) -> bool:
        """Whether a fit trains a network, or searches."""
        return self.plan.recipe.model.has_network or self.search.name != "none"

    def predict(self, split: Split, labellings: Iterable[Labelling]) -> Iterator[pd.DataFrame]:
        """Each labelling's predictions table, in their order."""
        batch: list[Labelling] = []
        workers = capacity(self.pool)
        fewest_tasks = TASKS_PER_WORKER * workers if workers > 1 else 1
        fewest = 1 if self.costly else SHARING_LABELLINGS
        for labelling in labellings:
            batch.append(labelling)
            if len(batch) >= fewest and sum(len(folds) for _, folds in batch) >= fewest_tasks:
                yield from self._batch(split, batch)
                batch = []
        if batch:
            yield from self._batch(split, batch)

    def _batch(self, split: Split, batch: Sequence[Labelling]) -> list[pd.DataFrame]:
        recipe = replace(self.plan.recipe, split=split)
        tasks = [
            _Refit(recipe, self.search, windows, fold, (number, index))
            for number, (windows, folds) in enumerate(batch)
            for index, fold in enumerate(folds)
        ]
        tasks.sort(key=lambda task: task.place[1])
        tables, refusal = {}, None
        try:
            with closing(self.pool.map(_refit, tasks, recipe.model.wants_gpu(recipe.trainer))) as results:
                for place, result in results:
                    if isinstance(result, UserError):
                        refusal = result
                        break
                    tables[place] = result
        except UserError as error:
            raise _CannotFit(str(error)) from error
        if refusal:
            raise refusal
        return [
            pd.concat([tables[number, index] for index in range(len(folds))], ignore_index=True)
            for number, (_, folds) in enumerate(batch)
        ]


@contextmanager
def refitting(run: Run, overrides: Sequence[str] = ()) -> Iterator[Refits]:
    """`overrides` choose the engine and the device of the refits, as in `engine.workers=2`."""
    config = placed(run.config, overrides)
    engine, plan = engine_of(config), plan_again(run, config)
    with engine.open(log_folder()) as pool:
        try:
            yield Refits(pool, plan, instantiate(config["search"], "search"))
        except _CannotFit as error:
            raise UserError(str(error)) from None

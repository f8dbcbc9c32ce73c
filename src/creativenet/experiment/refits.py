"""A finished run, fitted again with something changed: what the audit and the curves ask of an engine."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace

import pandas as pd

from creativenet.auditing.case import Labelling
from creativenet.config.placement import placed
from creativenet.engines import Pool, capacity, engine_of, log_folder
from creativenet.errors import UserError
from creativenet.evaluation.run import Run
from creativenet.experiment.crossvalidation import fit_job, fold_predictions
from creativenet.experiment.plan import Plan, Recipe, job_of, load_windows, make_folds
from creativenet.experiment.reopening import plan_again
from creativenet.experiment.search import Search
from creativenet.preprocessing.step import Step
from creativenet.recordings.study import DataSettings
from creativenet.settings import instantiate
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split
from creativenet.windows import Windows

TASKS_PER_WORKER = 8  # in one batch: enough to hide its slowest task, and few window tables in memory
# A classical model's labellings in one batch. They are fitted fold by fold, so that a fold's features are
# computed once for all of them, even where those of all folds do not fit in memory together.
SHARING_LABELLINGS = 20


class _CannotFit(Exception):
    """The engine or the device failed. Unlike a `UserError`, this is no reason to skip a check and go on."""


@dataclass(frozen=True, eq=False)
class _Refit:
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

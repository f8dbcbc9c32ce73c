"""The audit's refits as tasks of an engine, one for each fold."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

import pandas as pd

from creativenet.engines import Pool, capacity
from creativenet.errors import UserError
from creativenet.experiment.crossvalidation import fit_job, fold_predictions
from creativenet.experiment.plan import Config, Recipe, job_of
from creativenet.experiment.search import Search
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split
from creativenet.windows import Windows

TASKS_PER_WORKER = 8  # in one batch: enough to hide its slowest task, and few window tables in memory
# A classical model's labellings in one batch. They are fitted fold by fold, so that a fold's features are
# computed once for all of them, even where those of all folds do not fit in memory together.
SHARING_LABELLINGS = 20

Labelling = tuple[Windows, Sequence[Fold]]


class CannotFit(Exception):
    """The engine or the device failed. Unlike a `UserError`, this is no reason to skip a check and go on."""


@dataclass(frozen=True, eq=False)
class _Refit:
    config: Config
    recipe: Recipe
    search: Search
    windows: Windows
    fold: Fold
    place: tuple[int, int]  # which labelling of the batch, and which of its folds


def _refit(task: _Refit) -> tuple[tuple[int, int], pd.DataFrame | UserError]:
    windows, fold = task.windows, task.fold
    if task.recipe.model.has_network:
        from creativenet.models.networks.training.devices import choose_device  # imports PyTorch

        choose_device(task.recipe.trainer)
    try:
        recipe = task.search.choose(task.config, task.recipe, windows, fold)
        fitted = fit_job(recipe.model, job_of(recipe, windows, fold))
        return task.place, fold_predictions(fitted, windows, fold, task.place[1])
    except UserError as error:
        return task.place, error


@dataclass(frozen=True, eq=False)
class PooledFits:
    """Fits a run's model, with its search, under any split and any labels."""

    pool: Pool
    config: Config
    recipe: Recipe
    search: Search

    def predict(self, split: Split, windows: Windows, folds: Sequence[Fold]) -> pd.DataFrame:
        """The predictions table."""
        return self._batch(split, [(windows, folds)])[0]

    def predict_all(self, split: Split, labellings: Iterable[Labelling]) -> Iterator[pd.DataFrame]:
        """Each labelling's predictions table, in their order."""
        batch: list[Labelling] = []
        workers = capacity(self.pool)
        fewest_tasks = TASKS_PER_WORKER * workers if workers > 1 else 1
        fewest = 1 if self.recipe.model.has_network or self.search.name != "none" else SHARING_LABELLINGS
        for labelling in labellings:
            batch.append(labelling)
            if len(batch) >= fewest and sum(len(folds) for _, folds in batch) >= fewest_tasks:
                yield from self._batch(split, batch)
                batch = []
        yield from self._batch(split, batch)

    def _batch(self, split: Split, batch: Sequence[Labelling]) -> list[pd.DataFrame]:
        recipe = replace(self.recipe, split=split)
        tasks = [
            _Refit(self.config, recipe, self.search, windows, fold, (number, index))
            for number, (windows, folds) in enumerate(batch)
            for index, fold in enumerate(folds)
        ]
        tasks.sort(key=lambda task: task.place[1])
        tables, refusal = {}, None
        try:
            with closing(self.pool.map(_refit, tasks, recipe.model.has_network)) as results:
                for place, result in results:
                    if isinstance(result, UserError):
                        refusal = result
                        break
                    tables[place] = result
        except UserError as error:
            raise CannotFit(str(error)) from error
        if refusal:
            raise refusal
        return [
            pd.concat([tables[number, index] for index in range(len(folds))], ignore_index=True)
            for number, (_, folds) in enumerate(batch)
        ]

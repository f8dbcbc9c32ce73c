"""One trial: in memory, and as a task that stores it."""

import itertools
import sys
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any

from creativenet.errors import UserError
from creativenet.experiment.fold_task import FoldTask
from creativenet.experiment.plan import Config, Recipe, job_of, parse_recipe
from creativenet.experiment.search.objective import stops_early, validation_score
from creativenet.experiment.search.sampling import is_hopeless
from creativenet.experiment.search.space import overlaid
from creativenet.experiment.search.trial import Trial, read_trial, trial_path, write_trial
from creativenet.models.contract import Epoch, Job
from creativenet.models.selection import validation_key
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split
from creativenet.windows import Windows


class _Pruned(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Proposal:
    number: int
    values: dict[str, Any]
    earlier: list[Trial]  # of earlier rounds only, so that pruning does not depend on who finishes first
    inner_folds: int
    prune: bool

    def attempt(self, config: Config, split: Split, windows: Windows, fold: Fold) -> Trial:
        if twin := next((trial for trial in self.earlier if trial.values == self.values), None):
            return replace(twin, number=self.number)
        steps: list[float] = []
        try:
            recipe = tuned(config, self.values, split)
            score = self._score(recipe, job_of(recipe, windows, fold), steps)
        except _Pruned:
            return Trial(self.number, self.values, "pruned", steps[-1], steps)
        except _failures() as error:
            return Trial(self.number, self.values, "failed", None, steps, " ".join(str(error).split()))
        return Trial(self.number, self.values, "complete", score, steps)

    def _score(self, recipe: Recipe, job: Job, steps: list[float]) -> float:
        """The mean over the inner splits. `steps` is filled on the way."""
        model, inner_jobs = recipe.model, list(itertools.islice(job.inner_jobs(), self.inner_folds))
        if not inner_jobs:
            raise UserError("The training windows cannot spare a validation set with every class.")

        def report(score: float, last: bool) -> None:
            steps.append(score)
            if self.prune and not last and is_hopeless(steps, self.earlier):
                raise _Pruned

        def on_epoch(epoch: Epoch) -> None:
            if (score := epoch.get(validation_key(job.setup.regression))) is not None:
                report(score, epoch["epoch"] == recipe.trainer.max_epochs)

        scores: list[float] = []
        for inner in inner_jobs:
            watched = stops_early(model) and not scores
            scores.append(validation_score(model, replace(inner, on_epoch=on_epoch if watched else None)))
            if not stops_early(model):
                report(fmean(scores), len(scores) == len(inner_jobs))
        return round(fmean(scores), 10)  # so that equal scores tie, in whatever order they were summed


def _failures() -> tuple[type[Exception], ...]:
    """The errors that end one trial and not the search. A linear model never loads PyTorch."""
    torch = sys.modules.get("torch")
    return (UserError, torch.OutOfMemoryError) if torch else (UserError,)


def tuned(config: Config, values: dict[str, Any], split: Split) -> Recipe:
    """The audit passes other splits than the config's."""
    return replace(parse_recipe(overlaid(config, values)), split=split)


def run_trial(task: tuple[FoldTask, Proposal]) -> tuple[int, Trial]:
    """The fold's index, and the trial as it is stored."""
    share, proposal = task
    with share.holding(trial_path(share.folder, proposal.number).with_suffix(".lock")):
        trial = read_trial(share.folder, proposal.number)
        if trial is None:
            trial = proposal.attempt(share.config, share.recipe.split, share.windows, share.fold)
            share.run.verify()
            write_trial(share.folder, trial)
    return share.index, trial

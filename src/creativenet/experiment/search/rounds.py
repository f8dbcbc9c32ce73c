"""`search=optuna`: rounds of trials, in all folds side by side.

A round's proposals depend on the rounds before it, and never on which trial finishes first. So the engine,
the number of workers and any interruption leave the result as it is.
"""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from creativenet.engines import Pool
from creativenet.errors import UserError
from creativenet.experiment.fold_task import FoldTask
from creativenet.experiment.plan import Config, Plan, Recipe, parse_recipe
from creativenet.experiment.search import Search
from creativenet.experiment.search.attempt import Proposal, run_trial, tuned
from creativenet.experiment.search.sampling import propose
from creativenet.experiment.search.space import EXAMPLE, extremes, overlaid, parse_space, value_of
from creativenet.experiment.search.trial import Trial, best_trial, read_trial, trial_path
from creativenet.progress import progress
from creativenet.settings import Count
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

INNER_FOLDS = 5  # for the classical models; a network or a blend gets one


@dataclass(frozen=True)
class Optuna(Search):
    name: str = "optuna"
    n_trials: Count = 20
    """Trials in each fold. Trial 0 is the config as it is, and wins ties."""
    parallel_trials: Count = 4
    """Trials that Optuna's TPE sampler proposes at a time in each fold. It sees only earlier rounds, so the
    result does not depend on the engine, the workers or an interruption.
    """
    random_trials: Count = 8
    """Values are sampled at random until this many trials have a score."""
    inner_folds: Count | None = None
    """The most validation splits that a trial averages. `null` is 5 for a classical model, and 1 for a
    network or a blend.
    """
    prune: bool = True
    """Stop a trial that lies below the median of earlier complete ones, from its second epoch (networks) or
    inner split (other models) on.
    """
    space: dict[str, Any] | None = None
    """What to vary: dotted keys below `model`, `trainer` and `datamodule`, each with a list of choices or a
    range. A range has `low` and `high`, and may have `log`, `step` and `integer`; it is of integers if its
    bounds are, unless the key's own value is a float. `null` takes `conf/search/spaces/MODEL.yaml`, less the
    keys that the command sets.
    """

    def check(self, config: Config) -> None:
        if not self.space:
            raise UserError(
                f"search=optuna has nothing to vary for model={config['model'].get('name')}. Give a space of "
                f"its keys (--show lists them), as in {EXAMPLE}"
            )
        parse_recipe(config)
        for key, dimension in parse_space(self.space, config).items():
            for value in extremes(dimension):
                try:
                    parse_recipe(overlaid(config, {key: value}))
                except UserError as error:
                    raise UserError(f"search.space lets {key} be {value}. {error}") from None

    def check_plan(self, plan: Plan) -> None:
        for index, fold in enumerate(plan.folds):
            if not len(fold.validation):
                raise UserError(
                    f"search=optuna needs a validation set, and the {len(fold.train)} training windows of "
                    f"fold {index} cannot spare one with every class. Shorten data.windows.length_s, or use "
                    "search=none."
                )

    def run(self, plan: Plan, shares: Sequence[FoldTask], pool: Pool) -> dict[int, list[Trial]]:
        model, studies = plan.recipe.model, {share.index: list[Trial]() for share in shares}
        with progress(f"{model.name}, trials", 0, len(shares) * self.n_trials) as advance:
            for _ in range(0, self.n_trials, self.parallel_trials):
                tasks = []
                for share in shares:
                    for proposal in self._round(share.config, plan.recipe, studies[share.index]):
                        if stored := read_trial(share.folder, proposal.number):
                            studies[share.index].append(stored)
                            advance()
                        else:
                            tasks.append((share, proposal))
                with closing(pool.map(run_trial, tasks, model.has_network)) as results:
                    for index, trial in results:
                        studies[index].append(trial)
                        advance()
                for trials in studies.values():
                    trials.sort(key=lambda trial: trial.number)
        for share in shares:
            _require_success(share, studies[share.index])
        return studies

    def choose(self, config: Config, recipe: Recipe, windows: Windows, fold: Fold) -> Recipe:
        trials: list[Trial] = []
        while len(trials) < self.n_trials:
            proposals = self._round(config, recipe, trials)
            trials += [proposal.attempt(config, recipe.split, windows, fold) for proposal in proposals]
        best = best_trial(trials)
        return tuned(config, best.values, recipe.split) if best else recipe

    def describe(self) -> str:
        return (
            f"Hyperparameters were chosen anew inside each fold, as the best of {self.n_trials} trials of "
            f"Optuna's TPE sampler{' with median pruning' * self.prune}, by the score on validation "
            "parts of that fold's training data; the values named here are those of the first trial. The "
            "test set was scored once, after the choice."
        )

    def _round(self, config: Config, recipe: Recipe, earlier: Sequence[Trial]) -> list[Proposal]:
        space = parse_space(self.space or {}, config)
        own = {key: value_of(config, key) for key in space}
        count = min(self.parallel_trials, self.n_trials - len(earlier))
        proposed = propose(space, own, earlier, count, self.random_trials, recipe.seed)
        inner_folds = self.inner_folds or (1 if recipe.model.validates else INNER_FOLDS)
        return [
            Proposal(number, values if number else {}, list(earlier), inner_folds, self.prune)
            for number, values in enumerate(proposed, len(earlier))
        ]


def _require_success(share: FoldTask, trials: Sequence[Trial]) -> None:
    if all(trial.state == "failed" for trial in trials):
        for trial in trials:  # the cause may lie in the machine, and be gone next time
            trial_path(share.folder, trial.number).unlink(missing_ok=True)
        raise UserError(f"{share.title}: all {len(trials)} trials failed. The first: {trials[0].reason}")

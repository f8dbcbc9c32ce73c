"""`search=optuna`: rounds of trials, in all folds side by side.

A round's proposals depend on the rounds before it, and never on which trial finishes first. So the engine,
the number of workers and any interruption leave the result as it is.
Optuna's sampler and pruner work on a study that is rebuilt in memory from the stored trials.

Warns
-----
failed_trials
    Some trials of a search failed, as on a NaN loss, and were left out. Narrow `search.space`.
few_validation_windows
    A fold of a search chose on fewer than 30 windows that do not overlap, so luck may have picked the
    trial. The test score stays unbiased. Raise `search.inner_folds`, or keep the defaults.
"""

import itertools
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.importance import FanovaImportanceEvaluator
from optuna.trial import TrialState, create_trial

from creativenet.caveats import Caveat
from creativenet.config.overrides import setting
from creativenet.engines import Pool
from creativenet.errors import UserError
from creativenet.evaluation.tables import write_table
from creativenet.evaluation.task import task_of
from creativenet.experiment.crossvalidation import stops_early, validation_score
from creativenet.experiment.fold_task import DONE, FoldTask
from creativenet.experiment.plan import Config, Plan, Recipe, job_of, parse_recipe
from creativenet.experiment.search import Search, Searched, Studies
from creativenet.experiment.search_space import (
    EXAMPLE,
    Range,
    Space,
    Trial,
    best_trial,
    extremes,
    holds,
    overlaid,
    parse_space,
    read_trial,
    trial_path,
    write_trial,
)
from creativenet.files import read_json, write_json
from creativenet.models.contract import Epoch, Job
from creativenet.models.training import OWN_MODULE_DECIDES
from creativenet.progress import LOOK_EVERY_S, progress
from creativenet.report.folds import in_words
from creativenet.settings import Count
from creativenet.splits.fold import Fold
from creativenet.windows import Windows

# A trial is pruned from its second step on, once this many have run to their end.
WARM_UP_STEPS, FEWEST_COMPLETE = 2, 3
INNER_FOLDS = 5  # for the classical models; a network or a blend gets one
# An accuracy on fewer independent windows has a standard error of up to nine points or more.
FEWEST_WINDOWS = 30


def propose(
    space: Space, own: Mapping[str, Any], earlier: Sequence[Trial], count: int, n_random: int, seed: int
) -> list[dict[str, Any]]:
    """Values for the next `count` trials: a function of these arguments alone. `own` are the config's."""
    distributions = {key: _distribution(dimension) for key, dimension in space.items()}
    state = int(np.random.SeedSequence([seed, len(earlier)]).generate_state(1)[0])
    with _study(sampler=optuna.samplers.TPESampler(seed=state, n_startup_trials=n_random)) as study:
        _add_trials(study, space, own, earlier)
        asked = [study.ask(distributions).params for _ in range(count)]
    return [
        {key: kind[one[key]] if isinstance(kind, list) else one[key] for key, kind in space.items()}
        for one in asked
    ]


def _add_trials(study: optuna.Study, space: Space, own: Mapping[str, Any], trials: Sequence[Trial]) -> None:
    distributions = {key: _distribution(dimension) for key, dimension in space.items()}
    for trial in trials:
        values = trial.values or own
        if trial.state != "failed" and all(holds(space[key], values[key]) for key in space):
            with suppress(ValueError):  # the config's own value lies between two steps
                study.add_trial(_frozen(trial, _parameters(space, values), distributions))


def importances(studies: Studies) -> dict[str, float]:
    """Over all folds, with the pruned trials. Empty if there is one key, or too little to go by."""
    trials = [replace(trial, state="complete", score=gain) for _, trial, gain in studies.gains()]
    with _study() as study:
        _add_trials(study, studies.space, studies.own, trials)
        if len(studies.space) < 2 or len({trial.value for trial in study.trials}) < 2:
            return {}
        if len({repr(trial.params) for trial in study.trials}) < 2 * len(studies.space):
            return {}
        return optuna.importance.get_param_importances(study, evaluator=FanovaImportanceEvaluator(seed=0))


def is_hopeless(steps: Sequence[float], earlier: Sequence[Trial]) -> bool:
    """The median rule: the best of `steps` is below the median of the complete trials at this step."""
    pruner = optuna.pruners.MedianPruner(n_startup_trials=FEWEST_COMPLETE, n_warmup_steps=WARM_UP_STEPS)
    with _study(pruner=pruner) as study:
        study.add_trials(_frozen(trial, {}, {}) for trial in earlier if trial.state == "complete")
        running = study.ask()
        for step, score in enumerate(steps, 1):
            running.report(score, step)
        return running.should_prune()


@contextmanager
def _study(**parts: Any) -> Iterator[optuna.Study]:
    level = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        yield optuna.create_study(direction="maximize", **parts)
    finally:
        optuna.logging.set_verbosity(level)


def _frozen(trial: Trial, parameters: dict[str, Any], distributions: dict[str, BaseDistribution]) -> Any:
    return create_trial(
        state=TrialState[trial.state.upper()],
        value=trial.score,
        params=parameters,
        distributions=distributions,
        intermediate_values=dict(enumerate(trial.steps, 1)),
    )


def _parameters(space: Space, values: Mapping[str, Any]) -> dict[str, Any]:
    """Optuna gets a choice by its place in the list, so that it may be a list or a mapping itself."""
    return {
        key: kind.index(values[key]) if isinstance(kind, list) else values[key] for key, kind in space.items()
    }


def _distribution(dimension: Range | list[Any]) -> BaseDistribution:
    if isinstance(dimension, list):
        return CategoricalDistribution(range(len(dimension)))
    if dimension.integer:
        return IntDistribution(
            int(dimension.low), int(dimension.high), dimension.log, int(dimension.step or 1)
        )
    return FloatDistribution(dimension.low, dimension.high, dimension.log, dimension.step)


class _Pruned(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Proposal:
    number: int
    values: dict[str, Any]
    earlier: list[Trial]  # of earlier rounds only, so that pruning does not depend on who finishes first
    inner_folds: int
    prune: bool

    def attempt(self, recipe: Recipe, windows: Windows, fold: Fold) -> Trial:
        if twin := next((trial for trial in self.earlier if trial.values == self.values), None):
            return replace(twin, number=self.number)
        steps: list[float] = []
        try:
            recipe = recipe.tuned(self.values)
            score = self._score(recipe, job_of(recipe, windows, fold), steps)
        except _Pruned:
            return Trial(self.number, self.values, "pruned", steps[-1], steps)
        except UserError as error:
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
            if (score := epoch.get(task_of(job.windows).validation_key)) is not None:
                report(score, epoch["epoch"] == recipe.trainer.max_epochs)

        scores: list[float] = []
        for inner in inner_jobs:
            watched = stops_early(model) and not scores
            scores.append(validation_score(model, replace(inner, on_epoch=on_epoch if watched else None)))
            if not stops_early(model):
                report(fmean(scores), len(scores) == len(inner_jobs))
        return round(fmean(scores), 10)  # so that equal scores tie, in whatever order they were summed


class TrialTask(NamedTuple):
    fold: FoldTask
    proposal: Proposal

    @property
    def one_core(self) -> bool:
        return self.fold.one_core


def run_trial(work: TrialTask) -> tuple[int, Trial]:
    """The fold's index, and the trial as it is stored."""
    task, proposal = work
    with task.holding(trial_path(task.folder, proposal.number).with_suffix(".lock")), task.recipe.threads():
        trial = read_trial(task.folder, proposal.number)
        if trial is None:
            trial = proposal.attempt(task.recipe, task.windows, task.fold)
            task.run.verify()
            write_trial(task.folder, trial)
    return task.index, trial


@dataclass(frozen=True)
class Optuna(Search):
    name: str = "optuna"
    n_trials: Count = 20
    """Trials in each fold. Trial 0 is the config as it is, and wins ties. Raise it to continue a search."""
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
        varied = parse_space(self.space or {}, plan.recipe.config)
        idle = [key for key in varied if key.removeprefix("trainer.") in OWN_MODULE_DECIDES]
        if idle and getattr(plan.recipe.model, "own_steps", False):
            raise UserError(
                f"search=optuna would vary {idle[0]}, which a LightningModule with its own optimisers does "
                "not use. Vary its arguments, as in 'search.space={model.options.lr:{low:1e-4,high:0.01}}'."
            )
        for index, fold in enumerate(plan.folds):
            if not len(fold.validation):
                raise UserError(
                    f"search=optuna needs a validation set, and the {len(fold.train)} training windows of "
                    f"fold {index} cannot spare one with every class. Shorten data.windows.length_s, or use "
                    "search=none."
                )

    def is_finished(self, task: FoldTask) -> bool:
        return len(_recorded(task)) >= self.n_trials

    def run(
        self, plan: Plan, tasks: Sequence[FoldTask], pool: Pool, on_trial: Callable[[dict[str, Any]], None]
    ) -> Searched:
        model, found = plan.recipe.model, {task.index: list[Trial]() for task in tasks}
        studies, written = Studies(found, *self._space(plan.recipe), task_of(plan.windows)), 0.0
        recorded, path = {task.index: _recorded(task) for task in tasks}, tasks[0].run.path / "trials.csv"
        total = len(tasks) * self.n_trials
        with progress(f"{model.name}, trials", 0, total, studies.best_so_far) as advance:
            for first in range(0, self.n_trials, self.parallel_trials):
                numbers, work = range(first, min(first + self.parallel_trials, self.n_trials)), []
                for task in tasks:
                    own = found[task.index]
                    stored = {n: recorded[task.index].get(n) or read_trial(task.folder, n) for n in numbers}
                    if not all(stored.values()):
                        proposals = self._round(plan.recipe, own)
                        work += [TrialTask(task, one) for one in proposals if not stored[one.number]]
                        if not recorded[task.index]:  # a stopped fit was for the best of fewer trials
                            _clear_fit(task)
                    for trial in filter(None, stored.values()):
                        own.append(trial)
                        advance()
                with closing(pool.map(run_trial, work, model.wants_gpu(plan.recipe.trainer))) as results:
                    for index, trial in results:
                        found[index].append(trial)
                        advance()
                        on_trial(studies.row(index, trial))
                        if time.monotonic() > written + LOOK_EVERY_S:
                            written = time.monotonic()
                            with suppress(PermissionError):  # Excel has it open
                                write_table(studies.table(), path)
                for trials in found.values():
                    trials.sort(key=lambda trial: trial.number)
        write_table(studies.table(), path)
        for task in tasks:
            _require_success(task, found[task.index])
            if 0 < len(recorded[task.index]) < self.n_trials:
                _extend_fold(task, found[task.index])
        return self._results(plan, studies, found)

    def _results(self, plan: Plan, studies: Studies, found: dict[int, list[Trial]]) -> Searched:
        tested, n_windows, caveats, cut = {}, {}, [], plan.windows.settings
        for index, fold in enumerate(plan.folds):
            job = job_of(plan.recipe, plan.windows, fold)
            inner = itertools.islice(job.inner_jobs(), self._inner_folds(plan.recipe))
            tested[index] = in_words(list(job.tested))
            n_windows[index] = len(np.unique(np.concatenate([one.fold.validation for one in inner])))
        if any(trial.state == "failed" for trials in found.values() for trial in trials):
            message = (
                "Some trials of the search failed, so the choice was made among fewer. trials.csv gives each "
                "reason; narrow search.space to leave such values out."
            )
            caveats.append(Caveat("failed_trials", message))
        apart = min(1, (cut.step_s or cut.length_s) / cut.length_s)
        if few := [count for count in n_windows.values() if count * apart < FEWEST_WINDOWS]:
            message = (
                f"In {len(few)} of {len(n_windows)} folds the search chose on a handful of validation "
                f"windows (as few as {min(few)}{', overlapping' * (apart < 1)}), which is partly luck. The "
                "test score is still unbiased, but do not report the chosen values as the best ones."
            )
            caveats.append(Caveat("few_validation_windows", message))
        methods = (
            f"Hyperparameters were chosen anew inside each fold, as the best of {self.n_trials} trials of "
            f"Optuna's TPE sampler{' with median pruning' * self.prune}, by the score on validation "
            "sets of that fold's training data; the values named here are those of the first trial. The "
            "test set took no part in the choice."
        )
        return Searched(found, studies.sections(tested, n_windows, importances(studies)), caveats, [methods])

    def choose(self, recipe: Recipe, windows: Windows, fold: Fold) -> Recipe:
        trials: list[Trial] = []
        while len(trials) < self.n_trials:
            proposals = self._round(recipe, trials)
            trials += [proposal.attempt(recipe, windows, fold) for proposal in proposals]
        best = best_trial(trials)
        return recipe.tuned(best.values) if best else recipe

    def _space(self, recipe: Recipe) -> tuple[Space, dict[str, Any]]:
        """With the config's own value of each key."""
        space = parse_space(self.space or {}, recipe.config)
        return space, {key: setting(recipe.config, key) for key in space}

    def _inner_folds(self, recipe: Recipe) -> int:
        return self.inner_folds or (1 if recipe.model.validates else INNER_FOLDS)

    def _round(self, recipe: Recipe, earlier: Sequence[Trial]) -> list[Proposal]:
        count = min(self.parallel_trials, self.n_trials - len(earlier))
        proposed = propose(*self._space(recipe), earlier, count, self.random_trials, recipe.seed)
        return [
            Proposal(number, values if number else {}, list(earlier), self._inner_folds(recipe), self.prune)
            for number, values in enumerate(proposed, len(earlier))
        ]


def _recorded(task: FoldTask) -> dict[int, Trial]:
    """The trials from which a finished fold was chosen."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return {trial["number"]: Trial(**trial) for trial in read_json(task.folder / DONE)["trials"]}
    return {}


def _extend_fold(task: FoldTask, trials: Sequence[Trial]) -> None:
    """A finished fold is fitted again only if one of the further trials has won."""
    fold, best = read_json(task.folder / DONE), best_trial(trials)
    if best and best.number < len(fold["trials"]):
        write_json(task.folder / DONE, fold | {"trials": trials})
    else:
        _clear_fit(task)


def _clear_fit(task: FoldTask) -> None:
    for path in (path for path in task.folder.glob("[!.]*") if path.name != "search"):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _require_success(task: FoldTask, trials: Sequence[Trial]) -> None:
    if all(trial.state == "failed" for trial in trials):
        for trial in trials:  # the cause may lie in the machine, and be gone next time
            trial_path(task.folder, trial.number).unlink(missing_ok=True)
        raise UserError(f"{task.title}: all {len(trials)} trials failed. The first: {trials[0].reason}")

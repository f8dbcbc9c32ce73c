"""Optuna's sampler and pruner, over a study that is rebuilt in memory from the stored trials."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import optuna
from optuna.distributions import BaseDistribution, CategoricalDistribution, FloatDistribution, IntDistribution
from optuna.trial import TrialState, create_trial

from creativenet.experiment.search.space import Range, Space, holds
from creativenet.experiment.search.trial import Trial

# A trial is pruned from its second step on, once this many have run to their end.
WARM_UP_STEPS, FEWEST_COMPLETE = 2, 3


def propose(
    space: Space, own: Mapping[str, Any], earlier: Sequence[Trial], count: int, n_random: int, seed: int
) -> list[dict[str, Any]]:
    """Values for the next `count` trials: a function of these arguments alone. `own` are the config's."""
    distributions = {key: _distribution(dimension) for key, dimension in space.items()}
    state = int(np.random.SeedSequence([seed, len(earlier)]).generate_state(1)[0])
    with _study(sampler=optuna.samplers.TPESampler(seed=state, n_startup_trials=n_random)) as study:
        for trial in earlier:
            values = trial.values or own
            if trial.state != "failed" and all(holds(space[key], values[key]) for key in space):
                try:
                    study.add_trial(_frozen(trial, _parameters(space, values), distributions))
                except ValueError:  # the config's own value lies between two steps
                    continue
        asked = [study.ask(distributions).params for _ in range(count)]
    return [
        {key: kind[one[key]] if isinstance(kind, list) else one[key] for key, kind in space.items()}
        for one in asked
    ]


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

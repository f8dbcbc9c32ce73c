"""Hyperparameter searches. Each fold has its own, because one fold's validation rows are another's test."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from creativenet.caveats import Caveat
from creativenet.settings import Settings

if TYPE_CHECKING:
    from creativenet.engines import Pool
    from creativenet.experiment.fold_task import FoldTask
    from creativenet.experiment.plan import Config, Plan, Recipe
    from creativenet.experiment.search.trials import Trial
    from creativenet.splits.fold import Fold
    from creativenet.windows import Windows


@dataclass(frozen=True)
class Searched:
    """Each fold's trials by the fold's index, and what the run's results say of them."""

    trials: Mapping[int, list["Trial"]] = field(default_factory=dict)
    sections: Sequence[dict[str, Any]] = ()
    caveats: Sequence[Caveat] = ()
    methods: Sequence[str] = ()


@dataclass(frozen=True)
class Search(Settings):
    """The default searches nothing."""

    name: str = "none"

    def check(self, config: "Config") -> None:
        pass

    def check_plan(self, plan: "Plan") -> None:
        pass

    def is_finished(self, share: "FoldTask") -> bool:
        """Whether this finished fold was chosen from all the trials that are asked for."""
        return True

    def run(
        self,
        plan: "Plan",
        shares: Sequence["FoldTask"],
        pool: "Pool",
        on_trial: Callable[[dict[str, Any]], None],
    ) -> Searched:
        """Make the trials that the folds lack. `on_trial` gets each new one's row of trials.csv."""
        return Searched()

    def choose(self, recipe: "Recipe", windows: "Windows", fold: "Fold") -> "Recipe":
        """`recipe` with the values that `run` would choose for this fold. Nothing is written to disk."""
        return recipe

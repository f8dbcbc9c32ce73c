"""Hyperparameter searches. Each fold has its own, because one fold's validation rows are another's test."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from creativenet.settings import Settings

if TYPE_CHECKING:
    from creativenet.engines import Pool
    from creativenet.experiment.fold_task import FoldTask
    from creativenet.experiment.plan import Config, Plan, Recipe
    from creativenet.experiment.search.trials import Trial
    from creativenet.splits.fold import Fold
    from creativenet.windows import Windows


@dataclass(frozen=True)
class Search(Settings):
    """The default searches nothing."""

    name: str = "none"

    def check(self, config: "Config") -> None:
        pass

    def check_plan(self, plan: "Plan") -> None:
        pass

    def run(self, plan: "Plan", shares: Sequence["FoldTask"], pool: "Pool") -> dict[int, list["Trial"]]:
        """Each fold's trials, by the fold's index."""
        return {}

    def choose(self, recipe: "Recipe", windows: "Windows", fold: "Fold") -> "Recipe":
        """`recipe` with the values that `run` would choose for this fold. Nothing is written to disk."""
        return recipe

    def describe(self) -> str:
        """A sentence for the methods paragraph."""
        return ""

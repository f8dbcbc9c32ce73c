"""Where a run's curves and scores go, beside the CSV and JSON files that every run writes."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from creativenet.evaluation.run import Run
from creativenet.experiment.plan import Config
from creativenet.experiment.run_folder import RunFolder
from creativenet.models.contract import Epoch
from creativenet.settings import Settings


class Log:
    """Hears of a run's events, in the process of the command. Workers know nothing of it."""

    needs_validation = False  # whether a model without epochs gets a validation score, by one more fit

    def fold_advanced(self, index: int, curves: Sequence[Epoch]) -> None:
        """`curves` are all the epochs so far. Another thread calls this, perhaps after `fold_finished`."""

    def trial_finished(self, row: Mapping[str, Any]) -> None:
        """`row` is the trial's in trials.csv."""

    def fold_finished(self, index: int) -> None:
        """Also called for the folds that an earlier command finished."""

    def run_finished(self, run: Run) -> None:
        pass


@dataclass(frozen=True)
class Logger(Settings):
    """The default sends nothing anywhere."""

    name: str = "csv"

    def suited(self, config: Config) -> Config:
        """`config` as this logger needs the run to have it."""
        return config

    @contextmanager
    def open(self, folder: RunFolder, config: Config) -> Iterator[Log]:
        yield Log()

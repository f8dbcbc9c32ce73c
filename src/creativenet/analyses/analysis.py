"""What every analysis is given, and what it hands back."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from creativenet.caveats import Caveat
from creativenet.engines import Engine, Result, Task
from creativenet.preprocessing.steps import Step
from creativenet.progress import counting
from creativenet.recordings.study import DataSettings
from creativenet.report.page import Section
from creativenet.settings import Settings


@dataclass(frozen=True)
class AnalysisJob:
    """All that an analysis is given.

    Attributes
    ----------
    data : DataSettings
        Which recordings to read, and how.
    steps : dict of Step
        The cleaning steps, in order.
    engine : Engine
        Where `map` runs its tasks.
    seed : int
    folder : Path
        For files other than tables. They move to the output folder once the analysis has succeeded, so
        refer to them by name, not by path.
    """

    data: DataSettings
    steps: dict[str, Step]
    engine: Engine
    seed: int
    folder: Path

    def map(self, work: Callable[[Task], Result], tasks: Sequence[Task], title: str) -> list[Result]:
        """Run tasks on the engine, behind a progress bar.

        Parameters
        ----------
        work : callable
            Takes one task. It, the tasks and the results must be picklable.
        tasks : sequence
        title : str
            Of the progress bar.

        Returns
        -------
        list
            The results, in any order.
        """
        results = []
        with counting(title, len(tasks)) as advance:
            for result in self.engine.map(work, tasks):
                results.append(result)
                advance()
        return results


@dataclass(frozen=True)
class Findings:
    """The result of an analysis, from which its folder and report are written.

    Attributes
    ----------
    title : str
    verdict : str
        The answer in a sentence or two. It heads the report, and is printed.
    simulated : bool
        Whether to add the warning that the recordings are simulated.
    results : mapping
        The content of `results.json`.
    tables : mapping of DataFrame
        Each is written as `<name>.csv`, without its index.
    sections : sequence of Section
        The body of the report.
    caveats : sequence of Caveat
        Its warnings.
    """

    title: str
    verdict: str
    simulated: bool
    results: Mapping[str, Any]
    tables: Mapping[str, pd.DataFrame]
    sections: Sequence[Section]
    caveats: Sequence[Caveat] = ()


@dataclass(frozen=True)
class Analysis(Settings, ABC):
    """Base class of what `creativenet analyze` runs. A subclass is a frozen dataclass that defines `run`.

    Its fields are the keys of the group `analysis`.
    """

    name: ClassVar[str]

    @abstractmethod
    def run(self, job: AnalysisJob) -> Findings:
        """Carry out the analysis.

        Parameters
        ----------
        job : AnalysisJob

        Returns
        -------
        Findings
        """

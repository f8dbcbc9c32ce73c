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
    data: DataSettings
    steps: dict[str, Step]
    engine: Engine
    seed: int
    # For files other than tables. They move to the output folder once the analysis has succeeded,
    # so refer to them by name, not by path.
    folder: Path

    def map(self, work: Callable[[Task], Result], tasks: Sequence[Task], title: str) -> list[Result]:
        """The engine's results, in any order, behind a progress bar."""
        results = []
        with counting(title, len(tasks)) as advance:
            for result in self.engine.map(work, tasks):
                results.append(result)
                advance()
        return results


@dataclass(frozen=True)
class Findings:
    title: str
    verdict: str  # the answer in a sentence or two; heads the report, and is printed
    simulated: bool  # adds the `simulated` warning
    results: Mapping[str, Any]  # the keys of results.json
    tables: Mapping[str, pd.DataFrame]  # each is written as <name>.csv, without its index
    sections: Sequence[Section]
    caveats: Sequence[Caveat] = ()


@dataclass(frozen=True)
class Analysis(Settings, ABC):
    """The `analysis` group of the config. A subclass's fields are its keys."""

    name: ClassVar[str]

    @abstractmethod
    def run(self, job: AnalysisJob) -> Findings: ...

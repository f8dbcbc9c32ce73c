"""What every analysis is given, what it hands back, and the folder that is written from that."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

from creativenet.auditing.copies import check_copies
from creativenet.caveats import SIMULATED, Caveat
from creativenet.config.stored import config_text
from creativenet.engines import Engine, Result, Task
from creativenet.errors import UserError
from creativenet.evaluation.tables import write_table
from creativenet.files import write_json, write_text
from creativenet.migrations import FORMAT_VERSION
from creativenet.preprocessing.cache import CleanStudy
from creativenet.preprocessing.steps import Step
from creativenet.progress import counting
from creativenet.recordings.study import DataSettings
from creativenet.report.page import Code, Section, write_page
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


def without_copies(study: CleanStudy) -> CleanStudy:
    """`study`, unless two of its recordings share a signal, which a test would count as two people."""
    if pairs := [pair for pair in check_copies(study).details.get("pairs", ()) if pair[0] != pair[1]]:
        raise UserError(
            f"{pairs[0][0]} and {pairs[0][1]} hold the same signal, which would be counted twice. Move one "
            "out of the study's folder, or list only one in the manifest."
        )
    return study


def all_caveats(findings: Findings) -> list[Caveat]:
    return list(dict.fromkeys([*([SIMULATED] if findings.simulated else []), *findings.caveats]))


def write_findings(folder: Path, name: str, findings: Findings, config: Mapping[str, Any]) -> None:
    settings = config_text(config)
    write_text(folder / "config.yaml", settings)
    for table, rows in findings.tables.items():
        write_table(rows, folder / f"{table}.csv")
    caveats = all_caveats(findings)
    write_json(
        folder / "results.json",
        {
            "format_version": FORMAT_VERSION,
            "analysis": name,
            "simulated": findings.simulated,
            "verdict": findings.verdict,
            **findings.results,
            "warnings": caveats,
            "versions": {package: version(package) for package in ("creativenet", "mne", "numpy", "scipy")},
        },
    )
    title = f"{findings.title} (simulated)" if findings.simulated else findings.title
    sections = [*findings.sections, Section("Settings", [Code(settings)])]
    write_page(folder / "report.html", title, findings.verdict, caveats, sections)

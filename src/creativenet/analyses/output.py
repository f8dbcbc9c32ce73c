"""An analysis's folder: config.yaml, CSV tables, results.json and report.html."""

from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import yaml

from creativenet.analyses.analysis import Findings
from creativenet.caveats import SIMULATED, Caveat
from creativenet.evaluation.tables import write_table
from creativenet.files import write_json, write_text
from creativenet.report.page import Code, Section, write_page

FORMAT_VERSION = 1


def all_caveats(findings: Findings) -> list[Caveat]:
    return list(dict.fromkeys([*([SIMULATED] if findings.simulated else []), *findings.caveats]))


def write_findings(folder: Path, name: str, findings: Findings, config: Mapping[str, Any]) -> None:
    settings = yaml.safe_dump(dict(config), sort_keys=False, allow_unicode=True)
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

"""Run an analysis, and write its tables, results.json and report.html. Without data.root it is simulated.

creativenet analyze analysis=sources
creativenet analyze analysis=sources data=eegmat data.root=DATA/eegmat output_dir=maps
creativenet analyze analysis=ensemble data.root=my_quartet
"""

import argparse
import itertools
import textwrap
from datetime import datetime
from pathlib import Path
from typing import Any

from creativenet.cli.new_folder import new_folder
from creativenet.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="analysis=NAME, and any other keys")
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="start from an earlier result's config.yaml"
    )


def run(arguments: argparse.Namespace) -> None:
    config = _compose(arguments.overrides, arguments.config)

    from creativenet.analyses.analysis import Analysis, Job
    from creativenet.analyses.output import all_caveats, write_findings
    from creativenet.preprocessing.steps import parse_steps
    from creativenet.recordings.study import DataSettings
    from creativenet.settings import instantiate, parse

    analysis = instantiate(config["analysis"], "analysis")
    if not isinstance(analysis, Analysis):
        raise UserError("analysis._target_ must name a subclass of creativenet.analyses.analysis.Analysis.")
    data = parse(DataSettings, config["data"], "data")
    steps = parse_steps(config["preprocess"])
    engine = instantiate(config["engine"], "engine")
    folder = _folder(config["output_dir"], analysis.name)
    with new_folder(folder) as stage:
        findings = analysis.run(Job(data, steps, engine, config["seed"], stage))
        write_findings(stage, analysis.name, findings, _repeatable(config))
    print(textwrap.fill(findings.verdict, 100))
    for caveat in all_caveats(findings):
        print("\n" + textwrap.fill(f"Warning ({caveat.code}): {caveat.message}", 100))
    print(f"\nReport: {folder / 'report.html'}")


def _compose(words: list[str], saved: Path | None) -> dict[str, Any]:
    from creativenet.cli.compose import choices, compose

    if saved is None and not any(word.startswith("analysis=") for word in words):
        config = {}
    else:
        config = compose("analyze", words, saved)
    if not config.get("analysis"):
        raise UserError(
            f"Name an analysis, as in analysis=sources. Choose from: {', '.join(choices('analysis'))}."
        )
    if type(config["seed"]) is not int or config["seed"] < 0:
        raise UserError(f"seed={config['seed']} is not valid. Give a whole number, 0 or more.")
    return config


def _folder(chosen: Any, name: str) -> Path:
    if chosen not in (None, ""):
        return Path(str(chosen)).expanduser()
    stem = f"outputs/{datetime.now():%Y-%m-%d_%H-%M-%S}_{name}"
    candidates = (Path(f"{stem}_{count}" if count > 1 else stem) for count in itertools.count(1))
    return next(path for path in candidates if not path.exists())


def _repeatable(config: dict[str, Any]) -> dict[str, Any]:
    """The config as --config needs it: good from any folder, and not aimed at this result."""
    data = dict(config["data"])
    for key in ("root", "manifest"):
        if data[key] and (path := Path(str(data[key])).expanduser()).exists():
            data[key] = str(path.absolute())
    return {**config, "data": data, "output_dir": None}

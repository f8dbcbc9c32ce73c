"""Run an analysis, and write its tables, results.json and report.html. Without data.root it is simulated.

creativenet analyze analysis=sources
creativenet analyze analysis=sources data=eegmat data.root=DATA/eegmat output_dir=maps
creativenet analyze analysis=ensemble data.root=my_quartet
"""

import argparse
import textwrap
from pathlib import Path
from typing import Any

from creativenet.cli.options import add_hydra_options, only_prints, overrides_of, print_configs
from creativenet.config.compose import choices, composition
from creativenet.config.stored import portable
from creativenet.errors import UserError
from creativenet.outputs import new_folder, output_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="analysis=NAME, and any other keys")
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="start from an earlier result's config.yaml"
    )
    add_hydra_options(parser)


def run(arguments: argparse.Namespace) -> None:
    composed = composition("analyze", *overrides_of(arguments, "analyze"))
    if only_prints(arguments):
        print_configs(arguments, [composed])
        return
    config = _checked(composed.config)

    from creativenet.analyses.analysis import Analysis, AnalysisJob, all_caveats, write_findings
    from creativenet.preprocessing.steps import parse_steps
    from creativenet.recordings.study import DataSettings
    from creativenet.settings import instantiate, parse

    analysis = instantiate(config["analysis"], "analysis")
    if not isinstance(analysis, Analysis):
        raise UserError("analysis._target_ must name a subclass of creativenet.analyses.analysis.Analysis.")
    data = parse(DataSettings, config["data"], "data")
    steps = parse_steps(config["preprocess"])
    engine = instantiate(config["engine"], "engine")
    with output_folder(config["output_dir"], analysis.name) as folder, new_folder(folder) as stage:
        findings = analysis.run(AnalysisJob(data, steps, engine, config["seed"], stage))
        write_findings(stage, analysis.name, findings, portable(config))
    print(textwrap.fill(findings.verdict, 100))
    for caveat in all_caveats(findings):
        print("\n" + textwrap.fill(str(caveat), 100))
    print(f"\nReport: {folder / 'report.html'}")


def _checked(config: dict[str, Any]) -> dict[str, Any]:
    if not config.get("analysis"):
        raise UserError(
            f"Name an analysis, as in analysis=sources. Choose from: {', '.join(choices('analysis'))}."
        )
    if type(config["seed"]) is not int or config["seed"] < 0:
        raise UserError(f"seed={config['seed']} is not valid. Give a whole number, 0 or more.")
    return config

"""Fetch a public data set.

  creativenet download eegmat
  creativenet download eegmmidb 'data.subjects=[S001,S002]' data.root=eegmmidb
  creativenet download ds004148 'data.subjects=[01,02]'

Without data.root, the files go to the cache, where `creativenet train data=NAME` finds them.
"""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from creativenet import shell
from creativenet.errors import UserError, nearest

if TYPE_CHECKING:
    from creativenet.recordings.datasets import Dataset


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="a public data set, such as eegmat, or an OpenNeuro id")
    parser.add_argument("overrides", metavar="KEY=VALUE", nargs="*", help="keys of the data group")


def run(arguments: argparse.Namespace) -> None:
    from creativenet.config.compose import compose
    from creativenet.recordings.layouts import fetched
    from creativenet.recordings.study import DataSettings
    from creativenet.settings import instantiate, parse

    name, overrides = arguments.name.removeprefix("data="), arguments.overrides
    if name not in _datasets() and re.fullmatch(r"ds\d{6}", name):
        name, overrides = "openneuro", [f"data.dataset.id={name}", *overrides]
    if name not in _datasets():
        raise UserError(f"'{name}' is not a public data set. {nearest(name, _datasets())}")
    config = compose("train", [f"data={name}", *overrides])
    data = parse(DataSettings, config["data"], "data")
    dataset = instantiate(data.dataset or {}, "data.dataset")
    target = data.root or config["output_dir"]
    folder = fetched(dataset, data.subjects, Path(str(target)).expanduser() if target else None, verify=True)
    kept = [word for word in overrides if re.match(r"\+*data\.(subjects=|dataset\.(?!url=))", word)]
    words = ["creativenet", "train", f"data={name}", *([f"data.root={target}"] if target else []), *kept]
    checked = ", and their checksums are right" if name in public_sets() else ""
    print(f"{folder} holds the files{checked}.\nPlease cite {dataset.credit}.")
    if name in ("openneuro", "moabb"):  # their classes are not known beforehand
        print(f"See what they hold with:\n  {shell.join(['creativenet', 'inspect', str(folder)])}")
    else:
        print(f"Start with:\n  {shell.join([*words, 'model=tangent_logreg'])}")


def public_sets() -> "dict[str, Dataset]":
    """The choices of the data group whose files and checksums are known beforehand."""
    return {name: dataset for name, dataset in _datasets().items() if hasattr(dataset, "checksums")}


def _datasets() -> dict[str, Any]:
    from creativenet.config.compose import CONF, choices
    from creativenet.config.overrides import read_yaml
    from creativenet.settings import instantiate

    groups = {name: read_yaml(CONF / "data" / f"{name}.yaml").get("data", {}) for name in choices("data")}
    return {
        name: instantiate(data["dataset"], "data.dataset")
        for name, data in groups.items()
        if data.get("dataset")
    }

"""Fetch a public data set, and check every file against its published checksum.

  creativenet download eegmat
  creativenet download eegmmidb 'data.subjects=[S001,S002]' data.root=eegmmidb

Without data.root, the files go to the cache, where `creativenet train data=NAME` finds them.
"""

import argparse
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from creativenet.errors import UserError, nearest

if TYPE_CHECKING:
    from creativenet.recordings.datasets import Dataset


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", help="a public data set, such as eegmat or eegmmidb")
    parser.add_argument("overrides", metavar="KEY=VALUE", nargs="*", help="keys of the data group")


def run(arguments: argparse.Namespace) -> None:
    from creativenet.config.compose import compose
    from creativenet.recordings.datasets.fetching import fetch
    from creativenet.recordings.layouts import published_subjects
    from creativenet.recordings.study import DataSettings
    from creativenet.settings import instantiate, parse

    name = arguments.name.removeprefix("data=")
    if name not in public_sets():
        raise UserError(f"'{name}' is not a public data set. {nearest(name, public_sets())}")
    config = compose("train", [f"data={name}", *arguments.overrides])
    data = parse(DataSettings, config["data"], "data")
    dataset = instantiate(data.dataset or {}, "data.dataset")
    target = data.root or config["output_dir"]
    folder = Path(str(target)).expanduser() if target else None
    folder = fetch(dataset, published_subjects(dataset, data.subjects), folder, verify=True)
    kept = [word for word in arguments.overrides if word.startswith(("data.subjects=", "data.dataset.runs="))]
    words = ["creativenet", "train", f"data={name}", *([f"data.root={target}"] if target else []), *kept]
    print(f"{folder} holds the files, and their checksums are right.\nPlease cite {dataset.credit}.")
    print(f"Start with:\n  {shlex.join([*words, 'model=tangent_logreg'])}")


def public_sets() -> "dict[str, Dataset]":
    """The choices of the data group that name a `dataset`."""
    from creativenet.config.compose import CONF, choices
    from creativenet.config.overrides import read_yaml
    from creativenet.settings import instantiate

    groups = {name: read_yaml(CONF / "data" / f"{name}.yaml").get("data", {}) for name in choices("data")}
    return {
        name: instantiate(data["dataset"], "data.dataset")
        for name, data in groups.items()
        if data.get("dataset")
    }

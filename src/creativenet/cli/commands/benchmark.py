"""Run several models on several studies, and combine the results.

A STUDY is a folder of recordings, a study's YAML file, or a choice of `data`. Overrides hold for every
study, and KEY=A,B runs each value. Unless they say otherwise, model=tangent_logreg,logpower_net and
split=subject_kfold.

    creativenet benchmark my_study other.yaml eegmat model=tangent_logreg,eegnet,auto seed=0,1,2
"""

import argparse
import re
from collections.abc import Sequence
from pathlib import Path

from creativenet.cli.multirun import multirun, named_jobs
from creativenet.config.compose import CONF, choices
from creativenet.config.overrides import Override, read_yaml
from creativenet.errors import UserError, nearest

DEFAULTS = {"model": "tangent_logreg,logpower_net", "split": "subject_kfold", "baseline": "null", "seed": "0"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "words", nargs="+", metavar="STUDY|KEY=VALUE", help="the studies, and overrides for all of them"
    )


def run(arguments: argparse.Namespace) -> int:
    return multirun([], None, benchmark_jobs(arguments.words))


def benchmark_jobs(words: Sequence[str]) -> dict[str, list[str]]:
    """Each run's overrides, by the name of its folder. That stays when more runs are added."""
    overrides = [word for word in words if re.match(r"[+~]*[\w.@]+=", word)]
    keys = [Override.parse(word).key for word in overrides]
    for key in {"data", "data.root", "data.manifest"}.intersection(keys):
        raise UserError(f"benchmark takes no {key}=. Name each study on its own: creativenet benchmark A B.")
    studies: dict[str, list[str]] = {}
    for word in words:
        if word not in overrides:
            name, own = _study(word)
            if studies.setdefault(name, own) is not own:
                raise UserError(
                    f"Two studies are called {name}. Give each once, or describe one in a YAML file of "
                    "another name."
                )
    if not studies:
        raise UserError("No study is named. Give folders or YAML files: creativenet benchmark A B.")
    defaults = [f"{key}={value}" for key, value in DEFAULTS.items() if key not in keys]
    if "experiment" in keys:  # it brings its own split
        defaults = [word for word in defaults if not word.startswith("split=")]
    # In a fixed order, so that a run's folder does not depend on the order of the words.
    ordered = sorted([*defaults, *overrides], key=lambda word: Override.parse(word).key)
    jobs = named_jobs(ordered, always=("model", "datamodule", "seed"))
    return {f"{study}_{name}": [*own, *job] for study, own in studies.items() for name, job in jobs.items()}


def _study(word: str) -> tuple[str, list[str]]:
    """A study's name, and the overrides that choose it."""
    path = Path(word).expanduser()
    name = re.sub(r"[^-+.\w]+", "_", path.stem if path.is_file() else path.resolve().name)
    if path.is_file() and path.suffix.lower() in (".yaml", ".yml"):
        return name, [f"data={path}"]
    if path.exists():
        root = "data.root='" + path.as_posix().replace("'", "\\'") + "'"
        return name, ["data=" + (name if _is_public(name, path) else "folder"), root]
    if word in choices("data"):
        return word, [f"data={word}"]
    raise UserError(
        f"The study {word} is no folder, YAML file or choice of data. {nearest(word, choices('data'))}"
    )


def _is_public(name: str, folder: Path) -> bool:
    """Whether this is a copy of a public data set: it has that name, and no manifest of its own."""
    if name not in choices("data") or any(folder.glob("manifest.*")):
        return False
    return bool(read_yaml(CONF / "data" / f"{name}.yaml").get("data", {}).get("dataset"))

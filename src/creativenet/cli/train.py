"""Train a model on a study, score it, and write a run folder.

examples:
  creativenet train model=resnet18 data=story
  creativenet train model=tangent_logreg data=folder data.root=my_study split=loso
  creativenet train -m model=eegnet,csp_svm
"""

import argparse
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from creativenet.cli.compose import CONF, Config, choices, compose, groups, portable, sweep
from creativenet.cli.folders import output_folder
from creativenet.cli.overrides import Override, read_yaml
from creativenet.errors import UserError, nearest

if TYPE_CHECKING:
    from creativenet.evaluation.run import Run


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument(
        "-m", "--multirun", action="store_true", help="run every combination of KEY=A,B and compare them"
    )
    parser.add_argument("--config", type=Path, help="start from a run's config.yaml, to repeat it")
    parser.add_argument("--show", action="store_true", help="print every key with its value, and stop")
    parser.epilog = "config groups:\n" + "\n".join(
        f"  {name}: {', '.join(choices(name))}" for name in groups("train")
    )


def run(arguments: argparse.Namespace) -> int:
    if arguments.show:
        import yaml

        jobs = sweep(arguments.overrides) if arguments.multirun else [arguments.overrides]
        configs = [configure(words, arguments.config) for words in jobs]
        print(yaml.safe_dump_all(configs, allow_unicode=True, sort_keys=False), end="")
        return 0
    with _stoppable():
        if arguments.multirun:
            from creativenet.cli.multirun import multirun

            return multirun(arguments.overrides, arguments.config)
        finished = train(arguments.overrides, arguments.config)

    from creativenet.cli.scores import show_scores

    show_scores(finished)
    return 0


def train(words: Sequence[str], saved: Path | None = None) -> "Run":
    """KEY=VALUE words, laid over a run's `saved` config.yaml if there is one, to a finished run."""
    config = configure(words, saved)
    with output_folder(config["output_dir"], f"{config['data']['name']}_{config['model']['name']}") as folder:
        return train_into(folder, config)


def train_into(folder: Path, config: Config) -> "Run":
    baseline = baseline_config(config)

    from creativenet.experiment.run import run_experiment

    return run_experiment(portable(config), folder, baseline and portable(baseline))


def configure(words: Sequence[str], saved: Path | None = None) -> Config:
    """The composed config. A search with no space gets the model's own, less the keys that `words` set."""
    config = compose("train", words, saved)
    search, spaces = config["search"], CONF / "search" / "spaces"
    if search.get("space", {}) is None and config["model"].get("name") in choices("search/spaces"):
        fixed = [Override.parse(word).key for word in words]
        search["space"] = {
            key: dimension
            for key, dimension in read_yaml(spaces / f"{config['model']['name']}.yaml").items()
            if not any(f"{key}.".startswith(f"{own}.") for own in fixed if "." in own)
        }
    return config


def baseline_config(config: Config) -> Config | None:
    """The same data and folds with the model that `baseline` names, on its own inputs and untuned."""
    name = config["baseline"]
    if name is None:
        return None
    if name not in choices("model"):
        raise UserError(
            f"Unknown baseline={name}. {nearest(str(name), choices('model'))} baseline=null turns it off."
        )
    own = compose("train", [f"model={name}"])
    kept = {group: own[group] for group in ("model", "datamodule", "trainer", "search", "logger")}
    return {**config, **kept, "baseline": None}


@contextmanager
def _stoppable() -> Iterator[None]:
    """SIGTERM stops a run as Ctrl-C does, so that its workers and its cluster jobs end with it."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)

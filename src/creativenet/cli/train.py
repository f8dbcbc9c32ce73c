"""Train a model on a study, score it, and write a run folder.

examples:
  creativenet train model=resnet18 data=story
  creativenet train model=tangent_logreg data=folder data.root=my_study split=loso
  creativenet train -m model=eegnet,csp_svm
"""

import argparse
from datetime import datetime
from pathlib import Path

from creativenet.cli.compose import Config, choices, compose, groups
from creativenet.errors import UserError, nearest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")
    parser.add_argument("--config", type=Path, help="start from a run's config.yaml, to repeat it")
    parser.add_argument("--show", action="store_true", help="print every key with its value, and stop")
    parser.epilog = "config groups:\n" + "\n".join(
        f"  {name}: {', '.join(choices(name))}" for name in groups("train")
    )


def run(arguments: argparse.Namespace) -> None:
    config = compose("train", arguments.overrides, arguments.config)
    if arguments.show:
        import yaml

        print(yaml.safe_dump(config, allow_unicode=True, sort_keys=False), end="")
        return
    baseline = baseline_config(config)

    from creativenet.cli.scores import show_scores
    from creativenet.experiment.run import run_experiment

    folder = output_folder(config)
    show_scores(run_experiment(portable(config), folder, baseline and portable(baseline)))


def baseline_config(config: Config) -> Config | None:
    """The same data and folds with the model that `baseline` names, on that model's own inputs."""
    name = config["baseline"]
    if name is None:
        return None
    if name not in choices("model"):
        raise UserError(
            f"Unknown baseline={name}. {nearest(str(name), choices('model'))} baseline=null turns it off."
        )
    own = compose("train", [f"model={name}"])
    return {**config, **{group: own[group] for group in ("model", "datamodule", "trainer")}, "baseline": None}


def output_folder(config: Config) -> Path:
    if config["output_dir"] is not None:
        return Path(str(config["output_dir"])).expanduser()
    name = f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{config['data']['name']}_{config['model']['name']}"
    return Path("outputs") / name


def portable(config: Config) -> Config:
    """The config as a run stores it: it repeats the run from any folder, into a new one."""
    data, model = dict(config["data"]), dict(config["model"])
    for group, key in ((data, "root"), (data, "manifest"), (model, "weights")):
        if group.get(key) is not None and (path := Path(str(group[key])).expanduser()).exists():
            group[key] = str(path.absolute())
    return {**config, "data": data, "model": model, "output_dir": None}

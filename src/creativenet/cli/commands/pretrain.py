"""Learn a network's weights from recordings without labels.

example:
  creativenet pretrain model=eegnet data=folder data.root=archive output_dir=pretrained
  creativenet train model=eegnet model.weights=pretrained data=folder data.root=my_study
"""

import argparse

from creativenet.config.compose import compose
from creativenet.config.stored import portable
from creativenet.outputs import new_folder, output_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE")


def run(arguments: argparse.Namespace) -> None:
    config = compose("pretrain", arguments.overrides)

    from creativenet.experiment.pretraining import pretrain

    with output_folder(config["output_dir"], f"pretrained_{config['model']['name']}") as folder:
        with new_folder(folder) as stage:
            pretrain(portable(config), stage)
        print(f"Start from these weights with model={config['model']['name']} model.weights={folder}")

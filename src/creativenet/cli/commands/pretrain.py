"""Learn a network's weights from recordings without labels.

example:
  creativenet pretrain model=eegnet data=folder data.root=archive output_dir=pretrained
  creativenet train model=eegnet model.weights=pretrained data=folder data.root=my_study
"""

import argparse

from creativenet.cli.options import add_hydra_options, only_prints, overrides_of, print_configs
from creativenet.config.compose import composition
from creativenet.config.stored import portable
from creativenet.outputs import new_folder, output_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "overrides",
        nargs="*",
        metavar="KEY=VALUE",
        help="as for train: data, preprocess, datamodule, model, trainer, callbacks and align",
    )
    add_hydra_options(parser)


def run(arguments: argparse.Namespace) -> None:
    composed = composition("pretrain", *overrides_of(arguments, "pretrain"))
    if only_prints(arguments):
        print_configs(arguments, [composed])
        return
    config = composed.config

    from creativenet.experiment.pretraining import pretrain

    with output_folder(config["output_dir"], f"pretrained_{config['model']['name']}") as folder:
        with new_folder(folder) as stage:
            pretrain(portable(config), stage)
        print(f"Start from these weights with model={config['model']['name']} model.weights={folder}")

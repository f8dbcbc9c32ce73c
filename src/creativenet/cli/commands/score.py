"""Score a saved decoder on a labelled study, and write a report. Nothing is fitted.

examples:
  creativenet score my.decoder data.root=other_site output_dir=other_site_scores
  creativenet score my.decoder data=eegmat 'data.classes={calm:[rest],busy:[arithmetic]}'
"""

import argparse
from pathlib import Path

from creativenet.errors import UserError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("decoder", type=Path, metavar="DECODER", help="a file from 'creativenet export'")
    parser.add_argument("overrides", nargs="*", metavar="KEY=VALUE", help="data, its keys, and output_dir")
    parser.add_argument(
        "--trust", action="append", default=[], metavar="NAME", help="let the decoder run this class of yours"
    )
    parser.add_argument(
        "--calibrate",
        type=float,
        metavar="SECONDS",
        help="for an aligned decoder: align on this much of each session, which is then not scored",
    )


def run(arguments: argparse.Namespace) -> None:
    from creativenet.config.compose import compose
    from creativenet.config.overrides import Override
    from creativenet.config.stored import portable

    keys = [Override.parse(word).key for word in arguments.overrides]
    if fixed := [key for key in keys if key.partition(".")[0] not in ("data", "output_dir")]:
        raise UserError(
            f"{fixed[0]} was fixed in training. Only data, its keys and output_dir can be set here."
        )
    config = compose("train", ["data=folder"] * ("data" not in keys) + arguments.overrides)

    from creativenet.cli.display import show_scores
    from creativenet.evaluation.run import load_run
    from creativenet.files import plain
    from creativenet.inference.decoder import read_decoder
    from creativenet.inference.scoring import score_decoder
    from creativenet.outputs import new_folder, output_folder
    from creativenet.recordings.study import ReadSettings

    decoder, data, unset = (
        read_decoder(arguments.decoder, arguments.trust),
        config["data"],
        plain(ReadSettings()),
    )
    windows = {key: value for key, value in data["windows"].items() if f"data.windows.{key}" in keys}
    read = {
        key: value for key, value in data["read"].items() if value != unset[key] or f"data.read.{key}" in keys
    }
    data["windows"] = data["windows"] if "data.windows" in keys else plain(decoder.card.windows) | windows
    data["read"] = plain(decoder.read_settings(read))
    about = {"decoder": str(arguments.decoder.expanduser().absolute()), "calibration_s": arguments.calibrate}
    with (
        output_folder(config["output_dir"], f"{data['name']}_{arguments.decoder.stem}") as folder,
        new_folder(folder) as stage,
    ):
        score_decoder(decoder, portable({**about, "data": data}), stage)
    show_scores(load_run(folder))

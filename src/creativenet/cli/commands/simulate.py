"""Write a simulated study as EDF+ files, with a manifest and a record of what was planted.

creativenet simulate data=story output_dir=my_study
creativenet simulate data=pitch data.simulation.subjects=2 data.simulation.effect=0 output_dir=no_effect
"""

import argparse
import shutil
from pathlib import Path

from creativenet import shell
from creativenet.errors import UserError
from creativenet.outputs import new_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "overrides", nargs="*", metavar="KEY=VALUE", help="data, data.simulation.*, output_dir"
    )


def run(arguments: argparse.Namespace) -> None:
    from creativenet.config.compose import compose
    from creativenet.recordings.simulation import simulated_folder

    config = compose("simulate", arguments.overrides)
    data = config["data"]
    if not data["simulation"]:
        raise UserError(
            f"data={data['name']} has no simulator. Choose from: {', '.join(_simulated_choices())}."
        )
    _refuse_idle_keys(arguments.overrides)
    if config["output_dir"] in (None, ""):
        raise UserError("output_dir has no value. Name a new folder, as in output_dir=my_study.")
    folder = Path(str(config["output_dir"])).expanduser()
    with new_folder(folder) as stage:
        for path in simulated_folder(data["simulation"]).iterdir():
            shutil.copyfile(path, stage / path.name)
    count = len(list(folder.glob("*.edf")))
    print(
        f"Wrote {count} simulated recording{'s' * (count != 1)}, manifest.csv and simulated.json to {folder}"
    )
    print(f"Read them with data={data['name']} {shell.quote(f'data.root={folder}')}")


def _simulated_choices() -> list[str]:
    from creativenet.config.compose import choices, compose

    return [name for name in choices("data") if compose("simulate", [f"data={name}"])["data"]["simulation"]]


def _refuse_idle_keys(words: list[str]) -> None:
    for key in (word.lstrip("+~").partition("=")[0] for word in words):
        if key not in ("data", "output_dir") and not key.startswith("data.simulation"):
            raise UserError(
                f"{key} has no effect on what is simulated. Use the keys below data.simulation, "
                "such as data.simulation.subjects=2, and output_dir for the folder."
            )

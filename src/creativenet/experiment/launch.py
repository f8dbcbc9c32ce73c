"""From overrides to a finished run: what the command and the Python API share.

Nothing heavy is imported until the config is known to be sound, so a mistyped key answers at once.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from creativenet.config.compose import Config, baseline_config, configure
from creativenet.config.placement import MOVABLE_KEYS, moved
from creativenet.config.stored import portable, read_config
from creativenet.engines import Pool
from creativenet.outputs import output_folder

if TYPE_CHECKING:
    from creativenet.evaluation.run import Run


def train(words: Sequence[str], saved: Path | None = None, values: Config | None = None) -> "Run":
    """Run the config that `configure` makes of these arguments, in its `output_dir` or a new folder."""
    config = configure(words, saved, values)
    if saved:
        config["data"] = moved(read_config(saved).get("data") or {}, config["data"])
    with output_folder(config["output_dir"], f"{config['data']['name']}_{config['model']['name']}") as folder:
        return train_into(folder, config)


def train_into(folder: Path, config: Config, pool: Pool | None = None, fitted: Path | None = None) -> "Run":
    """Run `config` in `folder`, on the workers of `pool` or its own engine. See `run_experiment`."""
    # A baseline that has begun keeps its settings, whatever has since become of its defaults.
    begun = folder / "baseline" / "config.yaml"
    baseline = baseline_config(config)
    if baseline and begun.is_file():
        paths = {name: value for name, value in config["data"].items() if f"data.{name}" in MOVABLE_KEYS}
        baseline = read_config(begun)
        baseline["data"] = moved(baseline["data"], baseline["data"] | paths)

    from creativenet.experiment.run import run_experiment

    return run_experiment(portable(config), folder, baseline and portable(baseline), pool, fitted)

"""From overrides to a finished run: what the command and the Python API share.

Nothing heavy is imported until the config is known to be sound, so a mistyped key answers at once.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from creativenet.config.compose import Config, baseline_config, compose
from creativenet.config.stored import moved, portable, read_config
from creativenet.engines import Pool
from creativenet.migrations import migrate_config
from creativenet.outputs import output_folder

if TYPE_CHECKING:
    from creativenet.evaluation.run import Run


def train(words: Sequence[str], saved: Path | None = None, values: Config | None = None) -> "Run":
    """Run the config that `compose` makes of these arguments, in its `output_dir` or a new folder."""
    config = compose("train", words, saved, values)
    if saved:
        config["data"] = moved(read_config(saved).get("data") or {}, config["data"])
    with output_folder(config["output_dir"], f"{config['data']['name']}_{config['model']['name']}") as folder:
        return train_into(folder, config)


def train_into(folder: Path, config: Config, pool: Pool | None = None, fitted: Path | None = None) -> "Run":
    """Run `config` in `folder`, on the workers of `pool` or its own engine. See `run_experiment`."""
    # A baseline that has begun keeps its settings, whatever has since become of its defaults.
    baseline = baseline_config(config)

    from creativenet.experiment.run import run_experiment
    from creativenet.experiment.run_folder import read_record

    if baseline and (record := read_record(folder / "baseline")):
        begun = migrate_config(record["config"])
        baseline |= {group: begun[group] for group in ("model", "datamodule", "trainer")}
    return run_experiment(portable(config), folder, baseline and portable(baseline), pool, fitted)

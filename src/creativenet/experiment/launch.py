"""From overrides and Python objects to a finished run: what the command and the Python API share.

Nothing heavy is imported until the config is known to be sound, so a mistyped key answers at once.
"""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from creativenet.config.compose import Config, baseline_config, compose
from creativenet.config.stored import moved, portable, read_config
from creativenet.engines import Pool
from creativenet.errors import UserError
from creativenet.migrations import migrate_config
from creativenet.outputs import output_folder
from creativenet.settings import importable_name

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


def words_of(overrides: Sequence[object]) -> list[str]:
    if odd := [word for word in overrides if not isinstance(word, str)]:
        raise UserError(
            f"Overrides are separate strings, as in train('model=eegnet', 'seed=1'), not a "
            f"{type(odd[0]).__name__}. Unpack a list with *, and give MNE objects as recordings=."
        )
    return [str(word) for word in overrides]


def key_of(word: str) -> str:
    """The key that an override sets."""
    return word.partition("=")[0].lstrip("+~")


def object_overrides(
    network: Callable[..., Any] | None = None, classifier: Any = None, callbacks: Any = None
) -> tuple[list[str], Config]:
    """What stands for these objects: overrides to go before the user's own, and values by key."""
    words: list[str] = []
    values: Config = {}
    if network is not None:
        if (name := importable_name(network)) is None:
            raise UserError(
                "network= needs a class that is defined at the top level of a module or a notebook, not an "
                "instance of it."
            )
        words, values["model.network"] = ["model=custom"], name
    if classifier is not None:
        from creativenet.models.classical.classifier import estimator_config, with_own_features

        pipeline = with_own_features(classifier)
        words = words or ["model=tangent_logreg" if pipeline is None else "model=pipeline"]
        values["model.classifier"] = estimator_config(classifier if pipeline is None else pipeline)
    if callbacks is not None:
        from creativenet.models.networks.training.callbacks import callback_config  # imports Lightning

        if not isinstance(callbacks, Mapping):
            listed = callbacks if isinstance(callbacks, list | tuple) else [callbacks]
            callbacks = {f"object_{index}": callback for index, callback in enumerate(listed)}
        values |= {f"callbacks.{name}": callback_config(callback) for name, callback in callbacks.items()}
    return words, values

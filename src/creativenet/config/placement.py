"""Where the fits of `audit` and `export` run: the overrides that choose an engine and a device."""

from collections.abc import Mapping, Sequence
from typing import Any

from creativenet.config.compose import Config, compose
from creativenet.config.overrides import Override
from creativenet.errors import UserError

DEVICE_KEYS = ("trainer.accelerator", "trainer.devices", "trainer.precision", "trainer.loader_workers")
HELP = "where to fit: engine, its keys, " + ", ".join(DEVICE_KEYS)


def placed(config: Mapping[str, Any], overrides: Sequence[str]) -> Config:
    """A finished run's `config` with the engine and device that `overrides` name.

    The engine is `local` unless they name another: the run's own may be a cluster that is out of reach.
    """
    if "decoder" in config:
        raise UserError(
            "This folder holds the scores of a saved decoder, and no model that could be fitted again. Give "
            "the run that the decoder was exported from."
        )
    keys = [Override.parse(word).key for word in overrides]
    for key in keys:
        if not key.startswith(("engine", "hydra/launcher", "hydra.launcher.")) and key not in DEVICE_KEYS:
            raise UserError(
                f"{key} cannot be set here, as the model must be fitted as it was in the run. Only these "
                f"can: engine, its keys, {', '.join(DEVICE_KEYS)}. For other settings, train again."
            )
    if not keys:
        return {**config, "engine": {"_target_": "creativenet.Local"}}
    given = compose("train", overrides)
    device = {name: value for name, value in given["trainer"].items() if f"trainer.{name}" in keys}
    return {**config, "engine": given["engine"], "trainer": {**config["trainer"], **device}}

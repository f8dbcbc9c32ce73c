"""Where a finished run's model is fitted again, and where its files are: what `audit`, `curve` and `export`
let a user set.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from creativenet.config.compose import Config, compose
from creativenet.config.overrides import Override
from creativenet.config.stored import with_defaults
from creativenet.errors import UserError

DEVICE_KEYS = ("trainer.accelerator", "trainer.devices", "trainer.precision", "trainer.loader_workers")
# A run knows these files by their content, so they may move.
MOVABLE_KEYS = ("data.root", "data.manifest", "data.trial_table")
HELP = (
    f"where to fit: engine, its keys, {', '.join(DEVICE_KEYS)}; and {', '.join(MOVABLE_KEYS)} if they moved"
)


def placed(config: Mapping[str, Any], overrides: Sequence[str], root: Path | str | None = None) -> Config:
    """A finished run's `config` with the engine, the device and the study's place that `overrides` name.

    The engine is `local` unless they name another: the run's own may be a cluster that is out of reach.
    `root` stands for the override `data.root`.
    """
    if "decoder" in config:
        raise UserError(
            "This folder holds the scores of a saved decoder, and no model that could be fitted again. Give "
            "the run that the decoder was exported from."
        )
    keys = [Override.parse(word).key for word in overrides]
    for key in keys:
        is_engine = key.startswith(("engine", "hydra/launcher", "hydra.launcher."))
        if not is_engine and key not in DEVICE_KEYS + MOVABLE_KEYS:
            raise UserError(
                f"{key} cannot be set here, as the model must be fitted as it was in the run. Only these "
                f"can: engine, its keys, {', '.join(DEVICE_KEYS + MOVABLE_KEYS)}. For other settings, train "
                "again."
            )
    given = compose("train", overrides) if keys else {"engine": {"_target_": "creativenet.Local"}}
    device, paths = (
        {name: value for name, value in given.get(group, {}).items() if f"{group}.{name}" in keys}
        for group in ("trainer", "data")
    )
    data = moved(config["data"], {**config["data"], **paths, **({"root": str(root)} if root else {})})
    if (place := data["root"] or data["manifest"]) and not Path(place).expanduser().exists():
        raise UserError(
            f"This needs the run's recordings, and {place} does not exist. Say where they are with "
            "--root FOLDER."
        )
    trainer = {**config["trainer"], **device}
    return dict(with_defaults({**config, "data": data, "engine": given["engine"], "trainer": trainer}))


def moved(stored: Mapping[str, Any], data: Mapping[str, Any]) -> Config:
    """`data`, in which the tables and the montage that lay in the `stored` root follow it to a new one."""
    old = stored.get("root") or (stored.get("manifest") and Path(stored["manifest"]).parent)
    if not old or data["root"] in (None, stored.get("root")):
        return dict(data)
    new = Path(data["root"]).expanduser().absolute()

    def follow(section: Mapping[str, Any], *keys: str) -> Config:
        paths = {key: Path(section[key]) for key in keys if isinstance(section.get(key), str)}
        inside = {key: path for key, path in paths.items() if path.is_relative_to(old)}
        return {**section, **{key: str(new / path.relative_to(old)) for key, path in inside.items()}}

    if new.is_relative_to(old) and Path(old).exists():  # a part of the same study, whose tables have stayed
        return {**data, "root": str(new)}
    return {
        **follow(data, "manifest", "trial_table"),
        "root": str(new),
        "read": follow(data["read"], "montage"),
    }

"""Hydra's own keys, below `hydra`. Each is mapped to ours, or refused with the equivalent."""

import itertools
import json
import logging
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from creativenet.config.overrides import Config, Override, deep_update, flatten, set_key, setting
from creativenet.errors import UserError, nearest

log = logging.getLogger(__name__)


PARAMS = "hydra.sweeper.params"
_LAUNCHERS: dict[str, tuple[str, Config]] = {  # the engine, and its settings
    "joblib": ("local", {"workers": -1}),
    "submitit_slurm": ("slurm", {}),
    "submitit_local": ("slurm", {"executor": "local"}),
    "ray": ("ray", {}),
}
_SBATCH = (
    "account qos constraint exclude nodelist comment gres gpus_per_task cpus_per_gpu mem_per_cpu mem_per_gpu"
)
_ENGINE_KEYS = {
    "local": {"n_jobs": "workers"},
    "ray": {
        "ray.init.address": "address",
        "ray.remote.num_cpus": "threads",
        "ray.remote.num_gpus": "gpus",
        "ray.remote.max_retries": "retries",
    },
    "slurm": {
        "partition": "partition",
        "timeout_min": "time_min",
        "mem_gb": "memory_gb",
        "cpus_per_task": "threads",
        "gpus_per_node": "gpus",
        "array_parallelism": "jobs",
        "max_num_timeout": "retries",
        "setup": "setup",
        **{name: f"options.{name}" for name in _SBATCH.split()},
    },
}
_USUAL = (("nodes", 1), ("tasks_per_node", 1), ("stderr_to_stdout", True))
_NO_LOG = "Messages go to stderr: redirect that to keep them."
# Key -> the values that describe what happens anyway, and the remedy for any other.
_FIXED: dict[str, tuple[tuple[Any, ...], str]] = {
    "job.chdir": ((False, None), "A run never changes the working folder. Its files go to output_dir."),
    "job.env_set": (({},), "Set the variables in the shell, or for Slurm with engine.setup."),
    "output_subdir": ((False, None), "There is no .hydra folder: the run's config.yaml holds every setting."),
    "verbose": ((False, None), "There are no further messages. --cfg job and --info show the config."),
    "job_logging": (("default", "disabled", "none"), _NO_LOG),
    "hydra_logging": (("default", "disabled", "none"), _NO_LOG),
    "sweeper": (("basic",), "-m runs a grid. search=optuna tunes inside each fold, away from the test set."),
    "callbacks": (({},), "Lightning's callbacks go into the callbacks group."),
}
_MAPPED = (
    *("mode", "searchpath", "run.dir", "sweep.dir", "sweep.subdir", "sweeper.params", "launcher"),
    *("job.name", "job.config_name"),
    *(f"job.config.override_dirname.{name}" for name in ("exclude_keys", "item_sep", "kv_sep")),
)


def _now(pattern: str, *, _root_: DictConfig) -> str:
    return datetime.fromisoformat(_root_.hydra.runtime.started).strftime(pattern)


# Under a name of our own: Hydra's `now` and `hydra` may be in use by the program that calls us.
OmegaConf.register_new_resolver("creativenet.now", _now, replace=True)


def with_own_resolvers(node: Any) -> Any:
    """`node`, with `${now:...}` and `${hydra:...}` in the form that `runtime_keys` serves."""
    if isinstance(node, dict):
        return {key: with_own_resolvers(value) for key, value in node.items()}
    if isinstance(node, list):
        return [with_own_resolvers(value) for value in node]
    if isinstance(node, str):
        return node.replace("${now:", "${creativenet.now:").replace("${hydra:", "${hydra.")
    return node


def is_hydra(key: str) -> bool:
    return key == "hydra" or key.startswith(("hydra.", "hydra/"))


def node_of(config: Mapping[str, Any]) -> Config:
    if not isinstance(node := config.get("hydra") or {}, dict):
        raise UserError("hydra takes keys, as in hydra.run.dir=my_run.")
    return node


def hydra_node(from_files: Config, overrides: Sequence[Override]) -> Config:
    """The user's keys below `hydra`: those of their files, and then those of the command."""
    config: Config = {"hydra": from_files}
    for item in overrides:
        if item.key.startswith(f"{PARAMS}."):
            params = {item.key.removeprefix(f"{PARAMS}."): item.text.strip("'\"")}
            deep_update(config, {"hydra": {"sweeper": {"params": params}}})
        else:
            set_key(config, item.key, item.value(), is_open=True)
    return node_of(config)


def swept_overrides(hydra: Mapping[str, Any]) -> list[str]:
    """`hydra.sweeper.params` as overrides."""
    params = setting(hydra, "sweeper.params") or {}
    if not isinstance(params, dict):
        raise UserError(f"{PARAMS} takes keys and their values, as in 'seed: 0,1,2'.")
    texts = {
        key: text if isinstance(text, str) else json.dumps(text) for key, text in flatten(params).items()
    }
    return [f"{key}={text}" for key, text in texts.items()]


def check_keys(hydra: Mapping[str, Any], typed: Collection[str], is_job: bool) -> None:
    """Refuse what would have no effect. `typed` are the command's keys, and `is_job` is true under -m."""
    for key, value in flatten(dict(hydra)).items():
        if any(f"{key}.".startswith(f"{name}.") for name in _MAPPED) or value == {}:
            continue
        fixed = next((name for name in _FIXED if f"{key}.".startswith(f"{name}.")), None)
        if fixed is None:
            raise UserError(f"Unknown key 'hydra.{key}'. {nearest(key, [*_MAPPED, *_FIXED])}")
        allowed, advice = _FIXED[fixed]
        if key not in (fixed, f"{fixed}.choice") or value not in allowed:
            shown = f"hydra/{fixed}" if key == f"{fixed}.choice" else f"hydra.{key}"
            raise UserError(f"{shown}={value} is not supported. {advice}")
    mode = str(hydra.get("mode") or "").upper()
    if mode not in ("", "MULTIRUN" if is_job else "RUN"):
        raise UserError(
            f"hydra.mode={hydra['mode']} does not fit here. It is MULTIRUN for a sweep of 'creativenet "
            "train', as with -m, and RUN for all else."
        )
    for key in typed:
        if is_job and key == "hydra.run.dir":
            raise UserError("hydra.run.dir is for a single run. With -m, use hydra.sweep.dir or output_dir.")
        if not is_job and key.startswith(("hydra.sweep.", PARAMS)):
            raise UserError(f"{key} is for a sweep. Add -m, or leave it out.")
    if unswept := [word for word in swept_overrides(hydra) if Override.parse(word).key not in typed]:
        if is_job:
            raise UserError(f"{PARAMS} differs among the jobs. Give '{unswept[0]}' on the command instead.")
        log.warning("%s is not swept without -m, so this is one run.", PARAMS)


def launcher_engine(hydra: Mapping[str, Any]) -> tuple[str | None, Config]:
    """The engine that stands for `hydra/launcher`, and its settings by dotted key."""
    given = flatten(launcher) if isinstance(launcher := hydra.get("launcher") or {}, dict) else None
    if given is None:
        raise UserError(f"A launcher is chosen with a slash: hydra/launcher={launcher}.")
    name = given.pop("choice", "basic")
    given = {key: value for key, value in given.items() if value not in (None, {})}
    if name == "basic":
        if given:
            raise UserError(
                f"hydra.launcher.{next(iter(given))} needs a launcher, as in hydra/launcher=submitit_slurm."
            )
        return None, {}
    if name not in _LAUNCHERS:
        raise UserError(
            f"hydra/launcher={name} is not supported. Use engine=slurm, engine=ray or engine.workers=N, for "
            f"which these launchers stand: {', '.join(_LAUNCHERS)}."
        )
    engine, settings = _LAUNCHERS[name][0], dict(_LAUNCHERS[name][1])
    for key, value in given.items():
        if key in _ENGINE_KEYS[engine]:
            settings[_ENGINE_KEYS[engine][key]] = value
        elif engine == "slurm" and key.startswith("additional_parameters."):
            settings[f"options.{key.partition('.')[2]}"] = value
        elif key != "_target_" and (key, value) not in _USUAL:
            raise UserError(
                f"hydra.launcher.{key} has no equivalent in engine={engine}, for which hydra/launcher={name} "
                f"stands. {nearest(key, _ENGINE_KEYS[engine])}"
            )
    if isinstance(workers := settings.get("workers"), int) and workers < 0:  # joblib: -1 is every CPU
        from joblib import cpu_count  # it counts only those that this process may use

        settings["workers"] = max(1, cpu_count() + 1 + workers)
    return engine, {f"engine.{key}": value for key, value in settings.items()}


def place_output(config: Config, hydra: Mapping[str, Any], typed: Collection[str], is_job: bool) -> None:
    """Set `output_dir` from `hydra.run.dir`, or under -m from `hydra.sweep.dir`. The command beats a file."""
    key = "sweep.dir" if is_job else "run.dir"
    if re.fullmatch(r"\$\{hydra[.:]runtime\.output_dir\}", str(config["output_dir"])):
        config["output_dir"] = None
    if (folder := setting(hydra, key)) is None or config["output_dir"] == folder:
        return
    if "${output_dir}" in str(folder):
        if folder != "${output_dir}":
            raise UserError(f"hydra.{key} is another name for output_dir, so it cannot be made from it.")
    elif config["output_dir"] is None or (f"hydra.{key}" in typed and "output_dir" not in typed):
        config["output_dir"] = folder
    elif ("output_dir" in typed) == (f"hydra.{key}" in typed):
        raise UserError(f"hydra.{key} and output_dir name the same thing. Leave one of them out.")


def runtime_keys(
    hydra: Mapping[str, Any],
    root: str,
    overrides: Sequence[Override],
    choices: Mapping[str, Any],
    has_folder: bool,
) -> Config:
    """The user's `hydra` node, with the values that Hydra offers for interpolation."""
    style = setting(hydra, "job.config.override_dirname") or {}
    left_out = ("output_dir", *(style.get("exclude_keys") or ()))
    own = [item for item in overrides if not is_hydra(item.key) and item.key not in left_out]
    words = sorted(f"{item.prefix}{item.key}{style.get('kv_sep', '=')}{item.text}" for item in own)
    dirname = str(style.get("item_sep", ",")).join(words).replace("${", "\\${")
    node: Config = {
        "run": {"dir": None},
        "sweep": {"dir": None, "subdir": None},
        "job": {"name": root, "config_name": root, "num": 0, "id": "${.num}", "override_dirname": dirname},
        "runtime": {"cwd": str(Path.cwd()), "choices": dict(choices), "started": datetime.now().isoformat()},
    }
    if has_folder:
        node["runtime"]["output_dir"] = "${output_dir}"
    deep_update(node, hydra)
    return node


def job_keys() -> Iterator[Config]:
    """For each job of a sweep, its keys below `hydra`. `${now:...}` is the same in all of them."""
    started = datetime.now().isoformat()
    return ({"job": {"num": number}, "runtime": {"started": started}} for number in itertools.count())

"""Overrides to a plain, resolved config, through Hydra."""

import difflib
import functools
import itertools
import logging
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from creativenet.config import hydra_keys
from creativenet.config.layers import (
    BUDGET_KEYS,
    Choice,
    apply_budget,
    choose,
    is_simulated,
    laid,
    open_files,
)
from creativenet.config.overrides import (
    Config,
    Override,
    assign,
    copied,
    deep_update,
    flatten,
    read_yaml,
    set_key,
    setting,
)
from creativenet.config.sources import ConfigFiles
from creativenet.config.stored import DEVICE_KEYS, LABELS, MOVABLE_KEYS, moved, read_config, with_defaults
from creativenet.errors import UserError, nearest

log = logging.getLogger(__name__)


_PACKAGE = Path(__file__).parents[1]
# A wheel holds conf/ inside the package; a clone holds it at the top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"


def choices(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("[!_]*.yaml"))


def groups(root: str) -> list[str]:
    """The config groups of `conf/<root>.yaml`."""
    return list(ConfigFiles(CONF, root).defaults)


@dataclass(frozen=True)
class Composition:
    """A config with Hydra's own keys below `hydra`, and where it came from."""

    unresolved: Config
    choice: Choice

    @functools.cached_property
    def resolved(self) -> Config:
        try:
            config = OmegaConf.create(hydra_keys.with_own_resolvers(self.unresolved))
            resolved = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        except (OmegaConfBaseException, RecursionError) as error:
            place = f" (at {key})" if (key := getattr(error, "full_key", None)) else ""
            raise UserError(
                f"The config cannot be put together: {str(error).splitlines()[0]}{place}"
            ) from None
        assert isinstance(resolved, dict)
        return {str(key): value for key, value in resolved.items()}

    @property
    def config(self) -> Config:
        own = {key: value for key, value in self.unresolved.items() if key != "hydra"}
        if not re.search(r"\$\{|\?\?\?", repr(own)):  # most have nothing to fill in, and OmegaConf is slow
            return dict(copied(own))
        return {key: value for key, value in self.resolved.items() if key != "hydra"}


def config_files(root: str, words: Sequence[str]) -> ConfigFiles:
    """The shipped files, behind the folders and the primary config that `words` name."""
    return open_files(CONF, root, [Override.parse(word) for word in words])


def compose(
    root: str, words: Sequence[str] = (), saved: Path | None = None, values: Config | None = None
) -> Config:
    """`conf/<root>.yaml`, or a run's `saved` config, with each KEY=VALUE of `words` applied.

    A group's choice may be the path of the user's own YAML file. `values` are Python objects by dotted key,
    which are set last.
    """
    return composition(root, words, saved, values).config


def composition(
    root: str,
    words: Sequence[str] = (),
    saved: Path | None = None,
    values: Config | None = None,
    job: Config | None = None,
) -> Composition:
    """As `compose`, before interpolations are filled in. `job` holds the `hydra` keys of one job of -m."""
    overrides, values = [Override.parse(word) for word in words], values or {}
    files, stored = open_files(CONF, root, overrides), read_config(saved) if saved else None
    choice, engine_settings = _with_launcher(files, overrides, stored)
    typed = [*(item.key for item in overrides), *values]
    if "trainer.budget" in typed:
        raise UserError("trainer.budget only records a choice. Use trainer=quick, default or gpu.")
    hydra_keys.check_keys(choice.hydra, typed, job is not None)
    config = laid(choice)
    simulated = {key: config.pop(key, None) for key in BUDGET_KEYS}
    known = [
        key for key in (*files.root_body, *files.defaults, *LABELS) if key not in ("defaults", "experiment")
    ]
    if stored is not None:
        stored.pop("hydra", None)
        _check_stored(saved, stored, choice, known)
        simulated = dict.fromkeys(BUDGET_KEYS)  # the stored images keep their size
        config = {**config, **stored, **{group: config[group] for group in choice.groups if group in config}}
    for key, value in engine_settings.items():
        set_key(config, key, value)
    whole = [layer.group for layer in choice.layers if layer.is_whole]
    for item in overrides:
        if not (files.is_group(item.key) or hydra_keys.is_hydra(item.key)):
            if (saved or item.key.partition(".")[0] in whole) and item.key not in flatten(config):
                config = with_defaults(config)  # a key that is newer than the run, or left out of the file
            assign(config, item)
    for key, value in values.items():
        set_key(config, key, value)
    if stored is None or "trainer" in choice.groups:
        apply_budget(config, choice, simulated, typed)
    hydra_keys.place_output(config, choice.hydra, typed, job is not None)
    _refuse_unread(config, choice, [*known, *(stored or ())])
    has_folder = job is None and config["output_dir"] is not None
    config["hydra"] = hydra_keys.runtime_keys(
        choice.hydra, root, overrides, choice.selection.choices, has_folder
    )
    deep_update(config["hydra"], job or {})
    if root == "train":
        _add_space(config, files, typed)
    return Composition(config, choice)


def _with_launcher(
    files: ConfigFiles, overrides: Sequence[Override], stored: Config | None
) -> tuple[Choice, Config]:
    """With the engine that a launcher stands for, and its settings. The command beats a file."""
    choice = choose(files, overrides, stored)
    engine, settings = hydra_keys.launcher_engine(choice.hydra)
    if engine is None:
        return choice, {}
    if "engine" not in files.defaults:
        raise UserError(
            f"'creativenet {files.root}' has no engine, so it takes no hydra/launcher. Leave it out."
        )
    if (other := choice.made_for("engine")) not in (None, engine):
        is_typed = any(item.key.startswith(("hydra/launcher", "hydra.launcher")) for item in overrides)
        if ("engine" in choice.groups) == is_typed:
            raise UserError(
                f"hydra/launcher stands for engine={engine} here, and engine={other} is given too. Leave one "
                "of them out."
            )
        if not is_typed:
            return choice, {}
    return choose(files, [*overrides, Override("engine", engine, "")], stored), settings


def _add_space(config: Config, files: ConfigFiles, fixed: Sequence[str]) -> None:
    """A search with no space gets the model's own, less the keys that are `fixed`."""
    search, name = config.get("search") or {}, (config.get("model") or {}).get("name")
    if search.get("space", {}) is None and name in files.choices("search/spaces"):
        path = files.find(f"search/spaces/{name}")
        assert path
        search["space"] = {
            key: dimension
            for key, dimension in read_yaml(path).items()
            if not any(f"{key}.".startswith(f"{own}.") for own in fixed if "." in own)
        }


def _check_stored(path: Path | None, stored: Config, choice: Choice, known: Sequence[str]) -> None:
    if any(layer.group in ("", "experiment") for layer in choice.layers):
        raise UserError(
            f"{path} already holds every setting, so an experiment or a primary config would have no effect. "
            "Leave one of them out, or override single keys."
        )
    for key in (key for key in stored if key not in known):
        if meant := difflib.get_close_matches(
            str(key), [name for name in known if name not in stored], 1, 0.75
        ):
            raise UserError(f"{path}: Unknown key '{key}'. Did you mean '{meant[0]}'?")
        # A run also stores the user's own variables.
        log.warning("%s: nothing reads the key '%s'.", path, key)


def _refuse_unread(config: Config, choice: Choice, known: Sequence[str]) -> None:
    """A new key at the top level does nothing, unless an interpolation uses it."""
    text = repr([config, choice.hydra])
    for key in config:
        if key not in known and not re.search(rf"\$\{{(?:[\w.]+:)?\.*{re.escape(str(key))}\b", text):
            source = next((f"{one.path}: " for one in choice.layers if key in one.body), "")
            below = [name for name in flatten(config) if name.endswith(f".{key}")]
            hint = f"Did you mean '{below[0]}'?" if len(below) == 1 else nearest(str(key), known)
            raise UserError(
                f"{source}Unknown key '{key}'. {hint} Nothing would read it: a remark goes into +notes=TEXT."
            )
    if setting(choice.hydra, "job.name") and not re.search(r"hydra[.:]job\.name", text):
        raise UserError("hydra.job.name serves only interpolations. Name the run's folder with output_dir.")


def baseline_config(config: Config) -> Config | None:
    """The same data and folds with the model that `baseline` names, on its own inputs and untuned."""
    name = config["baseline"]
    if name is None:
        return None
    if name not in choices("model"):
        raise UserError(
            f"Unknown baseline={name}. {nearest(str(name), choices('model'))} baseline=null turns it off."
        )
    if config["data"].get("regression") and (ridge := name.replace("_logreg", "_ridge")) in choices("model"):
        name = ridge
    budget = config["trainer"].get("budget")
    words = [f"model={name}", f"trainer={budget if budget in choices('trainer') else 'default'}"]
    # The default study is simulated, and some models have other settings for such a one.
    own = compose("train", words, values={} if is_simulated(config) else {"data.simulation": None})
    kept = {
        group: own[group] for group in ("model", "datamodule", "trainer", "search", "logger", "callbacks")
    }
    return {**config, **kept, "baseline": None}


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


def sweep(words: Sequence[str]) -> list[list[str]]:
    """Every combination of Hydra's sweep syntax (`a,b`, `range(0,3)`, `glob(*)`) in `words`.

    The keys of `hydra.sweeper.params` come first, unless `words` set them.
    """
    overrides, files = [Override.parse(word) for word in words], config_files("train", words)
    params = map(Override.parse, hydra_keys.swept_overrides(_before_sweeping(words)))
    overrides[:0] = [item for item in params if item.key not in {other.key for other in overrides}]
    variants = [
        [str(item)]
        if item.key.startswith(hydra_keys.PARAMS)
        else item.variants(files.choices(item.key.partition("@")[0]) if files.is_group(item.key) else None)
        for item in overrides
    ]
    return [list(job) for job in itertools.product(*variants)]


def asks_for_sweep(words: Sequence[str]) -> bool:
    """Whether `hydra.mode`, among `words` or in a file that they name, stands for -m."""
    return str(_before_sweeping(words).get("mode")).upper() == "MULTIRUN"


def _before_sweeping(words: Sequence[str]) -> Config:
    """The keys below `hydra` that hold for every job."""
    overrides, files = [Override.parse(word) for word in words], config_files("train", words)
    fixed = [item for item in overrides if item.key.startswith(hydra_keys.PARAMS) or not item.is_sweep]
    for some in (fixed, [item for item in fixed if item.key.startswith("hydra.")]):
        with suppress(UserError):  # each job will report it
            return choose(files, some).hydra
    return {}

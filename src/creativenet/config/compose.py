"""Overrides to a plain, resolved config, through Hydra."""

import functools
import itertools
import json
import logging
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from creativenet.config import hydra_keys
from creativenet.config.budget import apply_budget, is_simulated
from creativenet.config.layers import lay_own, merged, shipped_config
from creativenet.config.overrides import Override, assign, deep_update, flatten, read_yaml, set_key
from creativenet.config.selection import Choice, choose, is_group, open_files
from creativenet.config.sources import ConfigFiles, Layer
from creativenet.config.stored import read_config, with_defaults
from creativenet.errors import UserError, nearest

log = logging.getLogger(__name__)

Config = dict[str, Any]

LABELS = ("notes", "tags")  # top-level keys that a user may add, to find in the run's config.yaml
_PACKAGE = Path(__file__).parents[1]
# A wheel holds conf/ inside the package; a clone holds it at the top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"


def _if_simulated(then: Any, otherwise: Any, *, _root_: DictConfig) -> Any:
    """`${creativenet.if_simulated:A,B}` in a config is A for a simulated study, and B for recordings."""
    return then if is_simulated({"data": _root_.data}) else otherwise


OmegaConf.register_new_resolver("creativenet.if_simulated", _if_simulated, replace=True)


def choices(group: str) -> list[str]:
    return sorted(path.stem for path in (CONF / group).glob("[!_]*.yaml"))


def groups(root: str) -> list[str]:
    """The config groups of `conf/<root>.yaml`."""
    return [
        name
        for item in read_yaml(CONF / f"{root}.yaml")["defaults"]
        if isinstance(item, dict)
        for name in item
    ]


@dataclass(frozen=True)
class Composition:
    """A config with Hydra's own keys below `hydra`, and where it came from."""

    unresolved: Config
    layers: Sequence[Layer]
    files: ConfigFiles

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
        if _is_final(own):  # most are, and OmegaConf would take longer than all the rest of composing
            return dict(json.loads(json.dumps(own)))  # a copy in which no two keys share a value
        return {key: value for key, value in self.resolved.items() if key != "hydra"}


def _is_final(node: Any) -> bool:
    """Whether OmegaConf would give `node` back as it is: plain values, none interpolated or missing."""
    if type(node) is dict:
        return all(type(key) is str and _is_final(value) for key, value in node.items())
    if type(node) is list:
        return all(map(_is_final, node))
    if type(node) is str:
        return "${" not in node and "???" not in node
    return node is None or type(node) in (bool, int, float)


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
    choice = choose(files, overrides, stored and stored.pop("hydra", None))
    typed = [*(item.key for item in overrides), *values]
    hydra_keys.check_keys(choice.hydra, typed, job is not None)
    config = shipped_config(files, choice)
    # Users also keep their experiments among the shipped ones.
    lasting = [layer for layer in choice.layers if not layer.is_own and layer.group != "experiment"]
    known = [key for key in (*merged(lasting), *LABELS) if key != "hydra"]
    lay_own(config, choice)
    if stored is not None:
        _check_stored(saved, stored, choice, known)
        config = {**config, **stored, **{group: config[group] for group in choice.typed if group in config}}
    for key, value in choice.engine_settings.items():
        set_key(config, key, value)
    for item in overrides:
        if not (is_group(files, item.key) or hydra_keys.is_hydra(item.key)):
            if (saved or choice.has_own_group(item.key)) and item.key not in flatten(config):
                config = with_defaults(config)  # a key that is newer than the run, or left out of the file
            assign(config, item)
    for key, value in values.items():
        set_key(config, key, value)
    if saved is None or "trainer" in choice.typed:
        own = [stored or {}, *(layer.nested() for layer in choice.layers if layer.is_own)]
        inputs = [key for body in own for key in flatten(body) if key.startswith("datamodule.")]
        apply_budget(config, files.conf, choice.budget, [*typed, *choice.own_trainer_keys, *inputs])
    hydra_keys.place_output(config, choice.hydra, typed, job is not None)
    _refuse_unread(config, choice, [*known, *(stored or ())])
    has_folder = job is None and config["output_dir"] is not None
    config["hydra"] = hydra_keys.runtime_keys(choice.hydra, root, overrides, choice.names, has_folder)
    deep_update(config["hydra"], job or {})
    if root == "train":
        _add_space(config, files, typed)
    return Composition(config, choice.layers, files)


def configure(words: Sequence[str], saved: Path | None = None, values: Config | None = None) -> Config:
    """The composed config of `creativenet train`."""
    return compose("train", words, saved, values)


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
    if any(layer.group == "experiment" or (layer.is_own and not layer.group) for layer in choice.layers):
        raise UserError(
            f"{path} already holds every setting, so an experiment or a primary config would have no effect. "
            "Leave one of them out, or override single keys."
        )
    for key in stored:
        if key not in known:
            log.warning("%s: nothing reads the key '%s'. %s", path, key, nearest(str(key), known))


def _refuse_unread(config: Config, choice: Choice, known: Sequence[str]) -> None:
    """A new key at the top level does nothing, unless an interpolation uses it."""
    text = repr([config, choice.hydra])
    for key in config:
        if key not in known and not re.search(rf"\$\{{(?:[\w.]+:)?\.*{re.escape(str(key))}\b", text):
            source = next((f"{one.path}: " for one in choice.layers if key in one.nested()), "")
            below = [name for name in flatten(config) if name.endswith(f".{key}")]
            hint = f"Did you mean '{below[0]}'?" if len(below) == 1 else nearest(str(key), known)
            raise UserError(
                f"{source}Unknown key '{key}'. {hint} Nothing would read it: a remark goes into +notes=TEXT."
            )
    if hydra_keys.setting(choice.hydra, "job.name") and not re.search(r"hydra[.:]job\.name", text):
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
        else item.variants(files.choices(item.key.partition("@")[0]) if is_group(files, item.key) else None)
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

"""Overrides to a plain, resolved config, through Hydra."""

import copy
import functools
import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from creativenet.config.budget import apply_budget
from creativenet.config.overrides import Override, assign, flatten, merge, read_yaml, set_key
from creativenet.config.stored import with_defaults
from creativenet.errors import UserError, nearest

Config = dict[str, Any]


_PACKAGE = Path(__file__).parents[1]
# A wheel holds conf/ inside the package; a clone holds it at the top.
CONF = _PACKAGE / "conf" if (_PACKAGE / "conf").is_dir() else _PACKAGE.parents[1] / "conf"


def _if_simulated(then: Any, otherwise: Any, *, _root_: DictConfig) -> Any:
    """`${creativenet.if_simulated:A,B}` in a config is A for a simulated study, and B for recordings."""
    return then if _root_.data.get("simulation") and _root_.data.get("root") is None else otherwise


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


def compose(
    root: str, words: Sequence[str] = (), saved: Path | None = None, values: Config | None = None
) -> Config:
    """`conf/<root>.yaml`, or a run's `saved` config, with each KEY=VALUE of `words` applied.

    A group's choice may be the path of the user's own YAML file. `values` are Python objects by dotted key,
    which are set last.
    """
    overrides = [Override.parse(word) for word in words]
    selected = {item.key: item.text for item in overrides if _is_group(item.key)}
    try:
        config = _select(root, selected)
        if saved is not None:
            config = {
                **config,
                **read_yaml(saved),
                **{group: config[group] for group in selected if group in config},
            }
        for item in overrides:
            if item.key in selected:
                continue
            if saved is not None and item.key not in flatten(config):  # a key that is newer than the run
                config = with_defaults(config)
            assign(config, item)
        for key, value in (values or {}).items():
            set_key(config, key, value)
        if saved is None or "trainer" in selected:
            apply_budget(
                config, CONF, selected.get("trainer"), [*(one.key for one in overrides), *(values or {})]
            )
        resolved = OmegaConf.to_container(OmegaConf.create(config), resolve=True)
    except (HydraException, OmegaConfBaseException) as error:
        raise UserError(f"The config cannot be put together: {str(error).splitlines()[0]}") from None
    assert isinstance(resolved, dict)
    return {str(key): value for key, value in resolved.items()}


def configure(words: Sequence[str], saved: Path | None = None, values: Config | None = None) -> Config:
    """The composed config. A search with no space gets the model's own, less the keys that `words` set."""
    config = compose("train", words, saved, values)
    search, spaces = config["search"], CONF / "search" / "spaces"
    if search.get("space", {}) is None and config["model"].get("name") in choices("search/spaces"):
        fixed = [*(Override.parse(word).key for word in words), *(values or {})]
        search["space"] = {
            key: dimension
            for key, dimension in read_yaml(spaces / f"{config['model']['name']}.yaml").items()
            if not any(f"{key}.".startswith(f"{own}.") for own in fixed if "." in own)
        }
    return config


def baseline_config(config: Config) -> Config | None:
    """The same data and folds with the model that `baseline` names, on its own inputs and untuned."""
    name = config["baseline"]
    if name is None:
        return None
    if name not in choices("model"):
        raise UserError(
            f"Unknown baseline={name}. {nearest(str(name), choices('model'))} baseline=null turns it off."
        )
    budget = config["trainer"].get("budget")
    own = compose(
        "train", [f"model={name}", f"trainer={budget if budget in choices('trainer') else 'default'}"]
    )
    kept = {
        group: own[group] for group in ("model", "datamodule", "trainer", "search", "logger", "callbacks")
    }
    return {**config, **kept, "baseline": None}


def sweep(words: Sequence[str]) -> list[list[str]]:
    """Every combination of Hydra's sweep syntax (`a,b`, `range(0,3)`) in `words`."""
    return [list(job) for job in itertools.product(*(Override.parse(word).variants() for word in words))]


def _is_group(key: str) -> bool:
    return key.isidentifier() and (CONF / key).is_dir()


def _select(root: str, selected: dict[str, str]) -> Config:
    """Compose the groups. The user's own files are laid over the choice that they name as `base`."""
    shipped, own = {}, []
    for group, choice in selected.items():
        if choice.lower().endswith((".yaml", ".yml")):
            body = _own_file(group, Path(choice).expanduser())
            if base := body.pop("base", "folder" if group == "data" else None):
                shipped[group] = _checked(group, str(base))
            own.append((group, body, base, choice))
        elif choice != "null":
            shipped[group] = _checked(group, choice)
    config, final = _compose(root, shipped)
    if "experiment" in shipped:
        _drop_foreign_keys(config, root, final)
    if "datamodule" in shipped:  # the model's settings for its usual datamodule may not exist in this one
        known = read_yaml(CONF / "datamodule" / f"{shipped['datamodule']}.yaml")
        config["datamodule"] = {key: config["datamodule"][key] for key in known}
    for group, body, base, choice in own:
        if group == "experiment":
            merge(config, body, "", choice)
        elif base:
            merge(config, {group: body}, "", choice)
        else:
            config[group] = body
    return config


def _own_file(group: str, path: Path) -> Config:
    body = read_yaml(path)
    if group == "data":
        body.setdefault("name", path.stem)
        body.setdefault("root", None if "base" in body else ".")
        for key in ("root", "manifest"):
            # Paths in a study's file count from that file, wherever the command runs.
            if body.get(key) and (beside := path.parent / Path(str(body[key])).expanduser()).exists():
                body[key] = str(beside.absolute())
    return body


def _checked(group: str, choice: str) -> str:
    if group == "callbacks" and choice.startswith("["):
        names = [_checked(group, name.strip()) for name in choice.strip("[]").split(",") if name.strip()]
        return f"[{','.join(names or ['none'])}]"
    if "," in choice:
        raise UserError(f"{group}={choice} names several choices. Add -m to run each of them.")
    if choice not in choices(group):
        raise UserError(f"Unknown choice {group}={choice}. {nearest(choice, choices(group))}")
    return choice


def _compose(root: str, selected: dict[str, str]) -> tuple[Config, dict[str, str]]:
    words = tuple(f"{group}={choice}" for group, choice in selected.items())
    files = hash(tuple((path, path.read_bytes()) for path in sorted(CONF.rglob("*.yaml"))))
    return copy.deepcopy(_through_hydra(root, words, files))


@functools.lru_cache(maxsize=512)
def _through_hydra(root: str, words: tuple[str, ...], _files: int) -> tuple[Config, dict[str, str]]:
    """Hydra is slow, and a sweep asks it the same many times. `_files` lets an edit in conf/ take effect."""
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        composed: DictConfig = hydra.compose(root, list(words), return_hydra_config=True)
    final = {
        str(group): choice
        for group, choice in composed.hydra.runtime.choices.items()
        if choice and _is_group(str(group))
    }
    config: Any = OmegaConf.to_container(composed)
    del config["hydra"]
    return config, final


def _drop_foreign_keys(config: Config, root: str, final: dict[str, str]) -> None:
    """What an overlay sets for its own model or split must not stick to another that the user chose."""
    _, meant = _compose(root, {"experiment": final["experiment"]})
    skeleton, _ = _compose(root, {group: choice for group, choice in final.items() if group != "experiment"})
    for group, choice in final.items():
        if choice != meant.get(group) and isinstance(skeleton.get(group), dict):
            # Two splits or datamodules mean the same by a key; two models or presets do not.
            shared = {} if group in ("model", "preprocess") else config[group]
            config[group] = {key: shared.get(key, value) for key, value in skeleton[group].items()}

"""A config as a run stores it, how it follows a moved study, and whether two such configs mean the same."""

import copy
import dataclasses
import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from creativenet.config.overrides import Config, copied, read_yaml, set_key, setting
from creativenet.errors import UserError
from creativenet.files import plain, read_json
from creativenet.migrations import migrate_config
from creativenet.settings import Settings, locate
from creativenet.targets import class_name, short_target

PATH_KEYS = (
    "data.root",
    "data.manifest",
    "data.trial_table",
    "data.read.montage",
    "model.weights",
    "analysis.scores",
    "analysis.music.audio",
    "analysis.music.table",
    "analysis.inverse.forward",
    "analysis.inverse.subjects_dir",
)
LABELS = ("notes", "tags")  # top-level keys that a user may add, to find in the run's config.yaml
# These change where and how a run is done, and none of its predictions beyond rounding.
FREE_KEYS = (
    "engine",
    "logger",
    "output_dir",
    "trainer.loader_workers",
    "trainer.cache_signals_mb",
    "trainer.checkpoint_every_s",
    "trainer.devices",
    "trainer.accelerator",
    "trainer.precision",
    "trainer.budget",
    "trainer.keep_checkpoint",
    "trainer.profiler",
)
DEVICE_KEYS = ("trainer.accelerator", "trainer.devices", "trainer.precision", "trainer.loader_workers")
# A run knows these files by their content, so they may move.
MOVABLE_KEYS = ("data.root", "data.manifest", "data.trial_table")
PLACEMENT_HELP = (
    f"where to fit: engine, its keys, {', '.join(DEVICE_KEYS)}; and {', '.join(MOVABLE_KEYS)} if they moved"
)
_ORDERED = ("preprocess", "classes", "bands")
# The groups that have no `_target_`. Named, and not imported, so that composing a config stays quick.
_CLASSES = {"data": "creativenet.DataSettings", "trainer": "creativenet.TrainerSettings"}


def read_config(path: Path) -> Config:
    """A whole config from a file. One that an earlier release stored keeps its meaning."""
    refuse_cut_config(path)
    return migrate_config(read_yaml(path))


def refuse_cut_config(path: Path) -> None:
    """Refuse a run's config.yaml that has lost its end: it would still parse, and mean other settings."""
    with suppress(OSError, ValueError, KeyError, TypeError):  # whoever needs these files reports them
        text, begun = path.read_text(encoding="utf-8"), read_json(path.with_name("run.json"))["config"]
        whole = config_text(begun)
        lacks_a_group = not all(f"\n{group}:" in f"\n{text}" for group in begun)
        if path.name == "config.yaml" and (lacks_a_group or (whole.startswith(text) and whole != text)):
            raise UserError(
                f"{path} is cut short. Restore it, or give the run's first command again with "
                f"output_dir={path.parent}, which writes it anew."
            )


def portable(config: Mapping[str, Any]) -> Config:
    """The config as a result stores it: with every setting, it repeats the work from any folder."""
    stored: Config = with_defaults(config) | {"output_dir": None}
    for key in PATH_KEYS:
        if isinstance(value := setting(stored, key), str) and (path := Path(value).expanduser()).exists():
            set_key(stored, key, str(path.absolute()))
    return stored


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


def shareable(node: Any) -> Any:
    """A config for a logger, which may send it anywhere: without the folders of its absolute paths, and
    without the pickle of a callback, which holds all of that object's attributes.
    """
    if isinstance(node, Mapping):
        return {key: shareable(value) for key, value in node.items() if key != "_pickled_"}
    return f"…/{Path(node).name}" if isinstance(node, str) and Path(node).is_absolute() else node


class _Dumper(yaml.SafeDumper):
    """Quotes a name such as 1e3, which is text to PyYAML and a number to our own reader."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?[0-9.]+([eE][-+]?[0-9]+)?$"), None)


def config_text(config: Any) -> str:
    return yaml.dump(copied(config), Dumper=_Dumper, allow_unicode=True, sort_keys=False)


def with_defaults(node: Any, key: str = "", kind: Any = None) -> Any:
    """A copy of a config, with our classes' short names and a value for every setting that has a default."""
    if not isinstance(node, Mapping):
        return copy.deepcopy(node)
    filled = dict(node)
    if "_target_" in filled:
        filled["_target_"] = short_target(filled["_target_"])
    if name := filled.get("_target_") or _CLASSES.get(key):
        with suppress(UserError):  # building the class will say so
            kind = locate(name, key)
    is_settings = isinstance(kind, type) and issubclass(kind, Settings) and dataclasses.is_dataclass(kind)
    fields = {field.name: field for field in dataclasses.fields(kind) if field.init} if is_settings else {}
    for name, field in fields.items():
        default = field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
        if name not in filled and default is not dataclasses.MISSING:
            filled[name] = plain(default)
    return {
        name: with_defaults(value, f"{key}.{name}".lstrip("."), getattr(fields.get(name), "type", None))
        for name, value in filled.items()
    }


def config_differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Each setting that differs, in words. A key that is left out counts as its default."""
    then, now = (plain(_effective(with_defaults(config))) for config in (then, now))
    return list(_differences(then, now, ""))


def _differences(then: Any, now: Any, key: str) -> Iterator[str]:
    if key in FREE_KEYS:
        return
    if not (isinstance(then, Mapping) and isinstance(now, Mapping)):
        if then != now and not (then is None and "." not in key and not now):  # a newer group, left off
            yield f"{key} was {_shown(then)} and is now {_shown(now)}"
    elif "_target_" in then and then.get("name") != now.get("name"):  # all its other keys follow from this
        yield f"{key} was {then.get('name')} and is now {now.get('name')}"
    else:
        for name in {**then, **now}:
            yield from _differences(then.get(name), now.get(name), f"{key}.{name}".lstrip("."))
        if key.rpartition(".")[2] in _ORDERED and set(then) == set(now) and list(then) != list(now):
            yield f"{key} had the order {', '.join(then)} and now has {', '.join(now)}"


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)


def trains_network(model: Mapping[str, Any]) -> bool:
    """Whether the `trainer` settings can matter to the model with this config."""
    if isinstance(members := model.get("members"), Mapping):
        return any(trains_network(member) for member in members.values() if member)
    return class_name(model.get("_target_")) != "Classical"


def idle_groups(config: Mapping[str, Any]) -> list[str]:
    """The keys at the top that say nothing of how this config's own model is fitted."""
    return [
        "baseline",
        *LABELS,
        *(() if trains_network(config.get("model") or {}) else ("trainer", "callbacks")),
    ]


def deciding(config: Mapping[str, Any], keep: Collection[str] = ()) -> Config:
    """`config` without the settings that cannot change its predictions, except those in `keep`."""
    own: Config = copied(_effective(config))
    for key in [*(key for key in FREE_KEYS if key not in keep), *idle_groups(config)]:
        parent, _, last = key.rpartition(".")
        (setting(own, parent) or {}).pop(last, None)
    return own


def _effective(config: Mapping[str, Any]) -> Config:
    """`config` without the `trainer` settings that change nothing in it, to compare it with another."""
    trainer = dict(config.get("trainer") or {})
    if trainer.get("draws_per_epoch") is not None or not trains_network(config.get("model") or {}):
        trainer.pop("balance_all_windows", None)
    return {**config, "trainer": trainer} if "trainer" in config else dict(config)

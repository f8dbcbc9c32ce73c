"""What makes two commands the same run: its settings and its data."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from creativenet.experiment.plan import Plan
from creativenet.experiment.recipe import Config
from creativenet.files import file_sha256, fingerprint, plain
from creativenet.models.weights import find_weights
from creativenet.splits.fold import ROLES

# These change where and how a run is done, and none of its predictions beyond rounding.
FREE_KEYS = (
    "engine",
    "logger",
    "output_dir",
    "trainer.loader_workers",
    "trainer.checkpoint_every_s",
    "trainer.devices",
)
_ORDERED = ("preprocess", "classes", "bands")


def config_differences(then: Config, now: Config) -> list[str]:
    return list(_differences(plain(then), plain(now), ""))


def _differences(then: Any, now: Any, key: str) -> Iterator[str]:
    if key in FREE_KEYS:
        return
    if not (isinstance(then, Mapping) and isinstance(now, Mapping)):
        if then != now:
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


def describe_data(plan: Plan) -> dict[str, Any]:
    """Hashes of all that the folds depend on beside the config."""
    table, weights = plan.windows.table, getattr(plan.recipe.model, "weights", None)
    windows = {
        name: fingerprint(rows[["start", "stop", "label"]].to_dict("list"))
        for name, rows in table.groupby("recording", sort=False)
    }
    recordings = {
        recording.name: {
            "content": recording.sha256,
            "subject": recording.subject,
            "session": recording.session,
            "group": recording.group,
            "windows or labels": windows.get(recording.name),
        }
        for recording in plan.windows.study.recordings
    }
    folds = hashlib.sha256()
    for fold in plan.folds:
        for role in ROLES:
            folds.update(np.append(getattr(fold, role), -1).astype("<i8").tobytes())
    return {
        "recordings": recordings,
        "folds": folds.hexdigest(),
        "weights": [file_sha256(path) for path in find_weights(weights)] if weights else [],
    }


def data_differences(then: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    found = []
    for name in {**then["recordings"], **now["recordings"]}:
        old, new = then["recordings"].get(name), now["recordings"].get(name)
        if old is None or new is None:
            found.append(f"the recording {name} has {'been added' if old is None else 'gone'}")
        elif changed := [part for part in new if old.get(part) != new[part]]:
            found.append(f"the {changed[0]} of {name} changed")
    if not found and list(then["recordings"]) != list(now["recordings"]):
        found.append("the order of the recordings changed")
    if not found and then["folds"] != now["folds"]:
        found.append("the same recordings now give other folds")
    if then["weights"] != now["weights"]:
        found.append("the files of model.weights changed")
    return found

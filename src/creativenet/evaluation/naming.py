"""Short names for runs, from the settings in which they differ."""

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from creativenet.evaluation.run import Run
from creativenet.moves import current_name

# In the order in which they explain each other: a model picks its datamodule, a data set its cleaning.
_FIRST = ("data.name", "model.name", "split.name", "align.name", "datamodule.name", "search.name", "seed")
_IRRELEVANT = ("output_dir", "engine", "logger", "baseline")


def settings_of(run: Run) -> dict[str, str]:
    """The config by dotted keys, with each value as text."""
    return {key: value for key, value in _flat(run.config) if key.split(".")[0] not in _IRRELEVANT}


def factors_of(runs: Sequence[Run]) -> dict[str, list[str]]:
    """The keys that tell the runs apart, with each run's value; none that follows from the others."""
    settings = [settings_of(run) for run in runs]
    factors: dict[str, list[str]] = {}
    for key in dict.fromkeys([*_FIRST, *(key for one in settings for key in one)]):
        values = [one.get(key, "none") for one in settings]
        known = set(zip(*factors.values(), strict=True)) or {()}
        if len(set(zip(values, *factors.values(), strict=True))) > len(known):
            factors[key] = values
    return factors


def names_of(runs: Sequence[Run]) -> list[str]:
    """Distinct names. Runs with equal settings are told apart by their folders."""
    factors, models = factors_of(runs), [run.choice("model") for run in runs]
    if len(set(models)) > 1:
        factors = {"model.name": models, **factors}
    names = [
        ", ".join(_word(key, values[index]) for key, values in factors.items()) or run.choice("model")
        for index, run in enumerate(runs)
    ]
    counts, folders = Counter(names), Counter(run.path.resolve().name for run in runs)
    places = [run.path.resolve().name if folders[run.path.resolve().name] == 1 else run.path for run in runs]
    return [
        name if counts[name] == 1 else f"{name} ({place})" for name, place in zip(names, places, strict=True)
    ]


def _word(key: str, value: str) -> str:
    group = key.removesuffix(".name")
    return value if group in ("data", "model", "split", "datamodule") else f"{group}={value}"


def _flat(config: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in config.items():
        if isinstance(value, Mapping) and value:
            yield from _flat(value, f"{prefix}{key}.")
        elif key == "_target_":
            yield f"{prefix}{key}", current_name(str(value))
        elif value is not None:
            yield f"{prefix}{key}", value if isinstance(value, str) else json.dumps(value, default=str)

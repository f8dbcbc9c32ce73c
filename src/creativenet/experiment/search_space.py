"""What a search varies, and its stored trials.

A space has dotted config keys, each with a range or a list of choices. Each trial is one small JSON file,
written once and by rename, so a search needs no database and no lock that a shared disk could break.
"""

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Literal

from creativenet.errors import UserError, nearest
from creativenet.files import read_json, write_json
from creativenet.migrations import FORMAT_VERSION, refuse_newer
from creativenet.settings import Positive, Settings, parse

# Nothing in these groups changes the windows or the folds.
SEARCHABLE = ("model", "trainer", "datamodule")
_FIXED = tuple(f"{group}.{key}" for group in ("model", "datamodule") for key in ("name", "_target_"))
EXAMPLE = (
    "'search.space={model.classifier.C: {low: 0.01, high: 100, log: true}, model.standardise: [true, false]}'"
)


@dataclass(frozen=True)
class Range(Settings):
    low: float
    high: float
    log: bool = False
    step: Positive | None = None
    integer: bool | None = None  # None: if the bounds are integers, and the config's own value is no float


Space = dict[str, Range | list[Any]]


def overlaid(config: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `config` with the value of each dotted key replaced."""
    result = copy.deepcopy(dict(config))
    for key, value in overrides.items():
        _parent(result, key)[key.rpartition(".")[2]] = value
    return result


def parse_space(values: Mapping[str, Any], config: Mapping[str, Any]) -> Space:
    space: Space = {}
    for key, value in sorted(dict(_dotted(values, "")).items()):
        if key.partition(".")[0] not in SEARCHABLE or "." not in key or key in _FIXED:
            raise UserError(
                f"search.space cannot hold '{key}': a search varies settings of the model, the trainer and "
                "the datamodule, on the same windows and folds. To compare other things, use -m KEY=A,B."
            )
        parent, last = _parent(config, key), key.rpartition(".")[2]
        if last not in parent and not key.endswith(f".options.{last}"):
            raise _unknown(key, last, parent)
        space[key] = _dimension(key, value, parent.get(last))
    return space


def holds(dimension: Range | list[Any], value: Any) -> bool:
    if isinstance(dimension, list):
        return value in dimension
    return isinstance(value, int | float) and dimension.low <= value <= dimension.high


def extremes(dimension: Range | list[Any]) -> list[Any]:
    if isinstance(dimension, list):
        return dimension
    return [int(bound) if dimension.integer else bound for bound in (dimension.low, dimension.high)]


def _dotted(values: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """The keys may also be nested, as `search.space.trainer.batch_size=[16,32]` leaves them."""
    for name, value in values.items():
        if isinstance(value, Mapping) and value and not {"low", "high", "choices"} & value.keys():
            yield from _dotted(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _dimension(key: str, value: Any, current: Any) -> Range | list[Any]:
    where = f"search.space.{key}"
    if isinstance(value, Mapping) and value.keys() == {"choices"}:
        value = value["choices"]
    if isinstance(value, list) and value:
        return value
    if not isinstance(value, Mapping):
        raise UserError(f"{where}={value} is neither a list of choices nor a range. For example: {EXAMPLE}")
    whole = all(isinstance(value.get(name, 1), int) for name in ("low", "high", "step"))
    span = parse(Range, {"integer": whole and not isinstance(current, float), **value}, where)
    if span.low >= span.high:
        raise UserError(f"{where}: low ({span.low:g}) must be below high ({span.high:g}).")
    if span.log and (span.low <= 0 or span.step):
        raise UserError(f"{where}: with log, low must be above 0, and there can be no step.")
    if span.integer and any(number % 1 for number in (span.low, span.high, span.step or 1)):
        raise UserError(f"{where}: with integer, low, high and step must be whole numbers.")
    if span.step and abs((steps := (span.high - span.low) / span.step) - round(steps)) > 1e-8:
        raise UserError(f"{where}: steps of {span.step:g} from low do not end on high. Change one of them.")
    return span


def _parent(config: Any, key: str) -> Any:
    node = config
    for part in key.split(".")[:-1]:
        if not isinstance(node.get(part), Mapping):
            raise _unknown(key, part, node)
        node = node[part]
    return node


def _unknown(key: str, part: str, node: Mapping[str, Any]) -> UserError:
    known = [name for name in node if name not in ("_target_", "name", part)]
    return UserError(
        f"search.space holds '{key}', and the config has no such key. {nearest(part, known)} If the model "
        f"takes it, give it a first value with +{key}=VALUE. search.space=null gives the model's own space."
    )


@dataclass(frozen=True)
class Trial:
    number: int
    values: dict[str, Any]  # by dotted config key; trial 0 has none, and tries the config as it is
    state: Literal["complete", "pruned", "failed"]
    score: float | None = None  # validation balanced accuracy
    steps: list[float] = field(default_factory=list)  # that score after each epoch, or each inner split
    reason: str | None = None  # why it failed


def trial_path(fold: Path, number: int) -> Path:
    return fold / "search" / f"trial-{number:03d}.json"


def write_trial(fold: Path, trial: Trial) -> None:
    write_json(trial_path(fold, trial.number), {"format_version": FORMAT_VERSION, **asdict(trial)})


def read_trial(fold: Path, number: int) -> Trial | None:
    """None if it is missing or damaged: it is then run again, and ends the same."""
    path = trial_path(fold, number)
    try:
        stored = dict(read_json(path))
        refuse_newer(path, stored.pop("format_version"))
        return Trial(**stored)
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return None


def best_trial(trials: Sequence[Trial]) -> Trial | None:
    """Of equals the earliest, so the config's own values stand unless something beats them."""
    complete = [trial for trial in trials if trial.state == "complete"]
    return max(complete, key=lambda trial: (trial.score, -trial.number), default=None)

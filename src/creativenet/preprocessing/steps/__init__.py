"""The `preprocess` config, as an ordered mapping of steps."""

from collections.abc import Mapping
from typing import Any

from creativenet.errors import UserError, nearest
from creativenet.files import plain
from creativenet.preprocessing.step import Step
from creativenet.settings import instantiate, locate, parse
from creativenet.targets import MODULES

__all__ = ["SHIPPED", "Step", "describe_steps", "dump_steps", "parse_steps", "restore_steps"]

# The only classes that a saved decoder may name.
SHIPPED: dict[str, type[Step]] = {
    name: locate(f"creativenet.{name}", "preprocess")
    for name, module in MODULES.items()
    if module.startswith("preprocessing.steps.")
}


def parse_steps(config: Mapping[str, Any] | None) -> dict[str, Step]:
    """The steps of `config["preprocess"]`, in order, without those that are null or ask for nothing."""
    steps = {}
    for name, values in (config or {}).items():
        if values is None:
            continue
        key = f"preprocess.{name}"
        if not isinstance(values, Mapping) or "_target_" not in values:
            raise UserError(
                f"{key} is not a step. Give it a _target_ and its keys, or turn it off: {key}=null."
            )
        try:
            step = instantiate(values, key)
        except UserError as error:
            raise (error if key in str(error) else UserError(f"{key}: {error}")) from None
        if not isinstance(step, Step):
            raise UserError(
                f"{key}._target_={values['_target_']} is not a cleaning step. "
                "Name a frozen dataclass that derives from creativenet.preprocessing.step.Step."
            )
        if not step.idle:
            steps[name] = step
    return steps


def describe_steps(steps: Mapping[str, Step]) -> str:
    """A sentence for a methods paragraph."""
    clauses = [step.describe() for step in steps.values()]
    if not clauses:
        return "The recordings were not cleaned."
    if len(clauses) > 1:
        clauses[-1] = f"and {clauses[-1]}"
    return f"The recordings were {('; ' if len(clauses) > 2 else ' ').join(clauses)}."


def dump_steps(steps: Mapping[str, Step]) -> list[dict[str, Any]]:
    """Plain data for a saved decoder, which `restore_steps` reads without importing what a file names."""
    for name, step in steps.items():
        if type(step) not in SHIPPED.values():
            raise UserError(
                f"preprocess.{name} is your own step ({type(step).__name__}), and a saved decoder runs no "
                f"code from outside CreativeNet. Train with preprocess.{name}=null."
            )
    return [
        {"name": name, "kind": type(step).__name__, "settings": plain(step)} for name, step in steps.items()
    ]


def restore_steps(saved: Any) -> dict[str, Step]:
    """The steps that `dump_steps` wrote."""
    try:
        entries = [(str(item["name"]), str(item["kind"]), dict(item["settings"])) for item in saved]
    except (KeyError, TypeError, ValueError):
        raise UserError("The saved cleaning steps are damaged. Export the decoder again.") from None
    for _, kind, _ in entries:
        if kind not in SHIPPED:
            raise UserError(f"'{kind}' is not a cleaning step of this version. {nearest(kind, SHIPPED)}")
    return {name: parse(SHIPPED[kind], settings, f"preprocess.{name}") for name, kind, settings in entries}

"""Training budgets: `trainer=quick` and `trainer=gpu` scale a network's training defaults."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from creativenet.config.overrides import flatten, read_yaml, set_key
from creativenet.targets import class_name

# Keys at the top of a YAML file, which are used up while composing. A stored config holds the final numbers.
BUDGET_KEYS = ("budget_if_simulated", "if_simulated_and_quick")


def apply_budget(
    config: dict[str, Any],
    conf: Path,
    choice: str | None,
    simulated: Mapping[str, Any],
    fixed: Collection[str],
) -> None:
    """Scale `config["trainer"]` in place, and name the budget in `trainer.budget`.

    Parameters
    ----------
    conf : Path
        The folder of the shipped configs.
    choice : str or None
        What the user chose as `trainer`. With none, a simulated study takes its `budget_if_simulated`.
    simulated : mapping
        The values of `BUDGET_KEYS`.
    fixed : collection of str
        The dotted keys that the user has set. They stay as they are.
    """
    trainer = config.get("trainer")
    if not isinstance(trainer, dict) or "budget" not in trainer:
        return
    scale = trainer.pop("scale", None)
    if not trains_network(config.get("model") or {}):
        return
    if (conf / "trainer" / f"{choice}.yaml").is_file():
        trainer["budget"] = choice
    elif trainer["budget"] is None:
        usual = simulated["budget_if_simulated"] if choice is None and is_simulated(config) else None
        trainer["budget"] = usual or "default"
        scale = read_yaml(conf / "trainer" / f"{trainer['budget']}.yaml").get("scale")
    values = {
        f"trainer.{key}": max(round(trainer[key] * factor), min(trainer[key], 2))
        for key, factor in (scale or {}).items()
        if isinstance(trainer.get(key), int) and trainer[key] > 0
    }
    if scale and trainer["budget"] == "quick" and is_simulated(config):
        values |= flatten(simulated["if_simulated_and_quick"] or {})
    for key, value in values.items():
        if key not in fixed:
            set_key(config, key, value)


def is_simulated(config: Mapping[str, Any]) -> bool:
    """Whether the study of this config is simulated, and not read from recordings."""
    data = config.get("data") or {}
    return bool(data.get("simulation")) and data.get("root") is None


def trains_network(model: Mapping[str, Any]) -> bool:
    """Whether the `trainer` settings can matter to the model with this config."""
    if isinstance(members := model.get("members"), Mapping):
        return any(trains_network(member) for member in members.values() if member)
    return class_name(model.get("_target_")) != "Classical"


def effective(config: Mapping[str, Any]) -> dict[str, Any]:
    """`config` without the `trainer` settings that change nothing in it, to compare it with another."""
    trainer = dict(config.get("trainer") or {})
    if trainer.get("draws_per_epoch") is not None or not trains_network(config.get("model") or {}):
        trainer.pop("balance_all_windows", None)
    return {**config, "trainer": trainer} if "trainer" in config else dict(config)

"""Training budgets: `trainer=quick` and `trainer=gpu` scale a network's training defaults."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from creativenet.config.overrides import read_yaml
from creativenet.errors import UserError
from creativenet.targets import class_name


def apply_budget(config: dict[str, Any], conf: Path, choice: str | None, fixed: Collection[str]) -> None:
    """Scale `config["trainer"]` in place, and name the budget in `trainer.budget`.

    A budget's `scale` is used up here, so a stored config holds final numbers and is never scaled again.

    Parameters
    ----------
    conf : Path
        The folder of the shipped configs.
    choice : str or None
        What the command gave as `trainer=`. With none, a simulated study takes `quick`.
    fixed : collection of str
        The dotted keys that the user has set. They stay as they are.
    """
    trainer = config.get("trainer")
    if not isinstance(trainer, dict) or "budget" not in trainer:
        return
    if "trainer.budget" in fixed:
        raise UserError("trainer.budget only records a choice. Use trainer=quick, default or gpu.")
    scale, model = trainer.pop("scale", None), config.get("model") or {}
    if not trains_network(model):
        return
    if (conf / "trainer" / f"{choice}.yaml").is_file():
        trainer["budget"] = choice
    elif trainer["budget"] is None:
        quick = choice is None and is_simulated(config)
        trainer["budget"] = "quick" if quick else "default"
        scale = read_yaml(conf / "trainer" / "quick.yaml")["scale"] if quick else None
    if not scale:
        return
    file = conf / "model" / f"{model.get('name')}.yaml"
    recipe = read_yaml(conf / "trainer" / "default.yaml")
    recipe |= read_yaml(file).get("trainer", {}) if file.is_file() else {}
    if trainer["budget"] == "quick" and is_simulated(config):
        _suit_simulation(config, conf, recipe, fixed)
    for key, factor in scale.items():
        # A value that an experiment or a user's file has set gives way only to a budget named on the command.
        yields = trainer.get(key) == recipe.get(key) or choice == trainer["budget"]
        if (
            yields
            and f"trainer.{key}" not in fixed
            and isinstance(trainer.get(key), int)
            and trainer[key] > 0
        ):
            trainer[key] = max(round(trainer[key] * factor), min(trainer[key], 2))


def is_simulated(config: Mapping[str, Any]) -> bool:
    """Whether the study of this config is simulated, and not read from recordings."""
    data = config.get("data") or {}
    return bool(data.get("simulation")) and data.get("root") is None


def _suit_simulation(
    config: dict[str, Any], conf: Path, recipe: Mapping[str, Any], fixed: Collection[str]
) -> None:
    """Set what `model/_MODEL_on_DATAMODULE_simulated.yaml` holds, where a key still has its shipped value."""
    model, datamodule = ((config.get(group) or {}).get("name") for group in ("model", "datamodule"))
    if not (file := conf / "model" / f"_{model}_on_{datamodule}_simulated.yaml").is_file():
        return
    shipped = {"trainer": recipe, "datamodule": read_yaml(conf / "datamodule" / f"{datamodule}.yaml")}
    for group, values in read_yaml(file).items():
        for key, value in values.items():
            if f"{group}.{key}" not in fixed and config[group].get(key) == shipped[group][key]:
                config[group][key] = value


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

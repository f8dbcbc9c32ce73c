"""A config as checked, typed settings."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

from pydantic import Field

from creativenet.datamodules.inputs import Inputs
from creativenet.errors import UserError
from creativenet.models.contract import Model
from creativenet.models.training import TrainerSettings
from creativenet.preprocessing.step import Step
from creativenet.preprocessing.steps import parse_steps
from creativenet.recordings.study import DataSettings
from creativenet.settings import Settings, instantiate, parse
from creativenet.splits.alignment import Alignment
from creativenet.splits.split import Split

Config = Mapping[str, Any]


@dataclass(frozen=True)
class _TopLevel(Settings):
    seed: Annotated[int, Field(ge=0, lt=2**32)]
    groupings: bool = False


@dataclass(frozen=True)
class Recipe:
    """All that decides a run's predictions."""

    data: DataSettings
    steps: dict[str, Step]
    inputs: Inputs
    model: Model
    trainer: TrainerSettings
    split: Split
    align: Alignment
    seed: int
    groupings: bool = False


def parse_recipe(config: Config) -> Recipe:
    top = parse(_TopLevel, {key: config[key] for key in ("seed", "groupings") if key in config}, "")
    recipe = Recipe(
        data=parse(DataSettings, config["data"], "data"),
        steps=parse_steps(config["preprocess"]),
        inputs=instantiate(config["datamodule"], "datamodule"),
        model=instantiate(config["model"], "model"),
        trainer=parse(TrainerSettings, config["trainer"], "trainer"),
        split=instantiate(config["split"], "split"),
        align=instantiate(config["align"], "align"),
        seed=top.seed,
        groupings=top.groupings,
    )
    if recipe.inputs.name not in recipe.model.accepts:
        fitting = " or ".join(f"datamodule={name}" for name in recipe.model.accepts)
        raise UserError(
            f"model={recipe.model.name} cannot take datamodule={recipe.inputs.name}. Use {fitting}, "
            "or leave the datamodule to the model."
        )
    return recipe

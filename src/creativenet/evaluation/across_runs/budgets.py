"""Whether the networks of a comparison were allowed the same amount of training.

Warns
-----
unequal_budgets
    The compared networks were allowed different amounts of training. Give them the same `trainer`.
"""

from collections.abc import Iterable, Mapping
from functools import cache
from typing import Any

from creativenet.caveats import Caveat
from creativenet.config.budget import trains_network
from creativenet.config.compose import compose
from creativenet.errors import UserError
from creativenet.evaluation.run import Run


def budget_of(run: Run) -> str | None:
    """The most training that the run's network could have had, in words. None if it trains no network."""
    return _amount(run.config)


def _amount(config: Mapping[str, Any]) -> str | None:
    model, trainer = config.get("model"), config.get("trainer")
    if not isinstance(model, Mapping) or not isinstance(trainer, Mapping) or "max_epochs" not in trainer:
        return None
    if not trains_network(model) or model.get("finetune") == "head":
        return None
    epochs, samples = trainer["max_epochs"], trainer.get("draws_per_epoch")
    amount = f"{epochs * samples} samples" if samples and epochs > 0 else f"{epochs} epochs"
    limits = ("max_steps", "limit_train_batches", "fast_dev_run")
    return ", ".join(
        [amount, *(f"{key}={trainer[key]}" for key in limits if trainer.get(key) not in (None, False, -1))]
    )


def _shipped_budget(run: Run) -> str | None:
    """The choice of `trainer`, such as quick, if the run had just the training that this gives its model."""
    config = run.config
    budget = str(config["trainer"].get("budget") or "default")
    model, datamodule = (str((config.get(group) or {}).get("name")) for group in ("model", "datamodule"))
    return budget if _shipped_amount(model, datamodule, budget) == _amount(config) else None


@cache
def _shipped_amount(model: str, datamodule: str, budget: str) -> str | None:
    try:
        return _amount(compose("train", [f"model={model}", f"datamodule={datamodule}", f"trainer={budget}"]))
    except UserError:  # one of the three is the user's own
        return None


def unequal_budgets(runs: Mapping[str, Run], pairs: Iterable[tuple[str, str]]) -> list[Caveat]:
    """A warning if any of the `pairs` of names in `runs` are networks with different budgets.

    A model's default training is part of that model, so two that each train as they come are not warned of.
    """
    budgets = {name: budget for name, run in runs.items() if (budget := budget_of(run))}
    unequal = [two for two in pairs if set(two) <= budgets.keys() and budgets[two[0]] != budgets[two[1]]]
    as_shipped = {name: _shipped_budget(runs[name]) for name in {name for two in unequal for name in two}}
    unequal = [two for two in unequal if not as_shipped[two[0]] or as_shipped[two[0]] != as_shipped[two[1]]]
    if not unequal:
        return []
    names = list(dict.fromkeys(name for two in unequal for name in two))
    shown = "; ".join(f"'{name}' up to {budgets[name]}" for name in names[:4])
    more = f"; {len(names) - 4} more" * (len(names) > 4)
    message = (
        f"The networks had unequal training budgets ({shown}{more}), "
        "so a difference may come from the budget and not from the model. Unless that is your question, "
        "give all the same trainer.max_epochs and trainer.draws_per_epoch."
    )
    return [Caveat("unequal_budgets", message)]

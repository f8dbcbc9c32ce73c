"""`data.where`: choosing trials by values and ranges. Nothing in it is evaluated as code."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from creativenet.caveats import Caveat
from creativenet.errors import UserError, nearest
from creativenet.windows.facts import equals, find_column, listing, number, numbers, shown
from creativenet.windows.spelling import missed_spellings

_BOUNDS = {"min": operator.ge, "max": operator.le, "above": operator.gt, "below": operator.lt}


def select(trials: pd.DataFrame, where: Mapping[str, Any]) -> tuple[np.ndarray, list[Caveat]]:
    """Mask of the trials that meet every condition."""
    chosen, caveats, ranges = pd.Series(True, trials.index), [], []
    for name, condition in where.items():
        key = f"data.where.{name}"
        column = find_column(trials, name, "data.where")
        rules = condition if isinstance(condition, Mapping) else {}
        if unknown := [str(rule) for rule in rules if rule not in (*_BOUNDS, "not")]:
            raise UserError(f"{key} has no rule '{unknown[0]}'. {nearest(unknown[0], [*_BOUNDS, 'not'])}")
        if not rules:
            own = one_of(trials[column], condition, key)
            texts = trials[column].dropna().map(shown)
            caveats += missed_spellings(texts[own].unique(), texts.unique(), key)
            chosen &= own
        if "not" in rules:
            chosen &= ~one_of(trials[column], rules["not"], key)
        ranges += [(key, column, rule, bound) for rule, bound in rules.items() if rule != "not"]
    for key, column, rule, bound in ranges:  # last, so that text can be left out before numbers are needed
        if (limit := number(bound)) is None or np.isnan(limit):
            raise UserError(f"{key}.{rule}={bound} is not a number. Write a range as {{min:1,max:5}}.")
        chosen &= _BOUNDS[rule](numbers(trials[chosen], column, key).reindex(trials.index), limit)
    if not chosen.any():
        held = (f"{name} has {listing(trials[find_column(trials, name, '')])}" for name in where)
        raise UserError(f"data.where leaves none of the {len(trials)} trials: {'; '.join(held)}. Widen it.")
    return chosen.to_numpy(), caveats


def one_of(values: pd.Series, wanted: Any, key: str) -> pd.Series:
    """Which `values` are in `wanted`, a value or a list. One that no trial has is taken for a mistake."""
    items = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    if not items or any(isinstance(item, Mapping | list) for item in items):
        raise UserError(f"{key}={wanted} names no values. Give one, or a list such as [a,b].")
    found = pd.Series(False, values.index)
    for item in items:
        own = equals(values, item)
        if not own.any() and shown(item).lower() != "n/a":
            present = [shown(value) for value in values.unique()]
            advice = nearest(shown(item), present)
            advice = advice if advice.startswith("Did") else f"It has {listing(present)}."
            raise UserError(f"{key}: no trial has '{shown(item)}' in the column '{values.name}'. {advice}")
        found |= own
    return found


def describe_where(where: Mapping[str, Any]) -> str:
    """As in "task was imagine and rating was at least 3"."""
    words = {"min": "at least", "max": "at most", "above": "above", "below": "below", "not": "not"}

    def either(values: Any) -> str:
        return " or ".join(map(shown, values if isinstance(values, list | tuple) else [values]))

    return " and ".join(
        f"{name} was "
        + (
            " and ".join(f"{words[rule]} {either(value)}" for rule, value in condition.items())
            if isinstance(condition, Mapping)
            else either(condition)
        )
        for name, condition in where.items()
    )

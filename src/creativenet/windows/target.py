"""`data.target`: classes, or a number to predict, from a column of the trials."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from creativenet.errors import UserError
from creativenet.recordings.study import DataSettings
from creativenet.windows.groups import places_of, rows_by
from creativenet.windows.logs import column_of, read_trial_table
from creativenet.windows.metadata import listing, number, numbers, one_of, refuse_two_spellings, shown

MAX_CLASSES = 100  # more than this are trial numbers or free text, not classes
HALVES = ("low", "high")
_MISSING_CODE = re.compile(
    r"-1|-?9+|-?9+[678]|-?77+|-?88+"
)  # as statistics programs and their users choose them
_MEDIANS = ("median", "pooled_median")


@dataclass(frozen=True)
class Target:
    """The column that is decoded, and how."""

    column: str
    kind: Literal["values", "thresholds", "median", "pooled_median", "regression"]
    thresholds: tuple[float, ...] = ()

    @property
    def is_median(self) -> bool:
        return self.kind in _MEDIANS

    def halves(self, table: pd.DataFrame, known: np.ndarray) -> np.ndarray:
        """The class of each row of `table`, split at the median of the trials in the rows `known`.

        A subject who has no known row is split at the median of their own trials. That defines the truth for
        their test, and reaches no training label.
        """
        values, subjects = table[self.column].to_numpy(float), pd.factorize(table["subject"])[0]
        trials = pd.factorize(table["block"])[0]

        def once(rows: np.ndarray, units: np.ndarray) -> np.ndarray:
            return np.unique(np.column_stack([units[rows], values[rows]]), axis=0)[:, 1]

        if self.kind == "pooled_median":
            units = subjects if _one_per_subject(table, self.column) else trials
            high = _above_median(values, once(known, units))
        else:
            high = np.zeros(len(table), bool)
            taught = rows_by(subjects, known)
            for subject, rows in places_of(subjects).items():
                high[rows] = _above_median(values[rows], once(taught.get(subject, rows), trials))
        return np.array(HALVES, object)[high.astype(int)]

    def describe(self) -> str:
        whose = "each subject's median" if self.kind == "median" else "the median over subjects"
        unseen = " (a subject who was not trained on, at the median of their own)" * (self.kind == "median")
        return {
            "regression": f"The target was the value of {self.column}.",
            "values": f"The classes were the values of {self.column}.",
            "thresholds": f"The classes were made by cutting {self.column} at {listing(self.thresholds)}, "
            "with a value on a threshold in the class below.",
        }.get(
            self.kind,
            f"The classes were made by splitting {self.column} at {whose}, computed in each fold from its "
            f"training trials alone{unseen}.",
        )


def _above_median(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """A value on the median is low, unless that would leave nothing high."""
    median = np.median(known)
    return np.asarray(values > median if known.max() > median else values >= median)


def _one_per_subject(table: pd.DataFrame, column: str) -> bool:
    return bool((table.groupby("subject")[column].nunique() <= 1).all())


def label_by_target(
    trials: pd.DataFrame, column: str, data: DataSettings, groups: Mapping[str, Sequence[str]] | None
) -> tuple[Target, tuple[str, ...], pd.Series, pd.Series]:
    """The target, its classes, and each trial's value and class. Both are NaN where the value is missing.

    `groups` maps each class to values of the column; a trial with another value gets no class.
    """
    numeric = data.regression or data.thresholds is not None
    key = "data.regression" if data.regression else "data.thresholds"
    values = numbers(trials, column, key) if numeric else trials[column]
    if values.nunique() < 2:
        raise UserError(
            f"data.target={data.target} has nothing to decode: the chosen trials have only the value "
            f"{listing(values.dropna()) or 'n/a'}. Choose another column, or widen data.where."
        )
    if column not in ("marker", "marker_value") and not groups:
        _refuse_far_values(trials, values, data, numeric)
    if not numeric:
        classes, labels = _by_values(values, groups)
        return Target(column, "values"), classes, values, labels
    if data.regression or data.thresholds in _MEDIANS:
        if data.windows.equalise:
            raise UserError(
                f"data.windows.equalise needs classes that are fixed before the split, and {key} gives none. "
                "Set it to false, or give thresholds as numbers."
            )
        kind: Any = "regression" if data.regression else data.thresholds
        if kind == "median" and _one_per_subject(trials.assign(**{column: values}), column):
            kind = "pooled_median"
        target = Target(column, kind)
        labels = pd.Series(column, values.index, object).where(values.notna())
        if target.is_median:
            rated = trials.assign(**{column: values})[values.notna()]
            labels[values.notna()] = target.halves(rated, np.arange(len(rated)))
        return target, HALVES if target.is_median else (column,), values, labels
    cuts = _thresholds(data.thresholds)
    classes = _interval_names(cuts)
    labels = pd.Series(np.array(classes, object)[np.searchsorted(cuts, values)], values.index)
    if empty := [name for name in classes if not (labels[values.notna()] == name).any()]:
        raise UserError(
            f"data.thresholds=[{listing(cuts)}] leaves no trial in the class '{empty[0]}': {column} runs "
            f"from {values.min():g} to {values.max():g}, and a value on a threshold goes to the class below. "
            "Choose other thresholds."
        )
    return Target(column, "thresholds", cuts), classes, values, labels.where(values.notna())


def _far_values(amounts: pd.Series) -> list[float]:
    """The codes for a missing value that lie well off the scale, and rare values beyond a wide gap."""
    distinct = np.unique(amounts).tolist()
    codes = [one for one in distinct if _MISSING_CODE.fullmatch(shown(one))]
    usual = [one for one in distinct if one not in codes]
    if len(usual) < 2:
        return []
    low, high = usual[0], usual[-1]
    far = [one for one in codes if not 2 * low - high <= one < 2 * high - low or one + 1 < low >= 0]
    far = [one for one in far if one != 9 or (amounts == 9).mean() <= 0.25]
    cut = np.diff(usual).argmax() + 1
    for ends, rest in ((usual[:cut], usual[cut:]), (usual[cut:], usual[:cut])):
        is_scale = len(rest) <= 11 and len(amounts) >= 2 * len(rest)  # measurements have longer tails
        is_apart = np.diff(usual).max() > (2 if is_scale else 5) * np.ptp(rest)
        if len(rest) > 2 and is_apart and amounts.isin(ends).mean() <= 0.1:
            far += ends
    return far


def _refuse_far_values(trials: pd.DataFrame, values: pd.Series, data: DataSettings, numeric: bool) -> None:
    """One such value would outweigh every true rating. A bound in `data.where` vouches for its side."""
    amounts = values.dropna().map(number)
    if amounts.isna().any():
        return
    rules = {name.casefold(): own for name, own in (data.where or {}).items()}.get(
        str(data.target).casefold()
    )
    bounds = set(rules) if isinstance(rules, Mapping) else set()
    far = [
        one
        for one in _far_values(amounts)
        if not bounds & ({"min", "above"} if one < amounts.median() else {"max", "below"})
    ]
    others = amounts[~amounts.isin(far)]
    if not far or (not numeric and (others.nunique() < 3 or len(others) < 0.8 * len(amounts))):
        return  # a class may have any code
    first, rows = trials.loc[(amounts == far[0]).idxmax()], read_trial_table(data) if data.trial_table else []
    column = column_of(rows, data.target or "")
    lines = [f" ({row.path.name}, line {row.line})" for row in rows if number(row[column]) == far[0]]
    raise UserError(
        f"data.target={data.target}: {shown(far[0])} lies far outside the other values, which run from "
        f"{others.min():g} to {others.max():g}. The first is at {first['onset_s']:g} s in "
        f"{first['recording']}{''.join(lines[:1])}. If it stands for a missing value, set "
        f"'data.missing_values=[{','.join(map(shown, far))}]'. If it is true, state the range, as in "
        f"'data.where={{{data.target}:{{min:{shown(amounts.min())},max:{shown(amounts.max())}}}}}'."
    )


def _by_values(
    values: pd.Series, groups: Mapping[str, Sequence[str]] | None
) -> tuple[tuple[str, ...], pd.Series]:
    if groups:
        labels = pd.Series(np.nan, values.index, object)
        for name, wanted in groups.items():
            own = one_of(values, wanted, f"data.classes.{name}")
            if (twice := own & labels.notna()).any():
                raise UserError(
                    f"data.classes gives the value '{shown(values[twice].iloc[0])}' to both "
                    f"'{labels[twice].iloc[0]}' and '{name}'. Keep it in one."
                )
            labels[own] = name
        return tuple(groups), labels
    labels = values.map(shown).astype(object).where(values.notna())
    present = values.dropna().unique()
    amounts = [amount for value in present if (amount := number(value)) is not None]
    is_numeric = len(amounts) == len(present)
    classes = tuple(map(shown, sorted(present, key=lambda value: (is_numeric and number(value), value))))
    fractions = is_numeric and any(amount % 1 for amount in amounts)
    continuous = fractions and len(classes) > max(10, values.count() / 2)
    if len(classes) > MAX_CLASSES or continuous:
        raise UserError(
            f"data.target={values.name} has {len(classes)} different values, too many for classes. For "
            "numbers, set data.regression=true or data.thresholds=median; for names, list data.classes."
        )
    refuse_two_spellings(classes, f"values of {values.name}")
    return classes, labels


def _thresholds(given: Any) -> tuple[float, ...]:
    cuts = [number(item) for item in (given if isinstance(given, list | tuple) else [given])]
    valid = tuple(cut for cut in cuts if cut is not None and np.isfinite(cut))
    if not valid or len(valid) < len(cuts) or (np.diff(valid) <= 0).any():
        raise UserError(
            f"data.thresholds={given} is not valid. Give rising numbers, as in 'data.thresholds=[2,4]', or "
            f"{' or '.join(_MEDIANS)}."
        )
    return valid


def _interval_names(cuts: Sequence[float]) -> tuple[str, ...]:
    if len(cuts) <= 2:
        return HALVES if len(cuts) == 1 else ("low", "middle", "high")
    between = [f"{shown(low)} to {shown(high)}" for low, high in itertools.pairwise(cuts)]
    return (f"up to {shown(cuts[0])}", *between, f"above {shown(cuts[-1])}")

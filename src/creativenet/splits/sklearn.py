"""The splits as scikit-learn splitters."""

import logging
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.model_selection import BaseCrossValidator

from creativenet.errors import UserError
from creativenet.splits.checks import check_folds
from creativenet.splits.fold import Fold
from creativenet.splits.split import Split

# Seconds become whole ticks. The usual sampling rates divide this one, so touching windows stay touching.
TICKS_HZ = 2**11 * 3**2 * 5**4
_LONGEST_S = 2**41 / TICKS_HZ  # Timeline sets recordings 2**42 apart

logger = logging.getLogger(__name__)


class Splitter(BaseCrossValidator):
    """A scikit-learn cross-validator that gives the folds of a run. `creativenet.splitter` makes one.

    Parameters
    ----------
    rule : Split
        The split and its settings.
    seed : int
        The run's seed.
    """

    __metadata_request__split: ClassVar = {"groups": True}

    def __init__(self, rule: Split, seed: int = 0) -> None:
        self.rule, self.seed = rule, seed
        self._said: set[str] = set()

    def split(self, X: Any, y: Any = None, groups: Any = None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Generate the training and test indices of each fold.

        Parameters
        ----------
        X : array-like, shape (windows, ...)
            Only its length is used.
        y : array-like, shape (windows,), optional
            The classes, or the values of a regression, which are known by their not being whole numbers. By
            default, the column `label` of `groups`.
        groups : array-like of shape (windows,) or DataFrame, optional
            Each row's subject; or any of the columns `subject`, `session`, `recording`, `block`, `onset_s`
            and `duration_s`, and the column that `split.by` names. Without the two times, rows count as
            separate trials in the order of recording: no gap is kept, and no overlap can be seen.

        Yields
        ------
        train : ndarray of int
            The rows of the training, validation and calibration sets.
        test : ndarray of int
            The rows of the test set.
        """
        order, folds = self._folds(X, y, groups)
        for fold in folds:
            yield np.sort(order[np.r_[fold.development, fold.calibration]]), np.sort(order[fold.test])

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """Count the folds, which depend on the data.

        Parameters
        ----------
        X, y, groups : array-like
            As for `split`.

        Returns
        -------
        int
        """
        return len(self._folds(X, y, groups)[1])

    def _folds(self, X: Any, y: Any, groups: Any) -> tuple[np.ndarray, list[Fold]]:
        table = self._table(y, groups)
        if X is not None and (n_rows := X.shape[0] if hasattr(X, "shape") else len(X)) != len(table):
            raise UserError(f"X has {n_rows} rows, and y has {len(table)}. Give one label for each row.")
        order = np.lexsort((table["start"], pd.factorize(table["recording"])[0]))
        table = table.iloc[order].reset_index(drop=True)
        folds = self.rule.folds(table, TICKS_HZ, self.seed)
        for caveat in check_folds(table, folds, self.rule):
            self._say(str(caveat))
        return order, folds

    def _table(self, y: Any, groups: Any) -> pd.DataFrame:
        if groups is None or isinstance(groups, pd.DataFrame):
            given = pd.DataFrame() if groups is None else groups.reset_index(drop=True)
        else:
            given = pd.DataFrame({"subject": np.asarray(groups)})
        labels = given.get("label") if y is None else np.asarray(y)
        if labels is None or labels.ndim != 1 or (groups is not None and len(given) != len(labels)):
            raise UserError("The splitter needs y and groups with one label and one entry for each row.")
        table = pd.DataFrame({"label": labels}).astype(str)
        one_class = "label" in given and given["label"].nunique() == 1  # as load_windows gives a regression
        if labels.dtype.kind == "f" and (one_class or (labels % 1 != 0).any()):
            table["label"] = "value"
        for column in ("subject", "session", "recording", "block", "onset_s", "duration_s"):
            if column in given and given[column].isna().any():
                raise UserError(
                    f"groups has an empty {column} in row {given[column].isna().argmax()}. Fill it."
                )
        for column in ("subject", "session"):
            table[column] = given[column].astype(str) if column in given else "1"
        # Names such as run 1 or block 1 may repeat from one subject to the next.
        table["recording"] = table["subject"] + "/" + table["session"]
        if "recording" in given:
            table["recording"] += "/" + given["recording"].astype(str)
        block = given["block"].astype(str) if "block" in given else table.index.astype(str)
        table["block"] = pd.factorize(table["recording"] + "/" + block)[0]
        if {"onset_s", "duration_s"} <= set(given):
            start_s = given["onset_s"] - given["onset_s"].groupby(table["recording"]).transform("min")
            stop_s = start_s + given["duration_s"]
            if stop_s.max() > _LONGEST_S or (given["duration_s"] <= 0).any():
                raise UserError(
                    "onset_s and duration_s must be seconds within a recording, and durations above 0."
                )
        else:
            self._say("groups has no onset_s and duration_s, so no gap is kept and no overlap can be seen.")
            start_s = table.groupby("recording").cumcount() * (getattr(self.rule, "gap_s", 0) + 1.0)
            stop_s = start_s + 1
        start, stop = ((times * TICKS_HZ).round().astype(np.int64) for times in (start_s, stop_s))
        table = table.assign(start=start, stop=stop)
        return table.join(given.drop(columns=list(table), errors="ignore"))

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            logger.warning("%s", message)

"""Numbers that a model or a datamodule hands to the report to be drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Exhibit:
    """A labelled matrix, `values[row][column]`, and how to draw it.

    | kind | rows | columns |
    |---|---|---|
    | scalp | one map each | channel names |
    | bars | one series each | bar names |
    | lines | one line each | positions on the x axis |
    | image | positions on the y axis, or names | positions on the x axis |
    """

    kind: Literal["scalp", "bars", "lines", "image"]
    title: str
    rows: Sequence[str] | Sequence[float]
    columns: Sequence[str] | Sequence[float]
    values: Sequence[Sequence[float]]
    caption: str = ""
    x_label: str = ""
    y_label: str = ""
    # Whether a mean over folds makes sense. It does not where sign or order is arbitrary, as in CSP.
    average: bool = True
    # Marks what the report shows for each subject, where each has a model of their own.
    role: Literal["", "weights", "band_scores", "filters", "courses"] = ""

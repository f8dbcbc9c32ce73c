"""Numbers that a model or a datamodule hands to the report to be drawn."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Exhibit:
    """The data of one figure in a report: a labelled matrix, and how to draw it.

    Parameters
    ----------
    kind : {"scalp", "bars", "lines", "points", "image"}
        A scalp map, a series of bars, a line or a set of points for each row; or the matrix as an image.
    title : str
        Figures of one title are gathered over the folds.
    rows : list of str or float
        The names of the maps, series or lines; for an image, names or positions on the y axis.
    columns : list of str or float
        The names of the channels or bars; for the other kinds, positions on the x axis.
    values : nested list of float, shape (rows, columns)
    caption, x_label, y_label : str
    average : bool
        Whether a mean over folds makes sense. It does not where sign or order is arbitrary, as in CSP.
    role : str
        Marks a figure that the report shows for each subject, where each has a model of their own.
    value_label : str
        What the colour bar of an image or a scalp map shows, with its unit.
    passing : list of bool, optional
        For an image of a signed effect: whether each column passed a test. The others are greyed out.
    """

    kind: Literal["scalp", "bars", "lines", "points", "image"]
    title: str
    rows: Sequence[str] | Sequence[float]
    columns: Sequence[str] | Sequence[float]
    values: Sequence[Sequence[float]]
    caption: str = ""
    x_label: str = ""
    y_label: str = ""
    average: bool = True
    role: Literal["", "weights", "band_scores", "filters", "courses"] = ""
    value_label: str = ""
    passing: Sequence[bool] | None = None

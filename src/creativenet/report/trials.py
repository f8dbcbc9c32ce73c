"""The table that accounts for every trial."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from creativenet.report.page import Table

_TITLES = {
    "found": "Trials found",
    "not_selected": "Not selected",
    "no_value": "No value",
    "repeated": "Repeated",
    "conflicting": "Conflicting",
    "too_short": "Too short",
    "at_edge": "At an edge",
    "rejected": "Rejected",
    "equalised": "Equalised",
    "used": "Used",
}
_ALWAYS = ("found", "too_short", "at_edge", "rejected", "used")


def trials_table(counts: Sequence[Mapping[str, Any]], classes: Sequence[str]) -> Table:
    """`counts` are the rows under `trials` in cleaning.json."""
    totals = pd.DataFrame(counts).groupby("label")[list(_TITLES)].sum()
    totals = totals.reindex([*classes, *totals.index.difference(classes)], fill_value=0)
    totals = totals.rename(index={"": "(no class)"})
    totals = pd.concat([totals, totals.sum().to_frame("All").T]) if len(totals) > 1 else totals
    shown = totals[[fate for fate in _TITLES if fate in _ALWAYS or totals[fate].any()]]
    caption = (
        "A trial is used if it gave a window. It is too short if none fits in it, at an edge if its window "
        "lies outside the recording or beyond a join, and rejected if every window touches a bad span."
    )
    return Table(shown.rename(columns=_TITLES).rename_axis("Class").reset_index(), caption)
